"""Intervals: the values that the scaled likelihood ratio accepts, or Wald's for coefficients."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from poquim._errors import PoquimError, warn
from poquim._estimation.ascent import Estimate
from poquim._estimation.cone import restore
from poquim._estimation.maximise import Unreachable
from poquim._inference.analysis import Analysis, negative_variance
from poquim._inference.quantity import Equation, Quantity, within_range
from poquim._inference.ratio import critical_value, null_fit, scaled_ratio
from poquim._progress import track

MOST_STEPS = 60


@dataclass(frozen=True, slots=True)
class Interval:
    """`edges` names the limits, "lower" or "upper", that are the end of the quantity's range."""

    estimate: float
    se: float
    lower: float
    upper: float
    edges: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()


def check_level(level: Any) -> float:
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise PoquimError(f"level must lie between 0 and 1, as in 0.95, not {level!r}.")
    return float(level)


class Intervals:
    """The intervals of one analysis, each found once."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self._found: dict[tuple[str, float, str], Interval] = {}

    def of(self, names: Sequence[str], level: float, cov: str) -> list[Interval]:
        quantities = [self.analysis.vocabulary.quantity(name) for name in names]
        for name, quantity in zip(names, track(quantities, "Intervals"), strict=True):
            if (name, level, cov) not in self._found:
                with within_range(name):
                    self._found[name, level, cov] = _interval(self.analysis, quantity, level, cov)
        out = [self._found[name, level, cov] for name in names]
        for caution in (caution for each in out for caution in each.cautions):
            warn(caution)
        return out


def _interval(analysis: Analysis, quantity: Quantity, level: float, cov: str) -> Interval:
    estimate, se = quantity.number(analysis.parameters), analysis.standard_error(quantity, cov)
    if not analysis.geometry.on_components(quantity):
        if not np.isfinite(se) and cov != "poquim":
            raise PoquimError(f"'{quantity.text}' has no finite value and slope at the estimates.")
        degrees = np.inf
        if analysis.geometry.on_coefficients(quantity):
            gradient = quantity.gradient(analysis.parameters)[None, : analysis.rank]
            degrees = float(analysis.satterthwaite(gradient)[0])
        half = critical_value(level, degrees) * se
        return Interval(estimate, se, estimate - half, estimate + half)
    if np.isnan(se) and np.isfinite(quantity.gradient(analysis.parameters)).all():
        return Interval(estimate, se, np.nan, np.nan, cautions=(negative_variance(quantity.text),))
    limits, edges, cautions = _limits(analysis, quantity, level, cov)
    names = tuple(name for name, edge in zip(("lower", "upper"), edges, strict=True) if edge)
    return Interval(estimate, se, limits[0], limits[1], names, tuple(dict.fromkeys(cautions)))


def _limits(
    analysis: Analysis, quantity: Quantity, level: float, cov: str
) -> tuple[list[float], list[bool], list[str]]:
    if quantity.program[-1] in ("log", "exp"):
        # The test is the same on any monotone scale, and a log is infinite at a zero variance.
        inside = Quantity(quantity.text, quantity.program[:-1])
        inner, edges, cautions = _limits(analysis, inside, level, cov)
        with np.errstate(all="ignore"):
            ends = np.log(np.maximum(inner, 0)) if quantity.program[-1] == "log" else np.exp(inner)
        return ends.tolist(), edges, cautions
    estimate, extent = quantity.number(analysis.parameters), analysis.geometry.extent(quantity)
    if np.isnan(estimate):
        with np.errstate(all="ignore"):
            value = quantity.at(analysis.parameters)
        if value.top[0] != 0 or value.bottom[0] != 0:
            raise PoquimError(f"'{quantity.text}' is undefined at the estimates.")
        # Zero over zero: every value is as likely as the estimate.
        return list(extent), [True, True], []
    if np.isinf(estimate):
        search = _Search(analysis, quantity.then("invert"), level, cov)
        side = int(np.sign(estimate))
        end, edge = search.limit(side, side * np.inf)
        limits, edges = [1 / end, estimate], [edge, True]
        return limits[::side], edges[::side], search.cautions
    search = _Search(analysis, quantity, level, cov, extent)
    (lower, low_edge), (upper, high_edge) = search.limit(-1, extent[0]), search.limit(1, extent[1])
    return [lower, upper], [low_edge, high_edge], search.cautions


class _Search:
    """Find where the signed root of the statistic reaches its critical value.

    The scale of the search is linear near the edge of the range, and logarithmic far from it.
    """

    def __init__(
        self,
        analysis: Analysis,
        quantity: Quantity,
        level: float,
        cov: str,
        extent: tuple[float, ...] = (),
    ) -> None:
        self.analysis, self.quantity, self.level, self.cov = analysis, quantity, level, cov
        self.estimate = quantity.number(analysis.parameters)
        self.cautions: list[str] = []
        self.unit = analysis.standard_error(quantity, cov)
        fit = analysis.estimate
        inside = fit.sigma + fit.curvature.diagonal() ** -0.5 * fit.space.layout.is_variance
        moved = abs(quantity.number(analysis.with_sigma(inside)) - self.estimate)
        if not 1e-3 * moved < self.unit < 1e3 * moved + (moved == 0) * 1e300:
            self.unit = moved if 0 < moved < np.inf else abs(self.estimate) or 1.0
        self.anchor = next((end for end in extent if np.isfinite(end)), self.estimate)

    def _scaled(self, value: float) -> float:
        return math.asinh((value - self.anchor) / self.unit)

    def _unscaled(self, position: float) -> float:
        return self.anchor + self.unit * math.sinh(min(max(position, -200.0), 200.0))

    def _excess(self, value: float, near: Estimate) -> tuple[float, float, Estimate]:
        """How far the root passes its critical value, its slope in the value, and the fit."""
        analysis, equation = self.analysis, Equation(self.quantity, Quantity.of_number(value))
        try:
            null = null_fit(analysis, [equation], near)
        except Unreachable:
            return np.inf, np.nan, near
        ratio = scaled_ratio(analysis, equation, self.cov, null)
        self.settled = null.converged
        root, slope = math.sqrt(ratio.statistic), np.nan
        if len(null.multipliers) == 1 and 0 < root < np.inf and np.isfinite(value):
            parameters, step = analysis.with_sigma(null.sigma), 1e-6 * self.unit
            nudged = Equation(self.quantity, Quantity.of_number(value + step))
            shift = (nudged.gap(parameters)[0] - equation.gap(parameters)[0]) / step
            slope = null.multipliers[0] * shift * ratio.scale / root
        return root - critical_value(self.level, ratio.degrees), slope, null

    def _passable(self, edge: float, side: int, near: Estimate) -> bool:
        """Whether the quantity goes beyond what its corners suggested."""
        beyond = Equation(self.quantity, Quantity.of_number(edge + side * 1e-3 * self.unit))
        constraints = self.analysis.constraints([beyond])
        sigma, met = restore(near.space, near.sigma, near.curvature, constraints)
        reached = self.quantity.number(self.analysis.with_sigma(sigma))
        return met and side * (reached - edge) > 5e-4 * self.unit

    def limit(self, side: int, edge: float) -> tuple[float, bool]:
        """The limit on one side (−1 or 1), and whether it is the edge of the range."""
        near, self.settled = self.analysis.estimate, True
        room = side * (edge - self.estimate)
        if room <= 1e-12 * abs(edge) and np.isfinite(edge):
            if not self._passable(edge if room >= 0 else self.estimate, side, near):
                return edge, True
            edge = side * np.inf
        critical = critical_value(self.level, np.inf)
        inner, outer, edge_tried = self.estimate, edge, False
        last: tuple[float, float] | None = None
        stretch = math.hypot(self.unit, self.estimate - self.anchor)
        value = self._unscaled(self._scaled(inner) + side * critical * self.unit / stretch)
        for step in range(MOST_STEPS):
            far = side * (value - edge) >= 0 or (np.isinf(edge) and step > 2)
            if outer == edge and not edge_tried and step and far:
                edge_tried = True
                excess, _, at_edge = self._excess(edge, near)
                if excess <= 0 and (np.isinf(edge) or not self._passable(edge, side, at_edge)):
                    return self._done(edge, True)
                if excess <= 0:
                    inner, near, edge_tried = edge, at_edge, False
                    edge = outer = side * np.inf
            if not side * inner < side * value < side * outer:
                low, high = self._scaled(inner), self._scaled(outer)
                share = 0.5 if step else 0.8
                value = self._unscaled(
                    low + share * (high - low) if np.isfinite(outer) else low + side
                )
            excess, slope, null = self._excess(value, near)
            if np.isnan(excess):
                self.cautions.append(negative_variance(self.quantity.text))
                return np.nan, False
            inner, outer = (value, outer) if excess <= 0 else (inner, value)
            if excess < 3:
                near = null
            position = self._scaled(value)
            slope *= math.hypot(self.unit, value - self.anchor)
            if last is not None and abs(last[1]) < 0.3 and position != last[0]:
                # The secant also follows the drift in the scale and the degrees of freedom.
                slope = (excess - last[1]) / (position - last[0])
            move = -excess / slope if side * slope > 0 else 2.0 * side * np.sign(-excess)
            value = self._unscaled(position + min(max(move, -2.0), 2.0))
            close = abs(excess) < 1e-7 or (
                last is not None and abs(excess) * max(abs(last[1]), 0.01) < 1e-5
            )
            # A lone component's slope is exact, so from a guess this good one step is enough.
            close |= not step and len(self.quantity.program) == 1 and abs(excess) < 0.02
            if close and side * slope > 0 and side * (edge - value) > 0:
                return self._done(value, False)
            if abs(self._scaled(outer) - self._scaled(inner)) < 1e-10:
                return self._done(inner, bool(np.isinf(excess)))
            last = position, excess
        self.settled = False
        return self._done(inner, False)

    def _done(self, limit: float, on_edge: bool) -> tuple[float, bool]:
        if not self.settled:
            self.cautions.append(
                f"The search for a limit of {self.quantity.text} did not converge, so the interval "
                "may be too short."
            )
        return limit, on_edge
