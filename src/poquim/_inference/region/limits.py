"""A quantity's limits over the region, and the test that agrees with them. See "Limits"."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise, product

import numpy as np

from poquim._common.arrays import Array
from poquim._common.memo import remembered
from poquim._inference.analysis import Analysis
from poquim._inference.distributions import critical_value
from poquim._inference.region.coordinates import release
from poquim._inference.region.region import Region
from poquim._inference.region.walk import Goal, walk
from poquim._quantities.clipping import Clipping
from poquim._quantities.quantity import Quantity, places_of
from poquim._quantities.ranges import ROUNDING, is_steep, value_range, with_ends

# The normal quantiles of the usual levels, and then on until the tail underflows.
RUNGS = [float(critical_value(level, np.inf)) for level in (0.5, 0.8, 0.9, 0.95, 0.99, 0.999)]
RUNGS += [4.0, 5.0, 7.0, 10.0, 15.0, 23.0, 37.0]
# A guard walks at this share of z, so that it sets a limit only where the walk fell well short.
# Where a slope is infinite at zero, the walk chases nothing else, and the guard has the whole z.
GUARD_SHARE = 0.75
# A test takes a normal quantile below LEAST_Z as zero, and finds others to within Z_ERROR.
LEAST_Z, Z_ERROR = 1e-3, 1e-7
# A walk that closes in on this share of the estimate has found a zero inside the region.
ALL_BUT_ZERO = 1e-6


def region_limits(analysis: Analysis, quantities: Sequence[Quantity], z: float, cov: str) -> Array:
    """Each quantity's lower and upper limit (..., n, 2), at the normal quantile z.

    All or none of the quantities must involve coefficients.

    A walk can settle on another side of the region as z grows, so a limit is the farthest of those
    at z and at the lower rungs. A function of one variance is free of that trouble.
    """
    catalogue, groups = analysis.catalogue, []
    for quantity, side in product(quantities, (-1, 1)):
        simple = len(quantity.uses) == 1 and catalogue.is_variance[quantity.uses[0]]
        rungs = [rung for rung in RUNGS if rung < z and not simple]
        groups.append([g for each in (*rungs, z) for g in _goals(analysis, quantity, side, each)])
    signed = _signed_limits(analysis, [goal for group in groups for goal in group], cov)
    farthest = np.maximum.reduceat(signed, np.cumsum([0, *map(len, groups[:-1])]), axis=-1)
    limits = farthest.reshape(*signed.shape[:-1], -1, 2) * [-1, 1]
    bare = np.array([catalogue.is_bare_variance(each) for each in quantities])
    return np.where(bare[:, None] & (limits < 0), 0.0, limits)


def region_root(analysis: Analysis, quantity: Quantity, value: float, side: int, cov: str) -> float:
    """The least normal quantile z at which the quantity's limit on this side meets the value.

    It is infinite if no rung's limit does. See "Tests".
    """
    from scipy.optimize import brentq  # Slow to import, and needed only by tests.

    @cache
    def short(z: float) -> float:
        """Positive while the limit at z falls short of the value, and negative once past it."""
        gap = (
            side * value - _signed_limits(analysis, _goals(analysis, quantity, side, z), cov).max()
        )
        if abs(gap) <= ROUNDING * abs(value):
            # A limit stays at the end of a range for all larger z, and the least is wanted.
            return -1.0 if value in (0.0, *value_range(analysis.catalogue, quantity)) else 0.0
        return float(np.nan_to_num(gap))

    for low, high in pairwise([LEAST_Z, *RUNGS]):
        if short(high) <= 0:
            return 0.0 if short(low) <= 0 else float(brentq(short, low, high, xtol=Z_ERROR))
    return np.inf


def _goals(analysis: Analysis, quantity: Quantity, side: int, z: float) -> list[Goal]:
    """The walks whose farthest end is the quantity's limit on this side, at the quantile z.

    There is a guard if a second parameter can mislead the walk. If the released estimate is not
    the estimate, each walk is also made from there.
    """
    goals = [Goal(quantity, side, z)]
    if len(quantity.uses) > 1:
        share = 1.0 if is_steep(analysis.catalogue, quantity) else GUARD_SHARE
        goals.append(Goal(quantity, side, share * z, guard=True))
    if not release(analysis.point).any():
        return goals
    return [replace(goal, released=released) for goal in goals for released in (False, True)]


def _signed_limits(analysis: Analysis, goals: Sequence[Goal], cov: str) -> Array:
    """The quantity's value at the end of each goal's walk, times the goal's side, (..., n).

    A plain variance's may be below zero, so that a test can see how far.
    """
    catalogue, joint = analysis.catalogue, not analysis.catalogue.on_components(goals[0].quantity)
    ends, values, settled = walk(_region(analysis, cov, joint), goals)
    quantities, sides = [goal.quantity for goal in goals], np.array([goal.side for goal in goals])
    clipped = Clipping.of(catalogue, quantities).clipped(ends, np.zeros(1))
    for quantity, own in places_of(quantities).items():
        side, near = sides[own], values[..., own]
        estimate = quantity.values(analysis.parameters)[..., None]
        # The walk kept just inside the space. Its value stands where the boundary has none.
        points = ends if catalogue.is_bare_variance(quantity) else clipped
        found = quantity.values(points[..., own, :])
        found = np.where(np.isfinite(near) & ~np.isnan(found), found, near)
        small = np.abs(found) < ALL_BUT_ZERO * np.abs(np.nan_to_num(estimate, posinf=0, neginf=0))
        found[small & ~settled[..., own]] = 0.0
        found = side * np.maximum(side * found, side * estimate)
        values[..., own] = with_ends(catalogue, quantity, found, side)
    return np.asarray(sides * values)


@remembered
def _region(analysis: Analysis, cov: str, joint: bool) -> Region:
    """The region of an analysis under this estimator, with the coefficients too if `joint`."""
    return Region(analysis, cov, joint)
