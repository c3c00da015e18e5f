"""Find a limit of an interval: where the root of the scaled ratio reaches its critical value.

The search is Newton's method inside a bracket, on a scale that is linear near the edge of the
quantity's range and logarithmic far from it. Each constrained fit starts from the last.
"""

import math
from dataclasses import dataclass

import numpy as np

from poquim._estimation.ascent import Estimate
from poquim._estimation.constrained import Unreachable, is_sound
from poquim._estimation.restore import restore
from poquim._inference.analysis import Analysis
from poquim._inference.null_fit import nearby_null_fit, null_fit
from poquim._inference.ratio import Ratio, direction_at, scaled_ratio
from poquim._quantities.quantity import Quantity

MOST_STEPS = 60
# The longest move on the search's scale: a factor of about 7.
LONGEST_MOVE = 2.0
# An infinite edge is tried after this many steps have found no value to reject.
STEPS_BEFORE_INFINITY = 3
# A fit whose root passes the critical value by more than this is a poor start for the next.
USEFUL_START = 3.0
# Within this much of the critical value, a secant follows the drift in scale and degrees too.
SECANT_REACH = 0.3
# A step that crosses the limit must leave less than this share of the excess, or bisection follows.
PROGRESS = 0.5
# The error after a step is about the product of the last two excesses, and may be this large.
ACCURACY = 1e-5
# A lone component's slope is exact, so one step is enough from a first guess this good.
GOOD_GUESS = 0.02
# A bracket this narrow holds a jump, or the end of the values that can be reached.
NARROW = 1e-10
# A standard error is no unit for the search if it is this far from a step's change in the value.
UNLIKE = 1e3
# A fit with more relative rounding than this cannot place a limit.
BLURRED = 1e-4


@dataclass(frozen=True, slots=True)
class Probe:
    """The root's `excess` over its critical value at a value, its slope there, and the fit."""

    value: float
    excess: float
    slope: float
    fit: Estimate

    @property
    def reliable(self) -> bool:
        return self.fit.converged and bool(self.fit.point.rounding < BLURRED)


@dataclass(frozen=True, slots=True)
class Limit:
    """`on_edge` says that the value ends the quantity's range. `last` is the final probe."""

    value: float
    on_edge: bool
    last: Probe | None = None
    settled: bool = True


@dataclass(slots=True)
class _Bracket:
    """The test accepts `inner`. It rejects `outer`, unless that is an `edge` still untried.

    `unreachable` says that no variances give the outer value.
    """

    inner: float
    outer: float
    edge: float
    near: Estimate
    edge_tried: bool = False
    unreachable: bool = False


