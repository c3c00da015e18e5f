"""Steps that keep each term's covariance positive semi-definite."""

from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import eigen
from poquim._common.symmetric import congruence, pack, triangle, unpack
from poquim._estimation.quadratic import solve_in_box
from poquim._likelihood import NULL, Space

# An eigenvalue below this share of the residual variance is too small to give its axis a direction.
NEGLIGIBLE = 1e-10
# Constraints give by this much, so that ones which the bounds contradict still have a solution.
GIVE = 1e-12
# No single step may all but remove a residual variance: the model there is too unlike this one.
LEAST_KEPT = 0.01


def lowest_step(space: Space, sigma: Array) -> Array:
    """How far (..., J) each lone variance may fall in one step."""
    least = np.maximum(space.floor, LEAST_KEPT * sigma) * space.layout.is_residual
    out: Array = least - sigma
    return out


@dataclass(frozen=True, slots=True)
class Proposal:
    """A step in a box, the gain that the quadratic model expects of it, and the multipliers."""

    step: Array
    gain: float
    multipliers: Array


class Box:
    """Coordinates about σ in which the space is a box.

    Each covariance is Q L D L' Q', with Q its eigenvectors now and L unit triangular, so the only
    bounds are D >= 0. `pull` is the direction of ascent: it orients null spaces, and prices the
    curvature of the boundary.
    """

    def __init__(self, space: Space, sigma: Array, pull: Array) -> None:
        layout = self.layout = space.layout
        self.sigma = sigma
        self.lower = lowest_step(space, sigma)
        for j in space.signed:
            self.lower[j] = -np.inf
        self.frames: dict[int, tuple[Array, Array]] = {}
        self.axes: Array | None = None
        self.frozen = np.zeros(layout.size)
        # The curvature that moving along the boundary adds.
        self.bend: Array | float = 0.0
        for t, k in enumerate(layout.widths):
            if k > 1:
                self._add_frame(t, k, pull, space.confined.get(t))

    def _add_frame(self, t: int, k: int, pull: Array, projection: Array | None) -> None:
        part, least = self.layout.slices[t], NEGLIGIBLE * self.sigma[0]
        matrix, free = unpack(self.sigma[part], k), k
        if projection is not None:
            # Negative roots put the excluded directions last.
            matrix = matrix - (matrix.trace() + least) * (np.eye(k) - projection)
            free = round(projection.trace())
        roots, q = eigen(matrix)
        roots, q = roots[::-1], q[:, ::-1]
        roots[roots <= NULL * abs(roots[0])] = 0.0
        null = (roots <= least) & (np.arange(k) < free)
        force = unpack(pull[part], k)
        if np.count_nonzero(null) > 1:
            q[:, null] = q[:, null] @ eigen(q[:, null].T @ force @ q[:, null])[1][:, ::-1]
        outward = np.maximum(-(q * (force @ q)).sum(axis=0), 0.0)
        if self.axes is None:
            self.axes = np.eye(self.layout.size)
        self.axes[part, part] = congruence(q)
        self.frames[t] = roots, q
        for j, (a, b) in enumerate(triangle(k), part.start):
            self.lower[j] = -roots[a] if a == b else -np.inf
            if b >= free or (a != b and null[a]):
                self.axes[:, j] = 0.0
                self.frozen[j] = 1.0
            elif a != b:
                self.bend += np.outer(self.axes[:, j], self.axes[:, j]) * outward[b] / roots[a]

    def propose(self, gradient: Array, curvature: Array, values: Array, slopes: Array) -> Proposal:
        """Maximise g'δ − δ'Bδ/2 in the box, subject to values + slopes @ δ = 0."""
        if self.axes is not None:
            gradient, slopes = gradient @ self.axes, slopes @ self.axes
            curvature = self.axes.T @ curvature @ self.axes + np.diag(self.frozen)
        unit = curvature.diagonal() ** -0.5
        n, r = len(unit), len(values)
        system, target = curvature * unit * unit[:, None], gradient * unit
        norms = values
        if r:
            slopes = slopes * unit
            norms = np.sqrt((slopes * slopes).sum(axis=1))
            norms[norms == 0] = 1.0
            inner, system = system, -GIVE * np.eye(n + r)
            system[:n, :n], system[n:, :n] = inner, slopes / norms[:, None]
            system[:n, n:] = system[n:, :n].T
            target = np.concatenate([target, -values / norms])
        solution, at_bound = solve_in_box(system, target, self.lower / unit)
        step = solution[:n]
        gain = float(step @ (target[:n] - system[:n, :n] @ step / 2))
        return Proposal(np.where(at_bound, self.lower, step * unit), gain, solution[n:] / norms)

    def move(self, step: Array) -> Array:
        sigma: Array = self.sigma + step
        for t, (roots, q) in self.frames.items():
            part, k = self.layout.slices[t], len(roots)
            change = unpack(step[part], k)
            moved = np.maximum(roots + change.diagonal(), 0.0)
            size = np.maximum(roots, moved)
            shear = np.tril(change, -1) / np.where(size > 0, size, np.inf)
            root = (q + q @ shear) * np.sqrt(moved)
            sigma[part] = pack(root @ root.T)
        return sigma
