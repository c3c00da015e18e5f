"""Terms whose columns should be rotated, because rounding would lose their information."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import diagonal, eigen, outer
from poquim._likelihood import Evaluation

# Effects lie close to a line or plane if their correlation matrix has an eigenvalue below this.
FLAT = 1e-3


def _spread(point: Evaluation, t: int) -> Array:
    """The covariance (..., k, k) of an average level's estimated effects in term t, over σ[0].

    That is Σ_t plus the noise. The term's columns are orthogonal with a mean square of 1, so the
    noise is the identity over the mean number of rows in a level.
    """
    term = point.structure.terms[t]
    noise = np.eye(term.width) * term.levels / point.structure.rows
    out: Array = point.layout.matrix(point.working.ratios, t) + noise
    return out


def is_slanted(point: Evaluation, t: int) -> Array:
    """Whether (...) term t's effects lie close to a line or plane slanted to its columns."""
    spread = _spread(point, t)
    unit = np.sqrt(diagonal(spread))
    out: Array = eigen(spread / outer(unit, unit))[0][..., 0] < FLAT
    return out


def better_axes(point: Evaluation) -> dict[int, Array]:
    """For each term whose effects lie close to a slanted line or plane, its axes (k, k).

    The information across it dwarfs that along it, and rounding loses the smaller unless the term's
    columns are rotated to these axes.
    """
    slanted = (
        t for t, term in point.structure.terms.items() if term.width > 1 and is_slanted(point, t)
    )
    return {t: eigen(_spread(point, t))[1] for t in slanted}