class Search:
    """If `as_tested`, each probe is the test's own fit, which is slower."""

    def __init__(
        self, analysis: Analysis, quantity: Quantity, level: float, cov: str, as_tested: bool
    ) -> None:
        self.analysis, self.quantity, self.level, self.cov = analysis, quantity, level, cov
        self.as_tested, self.estimate = as_tested, quantity.number(analysis.parameters)
        self.unit, fit = analysis.standard_error(quantity, cov), analysis.estimate
        moved = abs(quantity.number(analysis.with_sigma(fit.sigma + fit.steps)) - self.estimate)
        if not moved / UNLIKE < self.unit < UNLIKE * (moved or np.inf):
            self.unit = moved if 0 < moved < np.inf else abs(self.estimate) or 1.0
        extent = analysis.geometry.extent(quantity)
        self.anchor = next((end for end in extent if np.isfinite(end)), self.estimate)

    def limit(self, side: int, edge: float) -> Limit:
        """The limit on one side (−1 or 1), where the range seems to end at `edge`."""
        room, near = side * (edge - self.estimate), self.analysis.estimate
        if np.isfinite(edge) and room <= 1e-12 * abs(edge):
            if not self._passable(edge if room >= 0 else self.estimate, side, near):
                return Limit(edge, True)
            edge = side * np.inf
        bracket, value = _Bracket(self.estimate, edge, edge, near), self._first_guess(side)
        last: Probe | None = None
        for step in range(MOST_STEPS):
            beyond = side * (value - bracket.edge) >= 0
            endless = np.isinf(bracket.edge) and step >= STEPS_BEFORE_INFINITY
            if step and (beyond or endless) and (found := self._try_edge(bracket, side)):
                return found
            probe = self.probe(self._within(bracket, value, side, first=not step), bracket.near)
            if np.isnan(probe.excess):
                return Limit(np.nan, False)
            _narrow(bracket, probe)
            value, trusted = self._next(probe, last, side)
            if trusted and self._is_close(probe, last) and side * (bracket.edge - value) > 0:
                return Limit(value, False, probe, probe.reliable)
            if abs(self._position(bracket.outer) - self._position(bracket.inner)) < NARROW:
                # A jump may be no more than a fit that missed its peak.
                smooth = bracket.unreachable or abs(probe.excess) < GOOD_GUESS
                return Limit(bracket.inner, bracket.unreachable, probe, smooth and probe.reliable)
            last = probe
        return Limit(bracket.inner, False, last, settled=False)

    def probe(self, value: float, near: Estimate) -> Probe:
        analysis, equation = self.analysis, self.quantity.equal_to(value)
        try:
            null = None if self.as_tested else nearby_null_fit(analysis, [equation], near)
            if null is None or not is_sound(null):
                null = null_fit(analysis, (equation,))
        except Unreachable:
            return Probe(value, np.inf, np.nan, near)
        ratio = scaled_ratio(analysis, equation, self.cov, null)
        root, slope = math.sqrt(ratio.statistic), np.nan
        if len(null.multipliers) == 1 and 0 < root < np.inf and np.isfinite(value):
            # The multiplier is the slope of the maximum in the constraint's gap.
            parameters, step = analysis.with_sigma(null.sigma), 1e-6 * self.unit
            gaps = [self.quantity.equal_to(v).gap(parameters)[0] for v in (value, value + step)]
            slope = null.multipliers[0] * (gaps[1] - gaps[0]) / step * ratio.scale / root
        return Probe(value, root - ratio.critical(self.level), slope, null)

    def _position(self, value: float) -> float:
        return math.asinh((value - self.anchor) / self.unit)

    def _value(self, position: float) -> float:
        return self.anchor + self.unit * math.sinh(min(max(position, -200.0), 200.0))

    def _stretch(self, value: float) -> float:
        """The slope of the value in its position."""
        return math.hypot(self.unit, value - self.anchor)

    def _first_guess(self, side: int) -> float:
        """Wald's limit on the search's scale."""
        analysis = self.analysis
        direction = direction_at(
            analysis, self.quantity.equal_to(self.estimate), analysis.point.sigma
        )
        known = analysis.covariance(self.cov).calibration(np.nan_to_num(direction)[None])
        reach = Ratio(0.0, known.degrees.item(), max(known.skew.item() * side, 0.0))
        move = side * reach.critical(self.level) * self.unit / self._stretch(self.estimate)
        return self._value(self._position(self.estimate) + move)

    def _try_edge(self, bracket: _Bracket, side: int) -> Limit | None:
        """The edge, if the test accepts it and the quantity cannot pass it."""
        if bracket.outer != bracket.edge or bracket.edge_tried:
            return None
        edge, probe = bracket.edge, self.probe(bracket.edge, bracket.near)
        if not probe.excess <= 0:
            bracket.edge_tried = True
        elif np.isinf(edge) or not self._passable(edge, side, probe.fit):
            return Limit(edge, True, probe, probe.fit.converged)
        else:
            bracket.inner, bracket.near = edge, probe.fit
            bracket.edge = bracket.outer = side * np.inf
        return None

    def _passable(self, edge: float, side: int, near: Estimate) -> bool:
        """Whether the quantity goes beyond what the corners of the space suggested."""
        margin = self.unit / UNLIKE
        constraints = self.analysis.constraints([self.quantity.equal_to(edge + side * margin)])
        sigma, met = restore(near.space, near.sigma, near.curvature, constraints)
        reached = self.quantity.number(self.analysis.with_sigma(sigma))
        return met and side * (reached - edge) > margin / 2

    def _within(self, bracket: _Bracket, value: float, side: int, first: bool) -> float:
        """The value if it is inside the bracket, and otherwise one that is."""
        if side * bracket.inner < side * value < side * bracket.outer:
            return value
        low, high = self._position(bracket.inner), self._position(bracket.outer)
        # A first guess beyond the edge says that the limit is near it.
        share = 0.8 if first else 0.5
        return self._value(low + share * (high - low) if np.isfinite(high) else low + side)

    def _next(self, probe: Probe, last: Probe | None, side: int) -> tuple[float, bool]:
        """The next value, and whether a slope of the right sign led to it."""
        position, slope = self._position(probe.value), probe.slope * self._stretch(probe.value)
        if last and _overshot(probe, last):
            return self._value((position + self._position(last.value)) / 2), False
        if last and abs(last.excess) < SECANT_REACH and position != self._position(last.value):
            slope = (probe.excess - last.excess) / (position - self._position(last.value))
        trusted = bool(side * slope > 0)
        move = -probe.excess / slope if trusted else -LONGEST_MOVE * side * np.sign(probe.excess)
        return self._value(position + min(max(move, -LONGEST_MOVE), LONGEST_MOVE)), trusted

    def _is_close(self, probe: Probe, last: Probe | None) -> bool:
        if last is None:
            return abs(probe.excess) < (GOOD_GUESS if len(self.quantity.program) == 1 else 1e-7)
        return abs(probe.excess) * min(max(abs(last.excess), 0.01), 100) < ACCURACY


def _overshot(probe: Probe, last: Probe) -> bool:
    """Far from the limit a slope lacks the drift in scale and degrees, so the steps can cycle."""
    crossed = (probe.excess > 0) != (last.excess > 0)
    return crossed and SECANT_REACH <= abs(last.excess) < abs(probe.excess) / PROGRESS


def _narrow(bracket: _Bracket, probe: Probe) -> None:
    if probe.excess <= 0:
        bracket.inner = probe.value
    else:
        bracket.outer, bracket.unreachable = probe.value, bool(np.isinf(probe.excess))
    if probe.excess < USEFUL_START:
        bracket.near = probe.fit
