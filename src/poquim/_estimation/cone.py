"""Steps that keep each term's covariance positive semi-definite."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lapack

from poquim._arrays import Array, congruence, eigen, pack, triangle, unpack
from poquim._design.term import Layout

# From σ to the values (r,), which should be zero, and their Jacobian (r, J).
Constraints = Callable[[Array], tuple[Array, Array]]

# An eigenvalue below this share of the largest is rounding error on a zero.
NULL = 1e-13
# One below this share of the residual variance is too small to give its axis a direction.
NEGLIGIBLE = 1e-10
# Constraints give by this much, so that ones which the bounds contradict still have a solution.
GIVE = 1e-12


@dataclass(frozen=True, slots=True)
class Space:
    """The parameter space. The variances in `signed` may be negative.

    A term in `confined` has effects only within the range of its projection (k, k).

    A design is `saturated` if it has as many effects as rows. Its likelihood may then peak at a
    residual variance of zero, and rounding swamps the slope far sooner on the way there.
    """

    layout: Layout
    saturated: bool
    signed: tuple[int, ...] = ()
    confined: Mapping[int, Array] = field(default_factory=dict)

    @property
    def floor(self) -> float:
        """The least residual variance, for a response of variance 1."""
        return 1e-7 if self.saturated else 1e-14

    def project(self, sigma: Array) -> Array:
        out = sigma.copy()
        for t, projection in self.confined.items():
            out[self.layout.slices[t]] = congruence(projection) @ sigma[self.layout.slices[t]]
        return out

    def deficient(self, sigma: Array) -> list[int]:
        """The terms whose covariance is singular."""
        roots = [np.linalg.eigvalsh(matrix) for matrix in self.layout.matrices(sigma)]
        return [t for t, d in enumerate(roots) if t and d[0] <= NULL * abs(d[-1])]


@dataclass(frozen=True, slots=True)
class Proposal:
    """A step in a chart, the gain that the quadratic model expects of it, and the multipliers."""

    step: Array
    gain: float
    multipliers: Array


class Chart:
    """Coordinates about σ in which the space is a box.

    Each covariance is Q L D L' Q', with Q its eigenvectors now and L unit triangular, so the only
    bounds are D >= 0. `pull` is the direction of ascent: it orients null spaces, and prices the
    curvature of the boundary.
    """

    def __init__(self, space: Space, sigma: Array, pull: Array) -> None:
        layout = self.layout = space.layout
        self.sigma = sigma
        self.lower = -sigma
        # No single step may all but remove the residual: the model there is too unlike this one.
        self.lower[0] = max(space.floor, sigma[0] / 100) - sigma[0]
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
        solution, held = _box_solve(system, target, self.lower / unit)
        step = solution[:n]
        gain = float(step @ (target[:n] - system[:n, :n] @ step / 2))
        return Proposal(np.where(held, self.lower, step * unit), gain, solution[n:] / norms)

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


def _box_solve(system: Array, target: Array, lower: Array) -> tuple[Array, Array]:
    """Solve a quadratic programme with lower bounds, one bound at a time (Murty's rule)."""
    n = len(lower)
    held = np.zeros(n, dtype=bool)
    solution = lapack.dgesv(system, target)[2]
    wrong = solution[:n] < lower
    for _ in range(10 * n + 20):
        if not wrong.any():
            break
        held[wrong.argmax()] ^= True
        fixed = np.flatnonzero(held)
        rows, right = system.copy(), target.copy()
        rows[fixed] = 0.0
        rows[fixed, fixed] = 1.0
        right[fixed] = lower[fixed]
        solution = lapack.dgesv(rows, right)[2]
        wrong = np.where(held, (target - system @ solution)[:n] > 0, solution[:n] < lower)
    solution[:n] = np.maximum(solution[:n], lower)
    return solution, held


def restore(
    space: Space, sigma: Array, metric: Array, constraints: Constraints
) -> tuple[Array, bool]:
    """The nearby σ that meets the constraints, or the closest one reached and False."""
    unit = metric.diagonal() ** -0.5
    values, slopes = constraints(sigma)
    for _ in range(40):
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            break
        reach = np.sqrt(((slopes * unit) ** 2).sum(axis=1))
        if (np.abs(values) <= 1e-10 * reach + 1e-14 * (np.abs(slopes) @ np.abs(sigma))).all():
            return sigma, True
        weights = np.divide(values, reach**2, out=np.zeros_like(values), where=reach > 0)
        chart = Chart(space, sigma, -1e-9 * weights @ slopes)
        step = chart.propose(np.zeros_like(sigma), metric + chart.bend, values, slopes).step
        if np.abs(step / unit).max() < 1e-13:
            break
        # A square root has no slope at zero, so stop short of a bound that gives one none.
        for share in (1.0, 0.9, 0.5, 0.1):
            trial = chart.move(share * step)
            values, slopes = constraints(trial)
            if np.isfinite(slopes).all() or not values.any():
                break
        sigma = trial
        if not values.any():
            return sigma, True
    return sigma, False
