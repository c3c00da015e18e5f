"""The model's covariance, from differences of the exact gradient. See "The covariance"."""

import numpy as np
from scipy import linalg

from poquim._common.arrays import Array
from poquim._common.linear import diagonal, eigen, inverse_root, rebuild, symmetric
from poquim._common.symmetric import congruence, triangle_indices
from poquim._likelihood.protocol import Evaluation

# A difference is over this many of the working model's standard errors.
STEP = 1e-4
# An eigenvalue of a term's covariance within this many steps of zero is on the boundary.
ROOM = 20
# The least share of the working model's information that the observed one has, in any direction.
LEAST_SHARE = 0.02


def model_covariance(point: Evaluation) -> Array:
    """J⁻¹ (J + p, J + p): the inverse of the observed information, for σ and then β.

    Along the boundary's directions, and separated ones, the working model's information stands.
    """
    working = point.working
    sigma_axes, beta_axes = _inside_directions(point), _informed_directions(point)
    axes = linalg.block_diag(
        sigma_axes @ inverse_root(sigma_axes.T @ working.information @ sigma_axes),
        beta_axes @ inverse_root(beta_axes.T @ working.beta_information @ beta_axes),
    )
    size, slopes = point.layout.size, np.empty(axes.shape)
    for j, step in enumerate(STEP * axes.T):
        moved = point.moved(point.sigma + step[:size], step[size:])
        slopes[:, j] = (point.gradient - moved.gradient) / STEP
    values, turned = eigen(symmetric(axes.T @ slopes))
    change = rebuild(1 / np.maximum(values, LEAST_SHARE) - 1, axes @ turned)
    return symmetric(
        linalg.block_diag(working.inverse_information, working.beta_covariance) + change
    )


def _inside_directions(point: Evaluation) -> Array:
    """A basis (J, n) of the directions in which σ has room for a step either way."""
    layout, bases = point.layout, []
    for t, part in enumerate(layout.slices):
        roots, axes = eigen(layout.matrix(point.sigma, t))
        entries, (a, b) = congruence(axes), triangle_indices(len(roots))
        spread = diagonal(entries.T @ point.working.inverse_information[part, part] @ entries)
        has_room = roots**2 > (ROOM * STEP) ** 2 * spread[a == b]
        bases.append(entries[:, has_room[a] & has_room[b] & ~layout.is_held[part]])
    return np.asarray(linalg.block_diag(*bases))


def _informed_directions(point: Evaluation) -> Array:
    """A basis (p, n) of the directions of β that are not separated."""
    if separation := point.likelihood.separation:
        return np.asarray(linalg.null_space(separation.directions))
    return np.eye(point.structure.rank)
