"""The noise that probes leave in single entries of P and C. See "The probes' error"."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.memo import remembered
from poquim._solver.iterative.probes import DRAWS, SPREADS
from poquim._solver.projection.derivatives import away_from_zero
from poquim._solver.projection.projection import Projection

# If one draw moves no P_ii by this share of itself, none can be near its noise.
CLEAR = 0.2
# Otherwise each is raised to this many standard deviations of its noise.
FLOOR = 1.5


@remembered
def _first_draw(projection: Projection) -> Projection:
    """The projection with one more draw of noise, which the measures here share."""
    return projection.redrawn(0)


def unit_error(projection: Projection) -> float:
    """The root mean square of the noise in the units' H_l over theirs, in the worst term."""
    smooth, errors = away_from_zero(projection), []
    for t in smooth.structure.terms:
        own = smooth.inverse.precision(t)
        noise = _first_draw(smooth).inverse.precision(t) - own
        errors.append(np.linalg.norm(noise) / np.linalg.norm(own))
    return float(max(errors))


def effects_error(projection: Projection) -> float:
    """The typical relative error in the effects' conditional sds, in the worst term."""
    pair, errors = (projection.inverse, _first_draw(projection).inverse), []
    for own_link in range(len(projection.structure.terms)):
        before, after = (np.einsum("aal->al", each.on_link(own_link)) for each in pair)
        errors.append(np.sqrt(np.mean((after / before - 1) ** 2)) / 2)
    return float(SPREADS * max(errors))


@remembered
def above_noise(projection: Projection) -> Array:
    """The diagonal (N,) of P, raised where noise could have taken it to zero.

    That happens in rows that link groups of levels which have little else in common.
    """
    own = projection.row_diagonal
    squares = (_first_draw(projection).row_diagonal - own) ** 2
    if (squares < (CLEAR * own) ** 2).all():
        return own
    for draw in range(1, DRAWS):
        squares += (projection.redrawn(draw).row_diagonal - own) ** 2
    return np.asarray(np.maximum(own, FLOOR * np.sqrt(squares / DRAWS)))
