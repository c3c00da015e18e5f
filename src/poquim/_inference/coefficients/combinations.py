"""One rule for every combination Lβ, in the solver's units. See "Tests of coefficients"."""

from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import eigen
from poquim._common.memo import lazy
from poquim._covariance.protocol import Estimator, Inflation
from poquim._estimation.observed import observed_root
from poquim._likelihood import Evaluation, Space

LEAST_DEGREES = 1.0
# Satterthwaite's degrees of freedom that agree to this share are one figure, as in balanced data.
ALIKE = 1e-6
# An eigenvalue of L's covariance below this share of the largest has lost its digits.
LOST = 1e-10


@dataclass(frozen=True, slots=True)
class Errors:
    """Standard errors (..., n) with their degrees of freedom, and the inflation that they hold."""

    se: Array
    degrees: Array
    inflation: Inflation


class Combinations:
    """The standard errors and F tests of combinations Lβ̂, at a point and under an estimator."""

    def __init__(self, point: Evaluation, space: Space, estimator: Estimator) -> None:
        self.point, self.space, self.estimator = point, space, estimator

    @lazy
    def _noise(self) -> Array:
        """The change (..., p, p, J) in A with one standard error of σ̂ along each of its axes."""
        root = observed_root(self.point, self.space)
        out: Array = self.point.working.beta_information_slopes @ root[..., None, :, :]
        return out

    def _satterthwaite(self, rows: Array) -> tuple[Array, Array]:
        """The model's variance (..., n) of each combination in `rows` (n, p), and its 1/ν_S."""
        variances, noise = np.vecdot(rows @ self.point.beta_covariance, rows), 0.0
        if not self.estimator.has_degrees:
            return variances, np.zeros_like(variances)
        pulled = rows @ self.point.working.beta_covariance
        for j in range(self.point.layout.size):
            noise = noise + np.vecdot(pulled @ self._noise[..., j], pulled) ** 2
        inverse = noise / np.maximum(2 * np.vecdot(pulled, rows) ** 2, 1e-300)
        return variances, np.minimum(inverse, 1 / LEAST_DEGREES)

    def errors(self, rows: Array) -> Errors:
        """The standard errors (..., n) of the combinations `rows` (n, p), for a batch too.

        They are NaN where separation leaves no estimate.
        """
        variances, inverse = self._satterthwaite(rows)
        inflation = self.estimator.inflation(rows, joint=False)
        se = np.sqrt(variances * inflation.factor)
        degrees = _degrees(inverse, inflation)
        if separation := self.point.likelihood.separation:
            lost = separation.is_undetermined(rows)
            se[lost] = degrees[lost] = np.nan
        return Errors(se, degrees, inflation)

    def joint_errors(self, rows: Array, of_sigma: Array) -> Errors:
        """The standard errors (n,) of sums of combinations of β̂ and of σ̂, (n, p) and (n, J).

        Each kind of parameter brings its degrees of freedom, for its share of the variance.
        """
        fixed, estimator = self.errors(rows), self.estimator
        own = np.maximum(np.vecdot(of_sigma @ estimator.components, of_sigma), 0.0)
        # The covariance is scaled as the coefficients' error is, which keeps the sum positive.
        floored = np.sqrt(np.vecdot(rows @ estimator.coefficients, rows)) + 1e-300
        cross = np.vecdot(rows @ estimator.cross, of_sigma) * fixed.se / floored
        share = own / (own + fixed.se**2 + 1e-300)
        with np.errstate(divide="ignore"):
            inverse = share / estimator.calibration(of_sigma).degrees + (1 - share) / fixed.degrees
            se = np.sqrt(np.maximum(fixed.se**2 + own + 2 * cross, 0.0))
            return Errors(se, 1 / inverse, fixed.inflation)

    def f_test(self, rows: Array, gaps: Array) -> tuple[float, float]:
        """F and its denominator's degrees of freedom, for the hypothesis Lβ = b.

        L has independent `rows` (q, p), and `gaps` (q,) is Lβ̂ − b. Both results are NaN if
        separation leaves Lβ no estimate.
        """
        if self.point.likelihood.separation.is_undetermined(rows).any():
            return np.nan, np.nan
        variances, axes = eigen(rows @ self.point.beta_covariance @ rows.T)
        if variances[0] < LOST * variances[-1]:
            # The rows are on very different scales, so take an orthonormal basis of them.
            basis, triangle = np.linalg.qr(rows.T)
            rows, gaps = basis.T, np.linalg.solve(triangle.T, gaps)
            variances, axes = eigen(rows @ self.point.beta_covariance @ rows.T)
        inflation = self.estimator.inflation(rows, joint=True)
        statistic = np.mean((gaps @ axes) ** 2 / variances) / inflation.factor
        inverse = _fai_cornelius(self._satterthwaite(axes.T @ rows)[1])
        return float(statistic), float(_degrees(inverse, inflation))


def _fai_cornelius(inverses: Array) -> Array:
    """1/ν of an F test, from the 1/ν (q,) of its independent t², as in lmerTest.

    The F is given the mean of those t².
    """
    if np.ptp(inverses) <= ALIKE * inverses.max():
        return np.asarray(inverses.mean())
    # With 2 or fewer, a t² has no mean to match.
    if inverses.max() >= 0.5:
        return np.asarray(max(0.5, inverses.min()))
    return np.asarray((1 - 1 / np.mean(1 / (1 - 2 * inverses))) / 2)


def _degrees(inverse: Array, inflation: Inflation) -> Array:
    """The degrees of freedom ν of an inflated variance, from the model's 1/ν_S and the clusters'.

    Each of the two counts for its share of the variance.
    """
    share = 1 / inflation.factor
    with np.errstate(divide="ignore"):
        out: Array = 1 / (share * inverse + (1 - share) / inflation.degrees)
    return out
