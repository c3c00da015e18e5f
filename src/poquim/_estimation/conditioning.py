"""Signs that rounding, not the data, is deciding an estimate."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import diagonal, eigen, outer
from poquim._estimation.climb import Estimate, evaluate
from poquim._solver import Solution

# Past this ratio of two variances, rounding decides the smaller. Past the second, it may.
MOST_RATIO = 3e10
LARGE_RATIO = 1e5
# Effects with this many times the residual's variance are all but fixed.
ALL_BUT_FIXED = 1e7
# Effects lie close to a line or plane if their correlation matrix has an eigenvalue below this.
FLAT = 1e-3


def _spread(point: Solution, t: int) -> Array:
    """Term t's covariance plus the noise in a level's estimate of it, over the residual's."""
    term = point.structure.terms[t]
    noise = np.eye(term.width) * term.levels / point.structure.rows
    out: Array = point.layout.matrix(point.ratios, t) + noise
    return out


def is_slanted(point: Solution, t: int) -> Array:
    """Whether term t's effects lie close to a slanted line or plane, (...)."""
    spread = _spread(point, t)
    unit = np.sqrt(diagonal(spread))
    out: Array = eigen(spread / outer(unit, unit))[0][..., 0] < FLAT
    return out


def better_axes(point: Solution) -> dict[int, Array]:
    """The eigenvectors of each slanted term.

    The information across it dwarfs that along it, and rounding loses the smaller unless the term's
    columns are turned to these axes.
    """
    wide = (t for t, term in point.structure.terms.items() if term.width > 1)
    return {t: eigen(_spread(point, t))[1] for t in wide if is_slanted(point, t)}


def fits_perfectly(estimate: Estimate) -> bool:
    """Whether the effects leave no residual, though the rows outnumber them."""
    point, space = estimate.point, estimate.space
    if space.saturated or space.known or point.ratios.max() < LARGE_RATIO:
        return False
    if point.ratios.max() > MOST_RATIO:
        return True
    # Rounding may stall the climb sooner, so see what effects that are all but fixed leave.
    sigma = np.where(space.layout.is_residual, 1.0, ALL_BUT_FIXED * space.layout.is_variance)
    fixed = evaluate(point, sigma, space, rescale=False)
    return fixed is not None and bool(np.mean(fixed.row_scores**2) < 0.1 / MOST_RATIO)
