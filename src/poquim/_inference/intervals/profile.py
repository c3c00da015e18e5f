"""The profile likelihood's interval. See "The likelihood ratio" on the method page."""

import math
from dataclasses import dataclass

import numpy as np

from poquim._common.memo import remembered
from poquim._estimation.constrained import Unreachable, weak_correlated_terms
from poquim._inference.analysis import Analysis
from poquim._inference.hypotheses.null_fit import fit_under
from poquim._inference.region.limits import region_limits
from poquim._quantities.quantity import Quantity
from poquim._quantities.ranges import value_range

MOST_STEPS = 60
# The longest move on the search's scale: a factor of about 7.
LONGEST_MOVE = 2.0
# From this near the critical value, one more Newton step is as good as exact.
CLOSE = 1e-3
# A root whose slope on the search's scale is below this share of it has levelled off.
LEVEL = 0.01
# A bracket this narrow holds a jump, or the end of the values that can be reached.
NARROW = 1e-9
# A fit with more relative rounding than this cannot place a limit.
BLURRED = 1e-4
# Beyond this size of a correlation's z, no fit keeps its digits.
HIGHEST_Z = 10.0


@remembered
def profile_limits(analysis: Analysis, quantity: Quantity, z: float) -> tuple[list[float], str]:
    """The two profile limits at the normal quantile z, and why a search failed, or nothing."""
    # The test is the same on any monotone scale, and these are not smooth at a boundary.
    if quantity.curve is not None:
        bounds = max(analysis.estimate.space.lowest_z, -HIGHEST_Z), HIGHEST_Z
        inner, failure = _limits_within(analysis, quantity.inner, z, bounds, is_firm=True)
        # The ends of the search stand for those of the correlation's range.
        ends = np.where(np.equal(inner, bounds) & np.not_equal(inner, 0), [-np.inf, np.inf], inner)
        return quantity.curve.at(ends)[0].tolist(), failure
    if (last := quantity.program[-1]) in ("log", "exp"):
        inner, failure = profile_limits(analysis, quantity.inner, z)
        with np.errstate(all="ignore"):
            ends = np.log(np.maximum(inner, 0)) if last == "log" else np.exp(inner)
        return ends.tolist(), failure
    estimate, bounds = (
        quantity.number(analysis.parameters),
        value_range(analysis.catalogue, quantity),
    )
    if np.isnan(estimate) or bounds == (estimate, estimate):
        return list(bounds), ""
    if np.isinf(estimate):
        inverse, failure = profile_limits(analysis, quantity.then("invert"), z)
        return sorted([1 / inverse[estimate > 0], estimate]), failure
    return _limits_within(analysis, quantity, z, bounds, is_firm=False)


def _limits_within(
    analysis: Analysis, quantity: Quantity, z: float, bounds: tuple[float, float], is_firm: bool
) -> tuple[list[float], str]:
    """`profile_limits` of a finite estimate. Unless the `bounds` are firm, it may pass them."""
    first = region_limits(analysis, [quantity], z, "gaussian")[0]
    guesses = (first.clip(*bounds) if is_firm else first).tolist()
    # Further starts are dear, so where they will be needed a search without them comes first.
    for thorough in (False, True) if weak_correlated_terms(analysis.estimate) else (True,):
        found = [_limit(analysis, quantity, z, side, guesses, bounds, thorough) for side in (-1, 1)]
        guesses = [value for value, _ in found]
    return guesses, next((failure for _, failure in found if failure), "")


@dataclass(frozen=True, slots=True)
class _Scale:
    """Positions that run outwards on one `side` (−1 or 1) of a quantity's estimate.

    They are linear in the value within a `unit` of the `anchor`, and on a log scale beyond that.
    """

    anchor: float
    unit: float
    side: int

    def position(self, value: float) -> float:
        """The position of a value of the quantity."""
        return self.side * math.asinh((value - self.anchor) / self.unit)

    def value(self, position: float) -> float:
        """The value of the quantity at a position."""
        return self.anchor + self.unit * math.sinh(self.side * position)

    def slope(self, value: float) -> float:
        """The derivative d(value)/d(position), where the quantity has this value."""
        return self.side * math.hypot(self.unit, value - self.anchor)


