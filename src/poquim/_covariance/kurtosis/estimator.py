"""The covariance from each term's cumulants, put into (A) of the method page."""

from collections.abc import Mapping

import numpy as np

from poquim._common.arrays import CHUNK, Array, slices
from poquim._common.linear import outer, pseudo_inverse
from poquim._common.memo import lazy
from poquim._common.phrases import listing
from poquim._covariance.few_levels import kurtosis_cautions
from poquim._covariance.kurtosis.cumulants import Cumulants, cumulants_at
from poquim._covariance.protocol import Calibration, Estimator, Parts, sandwich
from poquim._design.design import Design
from poquim._likelihood import Evaluation

LEAST_DEGREES = 4.0


class Kurtosis(Estimator):
    """One law for each term's effects. The `cumulants` are those at the point, unless given."""

    name, label = "kurtosis", "kurtosis"
    description = (
        "do not assume normality: they use the quasi-information of Jiang (2005, Annals of "
        "Statistics), with each term's kurtosis estimated from decorrelated residuals"
    )

    def __init__(self, point: Evaluation, cumulants: Cumulants | None = None) -> None:
        super().__init__(point)
        self.cumulants = cumulants or cumulants_at(point)

    @lazy
    def parts(self) -> Parts:
        excess = self.cumulants.excess_information(self.cumulants.fourth)
        return Parts(excess, self.point.information)

    @lazy
    def components(self) -> Array:
        return sandwich(self.point.inverse_information, self.parts.observed + self.parts.estimated)

    @lazy
    def cross(self) -> Array:
        point, meat = self.point, self.parts.observed + self.parts.estimated
        scores = np.zeros((point.structure.rank, point.layout.size))
        for t, term in self.cumulants.terms.items():
            fixed = self.cumulants.by_unit.x_scores(t)
            for part in slices(fixed.shape[-1], CHUNK):
                weighted = self.cumulants.third[t] @ term.slopes[:, :, part]
                scores += np.tensordot(fixed[..., part], weighted, ((1, 2), (1, 2)))
        # The joint matrix is positive semi-definite while no canonical correlation passes 1.
        inverse = pseudo_inverse(meat)
        squared = np.linalg.eigvals(inverse @ scores.T @ self.coefficients @ scores).real.max()
        inside = scores @ inverse @ meat / np.sqrt(max(squared, 1.0))
        out: Array = self.coefficients @ inside @ point.inverse_information
        return out

    def calibration(self, directions: Array) -> Calibration:
        """ν (..., n), the smaller of a normal-theory and an empirical estimate, and no skew.

        See "Degrees of freedom and skew".
        """
        weights, terms = directions @ self.point.inverse_information, self.cumulants.terms
        if not terms:
            return super().calibration(directions)
        sums = {t: term.weighted(outer(weights, weights)) for t, term in terms.items()}
        omegas = self.cumulants.unmixed(sums.values())
        normal = 24 * sum(np.vecdot(sums[t], omegas[t]) for t in terms)
        spread = sum(np.vecdot(omegas[t] @ terms[t].hermite_spread, omegas[t]) for t in terms)
        with np.errstate(divide="ignore", invalid="ignore"):
            gaussian = 2 * np.vecdot(directions, weights) ** 2 / normal
            own = 2 * np.vecdot(directions @ self.components, directions) ** 2 / np.abs(spread)
        degrees = np.fmax(LEAST_DEGREES, np.fmin(gaussian, own))
        return Calibration(degrees, np.zeros_like(degrees))

    def for_zero(self, null: Evaluation, confined: Mapping[int, Array]) -> Estimator:
        """The estimator at the null fit, where the tested effect has no cumulants either."""
        return Kurtosis(null, Cumulants(null.working, confined))

    def cautions(self, design: Design) -> list[str]:
        """The cautions for few levels, with each level weighted by the fourth power of its H_l.

        That is its own part of M, and so its share of the estimate of the kurtosis.
        """

        def weights_of(t: int) -> Array:
            precision, _ = self.cumulants.by_unit.precision_slopes[t]
            return np.asarray((precision**2).sum(axis=0) ** 2)

        return kurtosis_cautions(design, self.name, weights_of)

    def notes(self, design: Design) -> list[str]:
        out = []
        if kinships := [term.group for term in design.terms if term.kinship]:
            out.append(f"The kinship effects of {listing(kinships)} are taken to be normal.")
        return out + design.residual.normality_notes


class WithoutClusters(Kurtosis):
    """What cov="robust" means where a design has no independent clusters.

    It has the kurtosis estimator's covariance, and tests a zero variance as the robust one does.
    """

    name, label = "robust", "robust"
    calibrates_zero = True

    def for_zero(self, null: Evaluation, confined: Mapping[int, Array]) -> Estimator:
        return self

    def notes(self, design: Design) -> list[str]:
        return [
            'This design has no independent clusters, so cov="robust" means cov="kurtosis": each '
            "term's independent effects are taken to share one law, which need not be normal.",
            *super().notes(design),
        ]
