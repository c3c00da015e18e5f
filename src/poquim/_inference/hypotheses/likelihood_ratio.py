"""The scaled likelihood ratio. See "The likelihood ratio" on the method page."""

from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._covariance.protocol import Estimator
from poquim._estimation.estimate import Estimate
from poquim._inference.analysis import Analysis
from poquim._inference.distributions import boundary_tail, upper_tail
from poquim._inference.hypotheses.null_fit import projections
from poquim._quantities.catalogue import Zero
from poquim._quantities.quantity import Equation

# A drop in log-likelihood below this much a row is rounding.
ROUNDING = 1e-12
# A root of a zero variance has no slope, so it is taken at this share of the residual variance.
JUST_INSIDE = 1e-6


@dataclass(frozen=True, slots=True)
class Ratio:
    """A `statistic` on the χ² scale, whose root is referred to t after an `allowance` for skew."""

    statistic: float
    degrees: float = np.inf
    allowance: float = 0.0

    @property
    def root(self) -> float:
        """The statistic's root, moved towards zero by the allowance but not past it."""
        return float(np.maximum(np.sqrt(self.statistic) - self.allowance, 0.0))


def _scaled(analysis: Analysis, null: Estimate, inflation: float, cov: str) -> float:
    """Twice the drop in log-likelihood to the `null` fit, over the `inflation` of its variance.

    It is NaN if the estimator has made that variance negative.
    """
    if inflation < 0 and analysis.covariance(cov).can_be_negative:
        return np.nan
    drop = 2 * (analysis.estimate.loglik - null.loglik)
    return drop / max(inflation, 1e-300) if drop > ROUNDING * analysis.point.structure.rows else 0.0


def scaled_ratio(analysis: Analysis, equation: Equation, cov: str, null: Estimate) -> Ratio:
    """The scaled ratio for one equation, from the fit under it.

    The scale, the degrees of freedom and the skew are along its gradient at that `null` fit.
    """
    slopes = equation.gap(analysis.with_sigma(null.sigma))[1 + analysis.rank :]
    if not (np.isfinite(slopes).all() and slopes.any()):
        least = JUST_INSIDE * null.space.row_variance(null.sigma)
        inside = null.sigma + least * analysis.design.layout.is_variance
        slopes = equation.gap(analysis.with_sigma(inside))[1 + analysis.rank :]
    direction, estimator = slopes @ analysis.to_components, analysis.covariance(cov)
    direction /= np.abs(direction).max() or 1.0
    gaussian = direction @ analysis.point.inverse_information @ direction
    inflation = direction @ estimator.components @ direction / gaussian if gaussian else 1.0
    known = estimator.calibration(direction[None])
    degrees, skew = known.degrees.item(), known.skew.item()
    # A skewed estimate falls short together with its variance.
    short = skew * (direction @ (analysis.point.sigma - null.sigma)) < 0
    return Ratio(_scaled(analysis, null, inflation, cov), degrees, abs(skew) * short)


def mean_inflation(estimator: Estimator, rows: Array) -> float:
    """The estimator's variances over the model's, averaged over the constraints `rows` (r, J)."""
    rows = np.linalg.qr(rows.T)[0].T
    gaussian, own = (
        rows @ each @ rows.T for each in (estimator.point.inverse_information, estimator.components)
    )
    return float(np.linalg.solve(gaussian, own).trace()) / len(rows)


def joint_ratio(analysis: Analysis, rows: Array, cov: str, null: Estimate) -> Ratio:
    """The scaled ratio for several linear constraints `rows` (r, J), from the fit under them.

    It has their averaged scale, and the degrees of freedom of the combination of them along which
    the estimate departs most. Neither depends on how the constraints are written.
    """
    estimator = analysis.covariance(cov)
    inflation = mean_inflation(estimator, rows)
    rows = np.linalg.qr(rows.T)[0].T
    spread = rows @ analysis.point.inverse_information @ rows.T
    departure = np.linalg.solve(spread, rows @ analysis.point.sigma) @ rows
    degrees = estimator.calibration(departure[None]).degrees.item() if departure.any() else np.inf
    return Ratio(_scaled(analysis, null, inflation, cov), degrees)


def zero_test(
    analysis: Analysis, equation: Equation, zero: Zero, cov: str, null: Estimate
) -> tuple[Ratio, float]:
    """The scaled ratio for a variance of zero, and its one-sided p-value.

    The reference is a mixture of χ² laws, with its scale averaged over the variance and the
    covariances that vanish with it. Under an estimator that calibrates this test, the test of the
    one constraint takes its place, and where covariances vanish too, both must reject.
    """
    if not null.space.may_vanish(zero.term):
        raise PoquimError("The residual variance cannot be tested against zero.")
    rows = analysis.to_components[zero.entries]
    estimator = analysis.covariance(cov).for_zero(null.point, projections(analysis, [zero]))
    mixture = Ratio(_scaled(analysis, null, mean_inflation(estimator, rows), cov))
    tail = boundary_tail(mixture.statistic, len(rows), 1)
    if not estimator.calibrates_zero or not mixture.statistic:
        return mixture, tail
    ratio = scaled_ratio(analysis, equation, cov, null)
    own = float(upper_tail(ratio.root, ratio.degrees))
    return (mixture, max(tail, own)) if len(rows) > 1 else (ratio, own)
