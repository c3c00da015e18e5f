"""Local coordinates in which the parameter space is a box. See "The box" on the method page."""

from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import apply, eigen, masked, outer
from poquim._common.symmetric import below_diagonal, congruence, pack, triangle_indices, unpack
from poquim._estimation.quadratic import solve_in_box
from poquim._likelihood import NULL, Space

# An eigenvalue below this share of the residual variance is too small to give its axis a direction.
NEGLIGIBLE = 1e-10
# Constraints give by this much, so that ones which the bounds contradict still have a solution.
GIVE = 1e-12
# No single step may all but remove a residual variance: the model there is too unlike this one.
LEAST_KEPT = 0.01
# For the same reason, no step moves a correlation's z further than this.
LONGEST_Z_STEP = 1.5


@dataclass(frozen=True, slots=True)
class Proposal:
    """A `step` (..., J) in a box's coordinates, and the `gain` (...) that its model expects.

    `multipliers` (r,) are Lagrange's, one for each constraint.
    """

    step: Array
    gain: Array
    multipliers: Array


class Box:
    """Coordinates about σ (..., J) in which each entry of a step has only a `lower` bound.

    A variance of one effect is its own coordinate. A covariance matrix is Q L D L' Q', with Q its
    eigenvectors now and L unit triangular, so its only bounds are D >= 0. The columns of `axes`
    (..., J, J) are the coordinates' directions in σ, or it is None if they are σ's own. The
    `frozen` coordinates (..., J) cannot move. `bend` (..., J, J) is the curvature that moving along
    the boundary adds, when the likelihood has the slope `ascent` (..., J).
    """

    def __init__(self, space: Space, sigma: Array, ascent: Array) -> None:
        layout = space.layout
        self.sigma, self.frozen = sigma, space.is_frozen
        self.lower = np.maximum(space.floor, LEAST_KEPT * sigma) * space.is_positive - sigma
        for j in space.signed:
            self.lower[..., j] = -np.inf
        if layout.has_correlation:
            fall = np.maximum(space.lowest_z - sigma, -LONGEST_Z_STEP)
            self.lower = np.where(layout.is_correlation, fall, self.lower)
        self.axes: Array | None = None
        self.bend: Array | float = 0.0
        # For each term of correlated effects: its place in σ, its eigenvalues and Q.
        self._frames: list[tuple[slice, Array, Array]] = []
        if layout.correlated_terms:
            self._add_correlated_terms(space, ascent)

    def _add_correlated_terms(self, space: Space, ascent: Array) -> None:
        """Fill in the members for each term of correlated effects."""
        layout, sigma = space.layout, self.sigma
        self.bend = bend = np.zeros((*sigma.shape, layout.size))
        self.axes, self.frozen = bend + np.eye(layout.size), np.zeros(sigma.shape, dtype=bool)
        self.frozen |= space.is_frozen
        for t in layout.correlated_terms:
            part, k = layout.slices[t], layout.widths[t]
            (a, b), force = triangle_indices(k), layout.matrix(ascent, t)
            is_variance = layout.is_variance[part]
            roots, q, null, allowed = _principal_axes(space, sigma, t, force)
            self._frames.append((part, roots, q))
            self.axes[..., part, part] = axes = congruence(q)
            least = space.least_eigenvalue(t, roots[..., :1])
            fall = np.maximum(least, LEAST_KEPT * roots * (least > 0)) - roots
            self.lower[..., part] = np.where(is_variance, fall.take(a, -1), -np.inf)
            # An axis with no variance cannot be tilted, and an excluded one is never reached.
            frozen = self.frozen[..., part]
            frozen |= (b >= allowed) | (~is_variance & null.take(a, -1))
            # Tilting axis a towards b adds variance along b, against any outward force there.
            outward = np.maximum(-(q * (force @ q)).sum(axis=-2), 0.0)
            tilted = np.where(is_variance | frozen, np.inf, roots.take(a, -1))
            bend[..., part, part] = axes * (outward.take(b, -1) / tilted)[..., None, :] @ axes.mT

    def propose(self, gradient: Array, curvature: Array, gaps: Array, jacobian: Array) -> Proposal:
        """The step δ in the box that maximises g'δ − δ'Bδ/2, subject to gaps + jacobian δ = 0.

        g (..., J), B (..., J, J) and the Jacobian (..., r, J) are in σ's coordinates. Only a single
        response may have constraints.
        """
        if self.axes is not None:
            gradient, jacobian = apply(self.axes.mT, gradient), jacobian @ self.axes
            curvature = self.axes.mT @ curvature @ self.axes
        if np.count_nonzero(self.frozen):
            gradient, jacobian = gradient * ~self.frozen, jacobian * ~self.frozen[..., None, :]
            curvature = masked(curvature, self.frozen)
        # Each coordinate is measured in its own standard errors.
        size, unit = gradient.shape[-1], curvature.diagonal(0, -2, -1) ** -0.5
        curvature, gradient = curvature * outer(unit, unit), gradient * unit
        system, target, lengths = curvature, gradient, np.zeros(0)
        if gaps.size:
            system, target, lengths = _lagrange_system(curvature, gradient, gaps, jacobian * unit)
        solution, at_bound = solve_in_box(system, target, self.lower / unit)
        step, multipliers = solution[..., :size], solution[..., size:].ravel() / lengths
        gain = np.vecdot(step, gradient - apply(curvature, step) / 2)
        return Proposal(np.where(at_bound, self.lower, step * unit), gain, multipliers)

    def move(self, step: Array) -> Array:
        """The σ (..., J) that a step in these coordinates leads to."""
        sigma: Array = self.sigma + step
        for part, roots, q in self._frames:
            change = unpack(step[..., part], k := roots.shape[-1])
            moved = np.maximum(roots + change.diagonal(0, -2, -1), 0.0)
            size = np.maximum(roots, moved)
            shear = change * below_diagonal(k) / np.where(size > 0, size, np.inf)[..., None, :]
            root = (q + q @ shear) * np.sqrt(moved)[..., None, :]
            sigma[..., part] = pack(root @ root.mT)
        return sigma


