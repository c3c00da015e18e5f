"""Test a hypothesis, by the method that suits its constraints."""

from dataclasses import dataclass

import numpy as np

from poquim._common.errors import PoquimError, warn
from poquim._common.memo import remembered
from poquim._covariance.choices import ESTIMATORS
from poquim._inference.analysis import Analysis
from poquim._inference.distributions import chi_tail, upper_tail
from poquim._inference.hypotheses.likelihood_ratio import Ratio, scaled_ratio, zero_test
from poquim._inference.hypotheses.null_fit import checked_null_fit, outside_space
from poquim._inference.hypotheses.wald import linearised, wald
from poquim._inference.intervals.table import checked_estimate
from poquim._inference.region.limits import RUNGS, region_root
from poquim._quantities.catalogue import Catalogue
from poquim._quantities.quantity import Equation
from poquim._quantities.ranges import value_range

STATISTICS = ("region", "lr", "wald")
ALTERNATIVES = ("two-sided", "greater", "less")


@dataclass(frozen=True)
class TestResult:
    """The result of `Fit.test`. Printing it gives one line.

    Attributes
    ----------
    hypothesis : str
        The equations that were tested.
    statistic : float
        The statistic on the χ² scale, so `df` times F for an F test.
    df : int
        The number of constraints. Where a zero variance takes covariances with it, the likelihood
        ratio counts them too.
    p_value : float
        The p-value, for the `alternative`.
    method : str
        The statistic that was used: "region", "lr" or "wald". An F test counts as "wald".
    cov : str
        The covariance estimator.
    alternative : str
        "two-sided", "greater" or "less".
    df_denominator : float
        The second degrees of freedom of the reference F law. It is infinite for χ².
    estimate : float
        The left side less the right, or NaN for several constraints.

    Examples
    --------
    >>> import poquim
    >>> data = poquim.datasets.load("sleepstudy")
    >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
    >>> result = fit.test("coef(Days) = 8")
    >>> round(result.estimate, 2), round(result.p_value, 2)
    (2.47, 0.12)
    """

    __test__ = False  # Keeps pytest from collecting it in users' tests.

    hypothesis: str
    statistic: float
    df: int
    p_value: float
    method: str
    cov: str
    alternative: str
    df_denominator: float
    estimate: float

    def __str__(self) -> str:
        ratio = "LR" if ESTIMATORS[self.cov].trusts_likelihood else "scaled LR"
        name = {"region": "region", "lr": ratio, "wald": "Wald"}[self.method]
        second = f" and {self.df_denominator:.1f}" if np.isfinite(self.df_denominator) else ""
        side = "" if self.alternative == "two-sided" else f", alternative {self.alternative}"
        return (
            f"{self.hypothesis}: {name} ({self.cov}) = {self.statistic:.4g} on {self.df}{second} "
            f"df, p = {self.p_value:.3g}{side}"
        )


def run_test(
    analysis: Analysis,
    text: str,
    equations: list[Equation],
    cov: str,
    statistic: str = "region",
    alternative: str = "two-sided",
    plug_in_null: bool = False,
) -> TestResult:
    """The test of the equations, by the `statistic` asked for or the nearest that applies.

    One constraint on components gets the region's test or the likelihood ratio. Constraints on
    coefficients alone get an F test. Any others get Wald's test.
    """
    catalogue, count, first = analysis.catalogue, len(equations), equations[0]
    if count > 1 and alternative != "two-sided":
        raise PoquimError(f"A one-sided test takes one constraint, and '{text}' has {count}.")
    _check_independent(catalogue, text, tuple(equations))
    if any(analysis.is_undetermined(each.difference) for each in equations):
        raise PoquimError(
            f"'{text}' cannot be tested, since separation leaves it no finite estimate. To test a "
            "term, use p_chi2 of poquim.compare, against the model without it."
        )
    estimate = first.difference.number(analysis.parameters) if count == 1 else np.nan
    if count == 1 and statistic != "wald":
        first, *_ = equations = [_without_coefficients(catalogue, first)]
    on_components = count == 1 and catalogue.on_components(first.difference)
    zero = catalogue.zero(first) if on_components and statistic != "wald" else None
    if zero:
        alternative = _only_side(catalogue, first, text, alternative)
    if plug_in_null and on_components and statistic != "wald":
        raise PoquimError('plug_in_null belongs to the Wald test. Add statistic="wald".')
    method, p_value, calibrated = "wald", None, statistic != "wald" and not plug_in_null
    if (
        calibrated
        and on_components
        and (statistic == "lr" or analysis.covariance(cov).trusts_likelihood)
    ):
        first = _in_z(first, text)
        method, null = "lr", checked_null_fit(analysis, text, [first])
        if zero:
            (ratio, p_value), count = zero_test(analysis, first, zero, cov, null), len(zero.entries)
        else:
            ratio = scaled_ratio(analysis, first, cov, null)
    elif calibrated and all(catalogue.on_coefficients(each.difference) for each in equations):
        ratio = _f_ratio(analysis, text, equations, cov)
    elif calibrated and count == 1:
        method, ratio = "region", Ratio(_region_statistic(analysis, text, first, cov))
        # An estimate on the boundary is no evidence at all.
        if ratio.statistic == 0 and (np.isnan(estimate) or (zero and estimate == 0)):
            p_value = 1.0
    else:
        value, gaps = wald(analysis, text, equations, cov, plug_in_null)
        ratio, estimate = Ratio(value), float(gaps[0]) if count == 1 else np.nan
    if np.isnan(ratio.statistic):
        warn(analysis.covariance(cov).negative_variance(f"'{text}'"))
    if p_value is None:
        p_value = _p_value(ratio, count, estimate, alternative)
    value, degrees = float(ratio.statistic), ratio.degrees
    name = analysis.covariance(cov).name
    return TestResult(text, value, count, p_value, method, name, alternative, degrees, estimate)


