"""Tests of hypotheses: the scaled likelihood ratio, and the Wald test of Jiang's eq. 27."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from poquim._errors import PoquimError, choice, warn
from poquim._estimation.ascent import Estimate
from poquim._estimation.maximise import Unreachable, signed_root
from poquim._inference.analysis import ESTIMATORS, Analysis, negative_variance
from poquim._inference.geometry import Geometry, remembered
from poquim._inference.quantity import Equation, Program, Quantity
from poquim._inference.ratio import null_fit, scaled_ratio, upper_tail, zero_ratio


@dataclass(frozen=True)
class TestResult:
    """`statistic` is on the chi-squared scale, with `df` constraints.

    `method` is "lr" or "wald". The reference is F(df, df_denominator), which is chi-squared where
    that is infinite. `estimate` is the left side less the right, or NaN for several constraints.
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
        name = "Wald" if self.method == "wald" else "scaled LR" if self.cov != "gaussian" else "LR"
        second = f" and {self.df_denominator:.1f}" if np.isfinite(self.df_denominator) else ""
        side = "" if self.alternative == "two-sided" else f", alternative {self.alternative}"
        return (
            f"{self.hypothesis}: {name} ({self.cov}) = {self.statistic:.4g} on {self.df}{second} "
            f"df, p = {self.p_value:.3g}{side}"
        )


def linear_equations(analysis: Analysis, k: Any, phi: Any) -> list[Equation]:
    """K'θ = φ, where θ is the paper's (λ, γ), or (β, λ, γ) if K has rows for those."""
    try:
        matrix = np.array(k, dtype=float)
        values = np.array(0.0 if phi is None else phi, dtype=float)
        matrix = matrix.reshape(len(matrix), -1)
        values = np.broadcast_to(values.ravel(), matrix.shape[1])
    except (TypeError, ValueError):
        raise PoquimError(
            "K must be a matrix with a column for each constraint, and phi must match."
        ) from None
    size, rank = len(analysis.parameters), analysis.rank
    if len(matrix) not in (size - rank, size):
        raise PoquimError(
            f"K has {len(matrix)} rows. It needs {size - rank}, for λ and the ratios γ, or {size} "
            "with the coefficients first."
        )
    if not (np.isfinite(matrix).all() and np.isfinite(values).all() and matrix.any(axis=0).all()):
        raise PoquimError("K and phi must be finite, and no column of K may be all zero.")
    out = []
    for column, value in zip(matrix.T, values, strict=True):
        program: Program = (0.0,)
        for i, weight in enumerate(column.tolist(), size - len(matrix)):
            if weight:
                program += ((i,), *(((rank,), "/") if i > rank else ()), weight, "*", "+")
        out.append(Equation(Quantity("K'θ", program), Quantity.of_number(float(value))))
    return out


def run_test(
    analysis: Analysis,
    text: str,
    equations: list[Equation],
    cov: str,
    statistic: str,
    alternative: str,
    plug_in_null: bool,
) -> TestResult:
    cov, statistic = choice("cov", cov, ESTIMATORS), choice("statistic", statistic, ("lr", "wald"))
    alternative = choice("alternative", alternative, ("two-sided", "greater", "less"))
    count, first = len(equations), equations[0]
    if count > 1 and alternative != "two-sided":
        raise PoquimError(f"A one-sided test takes one constraint, and '{text}' has {count}.")
    _check_independent(analysis.geometry, text, tuple(equations))
    degrees, p_value = np.inf, None
    one_on_components = count == 1 and analysis.geometry.on_components(first.difference)
    method = statistic if one_on_components else "wald"
    if method == "wald":
        value, estimate = _wald(analysis, text, equations, cov, plug_in_null)
        if statistic == "lr" and count == 1 and analysis.geometry.on_coefficients(first.difference):
            gradient = first.difference.gradient(analysis.parameters)
            degrees = float(analysis.satterthwaite(gradient[None, : analysis.rank])[0])
    elif plug_in_null:
        raise PoquimError('plug_in_null belongs to the Wald test. Add statistic="wald".')
    else:
        null, zero = _null(analysis, text, tuple(equations)), analysis.geometry.zero(first)
        estimate = first.difference.number(analysis.parameters)
        ratio = (
            zero_ratio(analysis, zero, cov, null)
            if zero
            else scaled_ratio(analysis, first, cov, null)
        )
        value, degrees = ratio.statistic, ratio.degrees
        if zero:
            side = "greater" if first.difference.number(analysis.geometry.generic) > 0 else "less"
            if alternative not in ("two-sided", side):
                raise PoquimError(
                    f"A variance cannot be negative, so '{text}' has only the alternative '{side}'."
                )
            count, alternative = len(zero.entries), side
            # Half of χ²(k) and half of χ²(k − 1), which for one effect is the halved tail.
            tails = special.chdtrc(count, value) + (count > 1 and special.chdtrc(count - 1, value))
            p_value = 1.0 if value == 0 else float(tails) / 2
    if np.isnan(value):
        warn(negative_variance(f"'{text}'"))
    if p_value is None and count > 1:
        p_value = float(special.chdtrc(count, value))
    elif p_value is None:
        root = np.copysign(np.sqrt(value), estimate)
        sided = {"greater": root, "less": -root, "two-sided": abs(root)}[alternative]
        p_value = upper_tail(sided, degrees) * (1 + (alternative == "two-sided"))
    return TestResult(
        text, float(value), count, p_value, method, cov, alternative, degrees, estimate
    )


