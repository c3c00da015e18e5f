"""The interval of a quantity: the values that its test accepts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from poquim._common.errors import PoquimError, warn
from poquim._common.memo import remembered
from poquim._common.progress import track
from poquim._estimation.constrained import correlated_terms, rival_terms
from poquim._inference.analysis import Analysis, negative_variance
from poquim._inference.laws import critical_value
from poquim._inference.null_fit import null_fit
from poquim._inference.path import Path
from poquim._inference.ratio import zero_test
from poquim._inference.search import Limit, Probe, Search
from poquim._quantities.quantity import Quantity, within_range

SIDES = {"lower": -1, "upper": 1}
# Two constrained fits found the same peak if their log-likelihoods are this close.
SAME_HEIGHT = 2e-3
# No test of zero fails for an estimate that is this many standard errors from it.
FAR_FROM_ZERO = 8.0


@dataclass(frozen=True, slots=True)
class Interval:
    """`edges` names the limits, "lower" or "upper", that are the end of the quantity's range."""

    estimate: float
    se: float
    lower: float
    upper: float
    edges: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()


def intervals(analysis: Analysis, names: Sequence[str], level: float, cov: str) -> list[Interval]:
    """Each is found once, but gives its cautions every time."""
    quantities = [analysis.geometry.quantity(name) for name in names]
    out = [_interval(analysis, each, level, cov) for each in track(quantities, "Intervals")]
    for caution in (caution for each in out for caution in each.cautions):
        warn(caution)
    return out


@remembered
def _interval(analysis: Analysis, quantity: Quantity, level: float, cov: str) -> Interval:
    geometry = analysis.geometry
    with within_range(quantity.text):
        if geometry.on_components(quantity):
            return _for_components(analysis, quantity, level, cov)
        estimate = quantity.number(analysis.parameters)
        gradient = quantity.gradient(analysis.parameters)[: analysis.rank]
        if not (np.isfinite(estimate) and np.isfinite(gradient).all()):
            raise PoquimError(f"'{quantity.text}' has no finite value and slope at the estimates.")
        if geometry.on_coefficients(quantity):
            errors = analysis.combinations(cov).errors(gradient[None] @ analysis.to_coefficients)
            half = float(critical_value(level, errors.degrees[0]) * errors.se[0])
            return Interval(estimate, float(errors.se[0]), estimate - half, estimate + half)
        se, path = analysis.standard_error(quantity, cov), Path(analysis, quantity, cov)
        if np.isnan(path.se):
            return _undefined(quantity, estimate)
        return Interval(estimate, se, path.limit(-1, level), path.limit(1, level))


def _undefined(quantity: Quantity, estimate: float) -> Interval:
    return Interval(estimate, np.nan, np.nan, np.nan, cautions=(negative_variance(quantity.text),))


def _for_components(analysis: Analysis, quantity: Quantity, level: float, cov: str) -> Interval:
    estimate, se = quantity.number(analysis.parameters), analysis.standard_error(quantity, cov)
    if np.isnan(se) and np.isfinite(quantity.gradient(analysis.parameters)).all():
        return _undefined(quantity, estimate)
    lower, upper = limits = _limits(analysis, quantity, level, cov)
    edges = tuple(name for name, limit in zip(SIDES, limits, strict=True) if limit.on_edge)
    cautions = [negative_variance(quantity.text) for each in limits if np.isnan(each.value)]
    if not (lower.settled and upper.settled):
        cautions.append(
            f"The search for a limit of {quantity.text} did not converge, or its test could not "
            "confirm it, so the interval may be too short."
        )
    return Interval(estimate, se, lower.value, upper.value, edges, tuple(dict.fromkeys(cautions)))


def _limits(analysis: Analysis, quantity: Quantity, level: float, cov: str) -> list[Limit]:
    if (last := quantity.program[-1]) in ("log", "exp"):
        # The test is the same on any monotone scale, and a log is infinite at a zero variance.
        inner = _limits(analysis, Quantity(quantity.text, quantity.program[:-1]), level, cov)
        with np.errstate(all="ignore"):
            values = np.array([each.value for each in inner])
            ends = np.log(np.maximum(values, 0)) if last == "log" else np.exp(values)
        return [replace(each, value=end) for each, end in zip(inner, ends.tolist(), strict=True)]
    estimate, extent = quantity.number(analysis.parameters), analysis.geometry.extent(quantity)
    if np.isnan(estimate):
        with np.errstate(all="ignore"):
            value = quantity.at(analysis.parameters)
        if value.top[0] != 0 or value.bottom[0] != 0:
            raise PoquimError(f"'{quantity.text}' is undefined at the estimates.")
    # Zero over zero makes every value as likely as the estimate, and a constant has no other.
    if np.isnan(estimate) or extent == (estimate, estimate):
        return [Limit(end, True) for end in extent]
    if np.isinf(estimate):
        side = int(np.sign(estimate))
        inverse = _confirmed(analysis, quantity.then("invert"), level, cov, side, side * np.inf)
        return [replace(inverse, value=1 / inverse.value), Limit(estimate, True)][::side]
    return [
        _or_zero(analysis, quantity, level, cov, edge)
        or _confirmed(analysis, quantity, level, cov, side, edge)
        for side, edge in zip(SIDES.values(), extent, strict=True)
    ]


def _confirmed(
    analysis: Analysis, quantity: Quantity, level: float, cov: str, side: int, edge: float
) -> Limit:
    """A quick search, checked against the test's own fit wherever there may be several peaks."""
    quick = Search(analysis, quantity, level, cov, as_tested=False).limit(side, edge)
    if quick.last is None or not _may_have_peaks(analysis, quantity, quick.last):
        return quick
    search, found = Search(analysis, quantity, level, cov, as_tested=True), quick.last
    tested = search.probe(found.value, found.fit)
    alike = abs(tested.fit.loglik - found.fit.loglik) < SAME_HEIGHT
    if (quick.on_edge and tested.excess <= 0) or (alike and quick.settled):
        return quick
    slow = search.limit(side, edge)
    missed = tested.fit.loglik < found.fit.loglik - SAME_HEIGHT
    return replace(slow, settled=slow.settled and not missed)


def _may_have_peaks(analysis: Analysis, quantity: Quantity, probe: Probe) -> bool:
    if correlated_terms(analysis.point.structure):
        return True
    constraints = analysis.constraints([quantity.equal_to(probe.value)])
    return bool(rival_terms(analysis.estimate, probe.fit, constraints))


def _or_zero(
    analysis: Analysis, quantity: Quantity, level: float, cov: str, edge: float
) -> Limit | None:
    """The edge, if it is a correlated effect's zero variance and the test of that accepts it."""
    equation = quantity.equal_to(edge)
    zero = analysis.geometry.zero(equation) if cov == "robust" and np.isfinite(edge) else None
    if zero is None or len(zero.entries) == 1:
        return None
    row = analysis.to_components[zero.component]
    error = np.sqrt(row @ analysis.covariance(cov).components @ row)
    if row @ analysis.point.sigma > FAR_FROM_ZERO * error:
        return None
    tail = zero_test(analysis, equation, zero, cov, null_fit(analysis, (equation,)))[1]
    return Limit(edge, True) if tail >= (1 - level) / 2 else None