def _without_coefficients(catalogue: Catalogue, equation: Equation) -> Equation:
    """The equation, or a plain one if all that it says is that a variance is zero.

    A count's icc(g) = 0 is such an equation, though the share involves the coefficients.
    """
    if catalogue.on_components(equation.difference) or not (zero := catalogue.zero(equation)):
        return equation
    plain = catalogue.component(zero.component).equal_to(0.0)
    is_positive = equation.difference.number(catalogue.generic) > 0
    return plain if is_positive else Equation(plain.right, plain.left)


def _in_z(equation: Equation, text: str) -> Equation:
    """The equation, or if it gives a correlation a value, the linear one that gives its z one."""
    quantity, value = equation.tested
    if (curve := quantity.curve) is None:
        return equation
    if not (curve.range[0] <= value < curve.range[1] and (z := curve.inverse(value)) > -np.inf):
        raise outside_space(text)
    return quantity.inner.equal_to(max(z, curve.lowest))


def _region_statistic(analysis: Analysis, text: str, equation: Equation, cov: str) -> float:
    """z², where z is the normal quantile at which a limit meets the hypothesis. See "Tests".

    It is NaN if the quantity's variance is negative.
    """
    catalogue, (quantity, value) = analysis.catalogue, equation.tested
    if zero := catalogue.zero(equation):
        space = analysis.estimate.space
        if not (space.may_vanish(zero.term) or space.saturated):
            raise outside_space(text)
        quantity, value = catalogue.component(zero.component), 0.0
    estimate, gradient = checked_estimate(analysis, quantity)
    if analysis.standard_error(gradient, cov)[1]:
        return np.nan
    low, high = value_range(catalogue, quantity)
    z = region_root(analysis, quantity, value, 1 if value > estimate else -1, cov)
    # The corners of the space can miss an extreme, so a value that the region meets is possible.
    met = np.isfinite(z) and not (np.isnan(estimate) or catalogue.is_bare_variance(quantity))
    if not (met or low <= value <= high):
        raise outside_space(text)
    return min(z, RUNGS[-1]) ** 2


def _f_ratio(analysis: Analysis, text: str, equations: list[Equation], cov: str) -> Ratio:
    """The F test of equations in the coefficients alone, as a statistic on the χ² scale."""
    gaps, gradients = linearised(text, equations, analysis.parameters, analysis.parameters)
    value, degrees = analysis.combinations(cov).f_test(analysis.in_solver_units(gradients)[0], gaps)
    return Ratio(value * len(equations), degrees)


def _p_value(ratio: Ratio, count: int, estimate: float, alternative: str) -> float:
    """The p-value of a statistic for `count` constraints. One side takes the `estimate`'s sign."""
    if count > 1:
        return chi_tail(ratio.statistic, count, ratio.degrees)
    if alternative == "two-sided":
        return 2 * float(upper_tail(ratio.root, ratio.degrees))
    root = np.copysign(ratio.root, estimate)
    return float(upper_tail(root if alternative == "greater" else -root, ratio.degrees))


def _only_side(catalogue: Catalogue, equation: Equation, text: str, alternative: str) -> str:
    """The one alternative to a variance of zero: "greater" or "less", by how it is written.

    An `alternative` on the other side is refused.
    """
    side = "greater" if equation.difference.number(catalogue.generic) > 0 else "less"
    if alternative not in ("two-sided", side):
        raise PoquimError(
            f"A variance cannot be negative, so '{text}' has only the alternative '{side}'."
        )
    return side


@remembered
def _check_independent(catalogue: Catalogue, text: str, equations: tuple[Equation, ...]) -> None:
    """Refuse equations whose gradients are dependent at an ordinary point of the space."""
    jets = np.array([equation.gap(catalogue.generic) for equation in equations])
    slopes = np.nan_to_num(jets[:, 1:])
    if len(equations) > 1:
        slopes = slopes / np.maximum(np.abs(slopes).max(axis=1, keepdims=True), 1e-300)
        slopes = slopes / np.maximum(np.abs(slopes).max(axis=0), 1e-300)
    if np.isfinite(jets).all() and np.linalg.matrix_rank(slopes) < len(equations):
        raise PoquimError(
            f"The constraints in '{text}' repeat or contradict each other, or say nothing."
        )
