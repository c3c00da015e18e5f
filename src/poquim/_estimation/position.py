"""What a climb knows of the likelihood and the constraints at one σ."""

from typing import NamedTuple

import numpy as np

from poquim._common.arrays import Array
from poquim._common.batches import some
from poquim._common.linear import masked, positive_definite
from poquim._estimation.restore import Constraints
from poquim._likelihood import Evaluation, Likelihood, Space
from poquim._solver import NotPositiveDefinite

# With more rounding than this, the curvature may not even be positive definite. Its eigenvalues,
# with a unit diagonal, are then kept above the second figure.
NOISY = 1e-10
LEAST_EIGENVALUE = 1e-11


class Position(NamedTuple):
    """σ (..., J), with the log-likelihood there (...), the `noise` in it and its slopes.

    `theta` (..., n) is all that the climb moves: σ, and then β if the space says so. The slopes
    are in that. Held entries are masked in the `gradient` and the `curvature`. `gaps` (..., r) and
    `jacobian` (..., r, n) are the constraints' values and slopes. With an iterative block the
    log-likelihood is not found, and a climb keeps its own rise in that place.
    """

    sigma: Array
    theta: Array
    loglik: Array
    noise: Array
    gradient: Array
    curvature: Array
    gaps: Array
    jacobian: Array


def position_at(
    point: Evaluation, space: Space, constraints: Constraints | None, exact: bool = False
) -> Position:
    """The position at an evaluation. Its slopes cost about as much as the evaluation did.

    The `exact` curvature costs an evaluation for each parameter.
    """
    *responses, size = point.sigma.shape
    if constraints is None:
        gaps, jacobian = np.zeros((*responses, 0)), np.zeros((*responses, 0, size))
    else:
        gaps, jacobian = constraints(point.sigma)
    theta, held, gradient = point.sigma, space.held, point.gradient
    curvature = point.exact_curvature if exact else point.curvature
    if space.climbs_beta:
        zeros = np.zeros(len(point.beta), dtype=bool)
        theta, held = np.append(theta, point.beta), np.append(held, zeros)
        jacobian = np.hstack([jacobian, np.zeros((len(gaps), len(zeros)))])
    if np.count_nonzero(held):
        gradient, curvature = gradient * ~held, masked(curvature, held)
    if some(point.rounding > NOISY):
        curvature = positive_definite(curvature, LEAST_EIGENVALUE)
    noise = point.structure.rows * point.rounding
    loglik = np.zeros(()) if point.structure.is_iterative else point.loglik
    return Position(point.sigma, theta, loglik, noise, gradient, curvature, gaps, jacobian)


def evaluate(
    likelihood: Likelihood,
    sigma: Array,
    space: Space,
    rescale: Array | bool,
    near: Evaluation | None = None,
    beta_step: Array | float = 0.0,
) -> Evaluation | None:
    """The likelihood at σ (..., J), scaled up if need be to keep the residual above its floor.

    Where the optimiser moves β too, that is `beta_step` away from the β of the point `near`.

    Returns None if one response's σ gives no model. In a batch that raises NotPositiveDefinite,
    since it does not say which response is at fault.
    """
    try:
        if space.climbs_beta and near is not None:
            return near.moved(sigma, beta_step)
        point = likelihood.at(sigma, rescale)
        if some(low := space.least_residual(point.sigma) < space.floor):
            lift = np.maximum(1.0, space.floor / space.least_residual(sigma))
            point = likelihood.at(
                sigma * space.layout.multiples(np.where(low, lift, 1.0)), rescale & ~low
            )
    except NotPositiveDefinite:
        if sigma.ndim > 1:
            raise
        return None
    return point