def _principal_axes(
    space: Space, sigma: Array, t: int, force: Array
) -> tuple[Array, Array, Array, int]:
    """Term t's eigenvalues (..., k) in falling order, and their eigenvectors (..., k, k).

    Also which of those axes (..., k) are open but have no variance, and how many are open: the
    last ones are not, if the term is confined. `force` is the likelihood's slope in the matrix.
    """
    matrix, k = space.layout.matrix(sigma, t), space.layout.widths[t]
    least, allowed = NEGLIGIBLE * space.row_variance(sigma)[..., None], k
    if (projection := space.confined.get(t)) is not None:
        # Negative roots put the excluded directions last.
        matrix = matrix - (matrix.trace() + least) * (np.eye(k) - projection)
        allowed = round(projection.trace())
    roots, q = eigen(matrix)
    roots, q = roots[..., ::-1], q[..., ::-1]
    roots[roots <= NULL * np.abs(roots[..., :1])] *= not space.may_vanish(t)
    null = (roots <= least) & space.may_vanish(t)
    null[..., allowed:] = False
    # Any axes span a null space, so take those along which the likelihood rises fastest.
    if np.count_nonzero(null) > 1:
        for i in map(tuple, np.argwhere(null.sum(axis=-1) > 1)):
            basis = q[i][:, null[i]]
            q[i][:, null[i]] = basis @ eigen(basis.T @ force[i] @ basis)[1][:, ::-1]
    return roots, q, null, allowed


def _lagrange_system(
    curvature: Array, gradient: Array, gaps: Array, jacobian: Array
) -> tuple[Array, Array, Array]:
    """The matrix (J + r, J + r) and right-hand side of the equations for a step and multipliers.

    Each constraint is first divided by the length of its gradient, and these (r,) are returned too.
    """
    size, lengths = len(gradient), np.sqrt((jacobian * jacobian).sum(axis=1))
    lengths[lengths == 0] = 1.0
    system = -GIVE * np.eye(size + len(gaps))
    system[:size, :size], system[size:, :size] = curvature, jacobian / lengths[:, None]
    system[:size, size:] = system[size:, :size].T
    return system, np.concatenate([gradient, -gaps / lengths]), lengths
