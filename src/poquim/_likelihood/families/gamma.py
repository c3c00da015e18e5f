"""The gamma family: positive measurements whose variance is φμ²."""

from typing import Any, ClassVar

import numpy as np

from poquim._common.arrays import Array
from poquim._design.model import Response
from poquim._design.residuals.protocol import LatentVariance
from poquim._likelihood.families.checks import refuse_rows
from poquim._likelihood.families.link import LOG
from poquim._likelihood.families.protocol import Family, Kernel, Observed
from poquim._likelihood.families.series import stirling_error
from poquim._likelihood.families.tails import bounded_exp


class Gamma(Family):
    """Positive measurements, with the log link."""

    name, title, link_choices = "gamma", "gamma", (LOG,)
    ratio_names: ClassVar[dict[str, str]] = {LOG.name: "mean ratio"}
    has_shape, is_discrete = True, False

    def observed(self, response: Response, repeats: Array | None) -> Observed:
        refuse_rows(
            response,
            response.values <= 0,
            'family="gamma" needs a positive response',
            'If there are true zeros, fit whether it is positive with family="binomial", and its '
            "size on the other rows.",
        )
        outside = np.abs(np.log10(response.values)) > 60
        refuse_rows(response, outside, "A response must lie within 1e±60", "Change its units.")
        return Observed(response.values, repeats=repeats)

    def kernel(self, y: Array, eta: Array, dispersion: float) -> Kernel:
        return _Kernel(y, eta, dispersion)

    def normaliser(self, y: Array, dispersion: float) -> tuple[Array, Array]:
        error, slope = stirling_error(dispersion)
        return -np.log(2 * np.pi * dispersion) / 2 - error, -0.5 / dispersion - slope

    def constant(self, observed: Observed) -> Array:
        return np.asarray(-np.log(observed.y))

    def start(self, observed: Observed) -> Array:
        # The log of a tiny value would pull far harder than its density does.
        return np.asarray(np.log(observed.y + np.median(observed.y) / 10))

    @property
    def latent(self) -> LatentVariance:
        return LatentVariance(lambda _, phi: np.log1p(phi), uses_mean=False)

    def law(self, mean: Array, trials: Array | float, dispersion: float) -> Any:
        from scipy import stats  # Slow to import, and needed only by plots.

        return stats.gamma(1 / dispersion, scale=mean * dispersion)

    def notes(self, response: Response) -> list[str]:
        return ["Given the effects, a row's coefficient of variation is 1 / sqrt(shape)."]


class _Kernel(Kernel):
    """(log ρ + 1 − ρ) / φ, where the `ratio` ρ is y / μ."""

    def __init__(self, y: Array, eta: Array, dispersion: float) -> None:
        self.logs, self.shape = np.log(y) - eta, 1 / dispersion
        self.ratio = bounded_exp(self.logs)

    def value(self) -> Array:
        return np.asarray(self.shape * (self.logs - (self.ratio - 1)))

    def slope(self) -> Array:
        return np.asarray(self.shape * (self.ratio - 1))

    def curvature(self) -> Array:
        return self.shape * self.ratio

    def curvature_slope(self) -> Array:
        return -self.curvature()

    def expected_curvature(self) -> Array:
        return np.full(self.ratio.shape, self.shape)

    def value_in_dispersion(self) -> Array:
        return -self.shape * self.value()

    def slopes_in_dispersion(self) -> tuple[Array, Array]:
        return -self.shape * self.slope(), -self.shape * self.curvature()