@remembered
def _check_independent(geometry: Geometry, text: str, equations: tuple[Equation, ...]) -> None:
    jets = np.array([equation.gap(geometry.generic) for equation in equations])
    slopes = np.nan_to_num(jets[:, 1:])
    if len(equations) > 1:
        slopes = slopes / np.maximum(np.abs(slopes).max(axis=1, keepdims=True), 1e-300)
        slopes = slopes / np.maximum(np.abs(slopes).max(axis=0), 1e-300)
    if np.isfinite(jets).all() and np.linalg.matrix_rank(slopes) < len(equations):
        raise PoquimError(
            f"The constraints in '{text}' repeat or contradict each other, or say nothing."
        )


@remembered
def _remembered_null(analysis: Analysis, equations: tuple[Equation, ...]) -> Estimate:
    return null_fit(analysis, list(equations))


def _null(analysis: Analysis, text: str, equations: tuple[Equation, ...]) -> Estimate:
    try:
        null = _remembered_null(analysis, equations)
    except Unreachable:
        raise PoquimError(
            f"No variances satisfy '{text}' with a positive residual variance: it lies outside the "
            "parameter space."
        ) from None
    if not null.converged:
        warn(f"The fit under '{text}' did not converge, so this test is not reliable.")
    return null


def _wald(
    analysis: Analysis, text: str, equations: list[Equation], cov: str, plug_in_null: bool
) -> tuple[float, float]:
    """The statistic, and for one constraint its estimate."""
    at_estimate = at_null = _at_root(analysis, text, equations)
    if plug_in_null:
        imposed = [e for e in equations if not analysis.geometry.on_coefficients(e.difference)]
        if not imposed or not all(analysis.geometry.on_components(e.difference) for e in imposed):
            raise PoquimError(
                f"plug_in_null refits under the constraints on components alone, and '{text}' has "
                "none, or ties them to coefficients."
            )
        at_null = analysis.moved_to(_null(analysis, text, tuple(imposed)))
    values = np.array([e.difference.number(at_estimate.parameters) for e in equations])
    gradients = np.array([e.difference.gradient(at_null.parameters) for e in equations])
    if not (
        np.isfinite(values).all() and np.isfinite(gradients).all() and gradients.any(axis=1).all()
    ):
        raise PoquimError(
            f"The Wald test of '{text}' is undefined here: it has no finite, non-zero slope, as at "
            "a variance of zero under a root or a division. State it in variances, or test one "
            'constraint with statistic="lr".'
        )
    spread = at_null.spread(gradients, cov)
    unit = np.sqrt(np.abs(spread.diagonal())) + 1e-300
    roots, axes = np.linalg.eigh(spread / unit / unit[:, None])
    if roots[0] < 0 and cov == "poquim":
        statistic = np.nan
    elif roots[0] <= 1e-12:
        raise PoquimError(
            f"The {cov} covariance of '{text}' is singular: there are too few levels to test it."
        )
    else:
        statistic = float(((values / unit @ axes) ** 2 / roots).sum())
    return statistic, float(values[0]) if len(values) == 1 else np.nan


def _at_root(analysis: Analysis, text: str, equations: list[Equation]) -> Analysis:
    """As in the paper's section 7, a variance tested against zero may be estimated below it."""
    zeros = [zero for zero in map(analysis.geometry.zero, equations) if zero]
    if not zeros:
        return analysis
    if any(zero.term == 0 or len(zero.entries) > 1 for zero in zeros):
        raise PoquimError(
            f"'{text}' sets to zero the residual variance or that of a correlated effect, which "
            'the Wald test does not cover. Test a correlated effect alone, with statistic="lr".'
        )
    root = signed_root(analysis.estimate, [zero.component for zero in zeros])
    if not root.converged:
        raise PoquimError(
            f"The Wald test of '{text}' needs a root of the likelihood equations, and they have "
            'none at which V is positive definite. Use statistic="lr".'
        )
    return analysis.moved_to(root)
