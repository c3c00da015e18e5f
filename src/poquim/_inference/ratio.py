"""The scaled likelihood ratio, for one constraint on the components."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from poquim._arrays import Array
from poquim._covariance.robust import Robust
from poquim._errors import PoquimError
from poquim._estimation.ascent import Estimate
from poquim._estimation.maximise import Unreachable, maximise_subject_to
from poquim._inference.analysis import Analysis
from poquim._inference.geometry import Zero, remembered
from poquim._inference.quantity import Equation, Quantity


@dataclass(frozen=True, slots=True)
class Ratio:
    """Twice the drop in log-likelihood, and the `scale` and `degrees` that calibrate it.

    The scale is NaN where the paper's estimator gives a negative variance.
    """

    null: Estimate
    drop: float
    scale: float
    degrees: float

    @property
    def statistic(self) -> float:
        return self.drop * self.scale if self.drop or np.isnan(self.scale) else 0.0


def upper_tail(value: float, degrees: float) -> float:
    """The chance that Student's t, or for infinite degrees the normal, exceeds the value."""
    return float(special.ndtr(-value) if np.isinf(degrees) else special.stdtr(degrees, -value))


def critical_value(level: float, degrees: float) -> float:
    tail = (1 - level) / 2
    return -float(special.ndtri(tail) if np.isinf(degrees) else special.stdtrit(degrees, tail))


def null_fit(
    analysis: Analysis, equations: list[Equation], near: Estimate | None = None
) -> Estimate:
    """The maximum under the equations. Raises Unreachable if no variances meet them."""
    near = near or analysis.estimate
    # With many rows the likelihood is nearly quadratic, so a larger last gain can be predicted.
    tolerance = min(max(1e-13 * near.point.structure.rows**2, 1e-7), 3e-4)
    constraints = analysis.constraints(equations)
    zeros = [analysis.geometry.zero(equation) for equation in equations]
    confined = _projections(analysis, [zero for zero in zeros if zero and len(zero.entries) > 1])
    if not any(zero and zero.term == 0 for zero in zeros):
        null = maximise_subject_to(constraints, confined, near, tolerance)
        for component in _faces(analysis, equations):
            face = _fit_without(analysis, component)
            # A climb towards the face never quite arrives, so the face takes a near tie.
            if face.loglik > null.loglik - (0.0 if null.converged else 1e-3):
                null = face
        return null
    if not near.space.saturated:
        raise Unreachable
    # The floor stands in for a residual variance of zero.
    offset = constraints(np.eye(len(near.sigma))[0] * near.space.floor)[0]

    def floored(sigma: Array) -> tuple[Array, Array]:
        values, slopes = constraints(sigma)
        return values - offset, slopes

    return maximise_subject_to(floored, confined, near, tolerance)


def _projections(analysis: Analysis, zeros: list[Zero]) -> dict[int, Array]:
    """For each of their terms, the projection (k, k) onto the effects that the zeros leave."""
    design, out = analysis.design, dict[int, Array]()
    for zero in zeros:
        term = design.terms[zero.term - 1]
        left = out.get(zero.term, np.eye(term.width))
        gone = left @ term.transform[term.effects.index(design.components[zero.component].first)]
        out[zero.term] = left - np.outer(gone, gone) / (gone @ gone)
    return out


def _faces(analysis: Analysis, equations: list[Equation]) -> list[int]:
    """Variances that may well be zero, and whose being zero meets the equations.

    That is so of any correlation, whose slope is infinite there.
    """
    geometry, estimate = analysis.geometry, analysis.estimate
    uses = {i - geometry.rank for equation in equations for i in equation.difference.uses}
    components, out = analysis.design.components, []
    if all(components[j].is_variance for j in uses):
        return []
    for j in (j for j in sorted(uses) if j and components[j].is_variance):
        parameters, row = geometry.generic.copy(), analysis.to_components[j]
        parameters[geometry.rank :][geometry.entries(j)] = 0.0
        doubtful = (row @ estimate.sigma) ** 2 < 9 * row @ np.linalg.solve(estimate.curvature, row)
        if doubtful and all(equation.gap(parameters)[0] == 0 for equation in equations):
            out.append(j)
    return out


@remembered
def _fit_without(analysis: Analysis, component: int) -> Estimate:
    variance = Quantity("", ((analysis.rank + component,),))
    return null_fit(analysis, [Equation(variance, Quantity.of_number(0.0))])


def _drop(analysis: Analysis, null: Estimate) -> float:
    drop = 2 * (analysis.estimate.loglik - null.loglik)
    return drop if drop > 1e-12 * analysis.point.structure.rows else 0.0


def _scale(gaussian: float, other: float, cov: str) -> float:
    if other < 0 and cov == "poquim":
        return np.nan
    return gaussian / other if other > 0 else np.inf


def scaled_ratio(analysis: Analysis, equation: Equation, cov: str, null: Estimate) -> Ratio:
    direction = equation.gap(analysis.with_sigma(null.sigma))[1 + analysis.rank :]
    if not (np.isfinite(direction).all() and direction.any()):
        # A root of a zero variance has no slope there, so take it from just inside.
        inside = null.sigma + 1e-6 * null.sigma[0] * null.space.layout.is_variance
        direction = equation.gap(analysis.with_sigma(inside))[1 + analysis.rank :]
    direction = direction @ analysis.to_components
    direction /= np.abs(direction).max() or 1.0
    estimator = analysis.covariance(cov)
    scale = _scale(
        direction @ estimator.inverse @ direction, direction @ estimator.components @ direction, cov
    )
    return Ratio(null, _drop(analysis, null), scale, estimator.degrees(direction))


def zero_ratio(analysis: Analysis, zero: Zero, cov: str, null: Estimate) -> Ratio:
    """Both covariances are taken at the null fit, where the effect has no cumulants either.

    If covariances vanish with the variance, the scale is the mean over all those constraints.
    """
    if zero.term == 0:
        raise PoquimError("The residual variance cannot be tested against zero.")
    estimator = (
        Robust(null.point, _projections(analysis, [zero]))
        if cov == "robust"
        else analysis.moved_to(null).covariance(cov)
    )
    rows = analysis.to_components[zero.entries]
    rows = np.linalg.qr(rows.T)[0].T
    inflation = np.linalg.solve(
        rows @ estimator.inverse @ rows.T, rows @ estimator.components @ rows.T
    )
    return Ratio(null, _drop(analysis, null), _scale(len(rows), inflation.trace(), cov), np.inf)
