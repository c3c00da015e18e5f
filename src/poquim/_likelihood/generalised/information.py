"""The observed information, from differences of the exact gradient. See "The covariance"."""

import numpy as np
from scipy import linalg

from poquim._common.arrays import Array
from poquim._common.linear import (
    diagonal,
    eigen,
    floored,
    inverse_root,
    positive_definite,
    pseudo_inverse,
    rebuild,
    symmetric,
)
from poquim._common.symmetric import congruence, pack, triangle_indices
from poquim._likelihood.protocol import Evaluation
from poquim._likelihood.space import NULL

# A difference is over this many of the working model's standard errors.
STEP = 1e-4
# An eigenvalue of a term's covariance within this many steps of zero is on the boundary.
ROOM = 20
# The least share of the working model's information that the observed one has, in any direction.
LEAST_SHARE = 0.02
# The same for a Newton step, which a search then shortens if it must.
LEAST_NEWTON = 1e-3


def model_covariance(point: Evaluation) -> Array:
    """J⁻¹ (J + p, J + p): the inverse of the observed information, for σ and then β.

    Along the boundary's directions, and separated ones, the working model's information stands.
    """
    point = _with_few_probes(point)
    working = point.working
    guide = linalg.block_diag(working.information, working.beta_information)
    shares, axes = _relative_information(point, guide, tilting=False)
    plain = linalg.block_diag(working.inverse_information, working.beta_covariance)
    out = symmetric(plain + rebuild(1 / np.maximum(shares, LEAST_SHARE) - 1, axes))
    # Where a variance has run away, rounding in that difference can leave a negative part.
    return positive_definite(out, 0.0)


def newton_curvature(point: Evaluation) -> Array:
    """The observed information (J + p, J + p), made positive definite, for the optimiser.

    Across the boundary, and along separated directions, the point's usual curvature stands.
    """
    point, guide = _with_few_probes(point), point.curvature
    shares, axes = _relative_information(point, guide, tilting=True)
    return symmetric(guide + rebuild(np.maximum(np.abs(shares), LEAST_NEWTON) - 1, guide @ axes))


def _with_few_probes(point: Evaluation) -> Evaluation:
    """The point, with no more probes of an iterative block than its information needs."""
    thinned = point.structure.for_information
    return point if thinned is None else point.under(thinned)


def _relative_information(point: Evaluation, guide: Array, tilting: bool) -> tuple[Array, Array]:
    """The observed information's eigenvalues (n,) relative to a `guide`, and their axes (J + p, n).

    The axes are of unit length under the guide, and span the directions that have room for a step.
    With `tilting`, those include turning a singular covariance.
    """
    size = point.layout.size
    inside = _inside_directions(point, pseudo_inverse(guide[:size, :size]), tilting)
    axes = linalg.block_diag(inside, _informed_directions(point))
    axes = axes @ inverse_root(axes.T @ guide @ axes)
    slopes, length = np.empty(axes.shape), _step_length(point)
    for j, step in enumerate(length * axes.T):
        sigma = point.sigma + step[:size]
        for t in point.layout.correlated_terms if tilting else ():
            sigma[point.layout.slices[t]] = pack(floored(point.layout.matrix(sigma, t), 0.0))
        slopes[:, j] = (point.gradient - point.moved(sigma, step[size:]).gradient) / length
    shares, turned = eigen(symmetric(axes.T @ slopes))
    return shares, axes @ turned


def _step_length(point: Evaluation) -> float:
    """The length of a difference's step, in standard errors."""
    return max(STEP, point.structure.least_step)


def _inside_directions(point: Evaluation, covariance: Array, tilting: bool) -> Array:
    """A basis (J, n) of the directions in which σ has room for a step, given its `covariance`."""
    layout, bases = point.layout, []
    for t, part in enumerate(layout.slices):
        roots, axes = eigen(layout.matrix(point.sigma, t))
        entries, (a, b) = congruence(axes), triangle_indices(len(roots))
        spread = diagonal(entries.T @ covariance[part, part] @ entries)
        room = max(ROOM * STEP, 2 * _step_length(point))
        has_room = roots > room * np.sqrt(np.abs(spread[a == b])) + NULL * roots[-1]
        moves = has_room[a] | has_room[b] if tilting else has_room[a] & has_room[b]
        bases.append(entries[:, moves & ~layout.is_held[part]])
    return np.asarray(linalg.block_diag(*bases))


def _informed_directions(point: Evaluation) -> Array:
    """A basis (p, n) of the directions of β that are not separated."""
    if separation := point.likelihood.separation:
        return np.asarray(linalg.null_space(separation.directions))
    return np.eye(point.structure.rank)