def _limit(
    analysis: Analysis,
    quantity: Quantity,
    z: float,
    side: int,
    guess: list[float],
    bounds: tuple[float, float],
    thorough: bool,
) -> tuple[float, str]:
    """One profile limit, and a sentence on why the search failed, or nothing if it converged.

    It is Newton's method from a `guess` at both limits, kept within a bracket: the test accepts the
    position `inner`, and rejects `outer` unless that is None. `thorough` allows further starts.
    """
    estimate = quantity.number(analysis.parameters)
    first = guess[side > 0]
    unit = min((d for g in guess if 0 < (d := abs(g - estimate)) < np.inf), default=1.0) / 2
    scale = _Scale(next((end for end in bounds if np.isfinite(end)), estimate), unit, side)
    # The corners of the space can miss an extreme, which the first value then shows.
    edge = bounds[side > 0] if side * (bounds[side > 0] - first) >= 0 else side * np.inf
    inner, end, here = map(scale.position, (estimate, edge, first))
    if inner >= end - NARROW:
        return edge, ""
    outer, unreachable, last, last_root = None, False, inner, 0.0
    # A series that may be a random walk may have any variance, though no fit has an infinite one.
    may_level_off = analysis.point.layout.has_correlation and math.isinf(edge)
    for step in range(MOST_STEPS):
        # Test the value here, and narrow the bracket.
        value = edge if here >= end else scale.value(here)
        root, slope, failure = _root(analysis, quantity, value, 1e-6 * unit, thorough)
        if root <= z and value == edge:
            return edge, failure
        if root <= z:
            inner = here
        else:
            outer, unreachable = here, math.isinf(root)
        # Find Newton's move, by a secant if the fit gave no slope.
        slope *= scale.slope(value)
        if may_level_off and step and abs(slope) < LEVEL * root and root + 2 * abs(slope) < z:
            return edge, failure
        slope = slope if slope > 0 else (root - last_root) / ((here - last) or np.inf)
        move = (z - root) / slope if 0 < slope < np.inf else math.copysign(np.inf, z - root)
        if abs(root - z) < CLOSE and abs(move) < LONGEST_MOVE and here + move < end:
            return scale.value(here + move), failure
        if outer is not None and outer - inner < NARROW:
            # Where no variances give a value, the region should end there too.
            at_end = unreachable and abs(value - first) < CLOSE * unit
            return value, "" if at_end else failure or "The profile likelihood has a jump there."
        # Make the move, but stay within the bracket.
        last, last_root, here = here, root, here + min(max(move, -LONGEST_MOVE), LONGEST_MOVE)
        if outer is None:
            # After a few steps with nothing rejected, see whether anything will be.
            here = end if step > 2 else min(here, end)
        elif not inner < here < outer:
            here = min((inner + outer) / 2, inner + 2 * LONGEST_MOVE)
    return scale.value(inner), failure or f"It had used all its {MOST_STEPS} steps."


def _root(
    analysis: Analysis, quantity: Quantity, value: float, step: float, thorough: bool
) -> tuple[float, float, str]:
    """√LR for the hypothesis quantity = value, its slope in the value, and why its fit failed.

    The root is infinite if no variances give the value. Its slope is λ/√LR times that of the
    constraint in the value, where λ is Lagrange's multiplier; the second is found by a difference
    over `step`. It is NaN where there is no one multiplier. The reason is empty if the fit is
    reliable.
    """
    try:
        null = fit_under(analysis, (quantity.equal_to(value),), thorough)
    except Unreachable:
        return np.inf, np.nan, ""
    root, slope = math.sqrt(max(2 * (analysis.estimate.loglik - null.loglik), 0.0)), np.nan
    if len(null.multipliers) == 1 and root > 0 and np.isfinite(value):
        # The multiplier is the slope of the maximum in the constraint's gap.
        parameters = analysis.with_sigma(null.sigma)
        gaps = [quantity.equal_to(v).gap(parameters)[0] for v in (value, value + step)]
        slope = float(null.multipliers[0] * (gaps[1] - gaps[0])) / step / root
    if null.converged and not null.point.rounding < BLURRED:
        return root, slope, "The variances there differ so much that rounding hides the likelihood."
    return root, slope, null.record.failure()
