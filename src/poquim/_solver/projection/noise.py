"""The noise that probes leave in single entries of P and C. See "The probes' error"."""

import numpy as np

from poquim._common.arrays import Array, slices
from poquim._common.memo import remembered
from poquim._solver.iterative.probes import DRAWS, SPREADS
from poquim._solver.projection.derivatives import away_from_zero
from poquim._solver.projection.projection import Projection

# If one draw moves no P_ii by this share of itself, none can be near its noise.
CLEAR = 0.2
# Otherwise each is raised to this many standard deviations of its noise.
FLOOR = 1.5
# A P_ii below this is a rounded zero, as in a row that X fits exactly.
NOTHING = 1e-12
# A row has high leverage if its P_ii is below this share of the largest, for the same weight.
HIGH_LEVERAGE = 0.15
# The most such rows that are solved for.
MOST_SOLVED = 32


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


def row_error(projection: Projection) -> float:
    """The root mean square of the relative noise in the rows' P_ii, each counted as 1 at most."""
    own = projection.row_diagonal
    noise = np.abs(_first_draw(projection).row_diagonal - own)
    return float(np.sqrt(np.mean((noise / np.maximum(np.abs(own), noise + NOTHING)) ** 2)))


def effects_error(projection: Projection) -> float:
    """The typical relative error in the effects' conditional sds, in the worst term."""
    pair, errors = (projection.inverse, _first_draw(projection).inverse), []
    for own_link in range(len(projection.structure.terms)):
        before, after = (np.einsum("aal->al", each.on_link(own_link)) for each in pair)
        errors.append(np.sqrt(np.mean((after / before - 1) ** 2)) / 2)
    return float(SPREADS * max(errors))


@remembered
def as_divisors(projection: Projection) -> Array:
    """The diagonal (N,) of P, made safe to divide by where noise could have taken it to zero.

    The rows whose deletion then weighs most are solved for. Their noise may come from one pair of
    levels that share a probe, which no redraw shows.
    """
    out, factor = _above_noise(projection), projection.factor
    shares = out / projection.row_weights
    rows = np.flatnonzero(shares < HIGH_LEVERAGE * shares.max())
    squares = projection.rows[-1, rows] ** 2 * factor.problem.degrees / factor.squares
    # A deletion's weight is (p²/σ₀ + P_ii) / P_ii², which is here without the row's units.
    lightness = out[rows] * shares[rows] / (squares + out[rows])
    rows = rows[np.argsort(lightness, kind="stable")[:MOST_SOLVED]]
    for some in slices(len(rows), projection.structure.least_solves):
        out[rows[some]] = _solved_diagonal(projection, rows[some])
    return out


def _above_noise(projection: Projection) -> Array:
    """The size (N,) of each P_ii, but no less than its noise in the redraws.

    That matters in rows that link groups of levels which have little else in common.
    """
    own = projection.row_diagonal
    squares = (_first_draw(projection).row_diagonal - own) ** 2
    if (squares < (CLEAR * own) ** 2).all():
        return np.asarray(np.abs(own))
    for draw in range(1, DRAWS):
        squares += (projection.redrawn(draw).row_diagonal - own) ** 2
    return np.asarray(np.maximum(np.abs(own), FLOOR * np.sqrt(squares / DRAWS)))


def _solved_diagonal(projection: Projection, rows: Array) -> Array:
    """P_ii (n,) for these rows, by a solve for each, so that it owes nothing to probes."""
    factor, structure, places = projection.factor, projection.structure, np.arange(len(rows))
    marks = np.zeros((len(rows), structure.rows))
    marks[places, rows] = 1.0
    weighted = projection.residual_solve(marks)
    sides = factor.joined(structure.products_with(weighted))
    own = weighted[places, rows] - np.vecdot(sides, factor.solve(sides.copy())[1])
    fixed = projection.rows[:-1, None, rows]
    return np.asarray(projection.less_x(own[None, None], fixed, fixed)[0, 0])
