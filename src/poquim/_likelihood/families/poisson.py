"""The Poisson family: counts whose variance is their mean."""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from poquim._common.arrays import Array
from poquim._design.model import Response
from poquim._design.residuals.protocol import LatentVariance
from poquim._likelihood.families.checks import checked_counts
from poquim._likelihood.families.link import LOG
from poquim._likelihood.families.protocol import Family, Kernel, Observed
from poquim._likelihood.families.tails import bounded_exp


class Poisson(Family):
    """Counts, with the log link."""

    name, title, link_choices = "poisson", "Poisson", (LOG,)
    ratio_names: ClassVar[dict[str, str]] = {LOG.name: "rate ratio"}
    if_overdispersed: ClassVar[str | None] = 'Try family="negative_binomial".'

    def observed(self, response: Response, repeats: Array | None) -> Observed:
        return Observed(checked_counts(response, self.name), repeats=repeats)

    def kernel(self, y: Array, eta: Array, dispersion: float) -> Kernel:
        return _Kernel(y, eta)

    def constant(self, observed: Observed) -> Array:
        return np.asarray(-special.gammaln(observed.y + 1))

    def start(self, observed: Observed) -> Array:
        return np.asarray(np.log(observed.y + min(observed.y.mean(), 0.5)))

    def edges(self, y: Array) -> Array:
        return np.asarray(-1.0 * (y == 0))

    @property
    def latent(self) -> LatentVariance:
        return LatentVariance(lambda eta, _: np.log1p(bounded_exp(-eta)), uses_mean=True)

    def law(self, mean: Array, trials: Array | float, dispersion: float) -> Any:
        from scipy import stats  # Slow to import, and needed only by plots.

        return stats.poisson(mean)


class _Kernel(Kernel):
    """yη − μ."""

    def __init__(self, y: Array, eta: Array) -> None:
        self.y, self.eta, self.mean = y, eta, bounded_exp(eta)

    def value(self) -> Array:
        return np.asarray(self.y * self.eta - self.mean)

    def slope(self) -> Array:
        return np.asarray(self.y - self.mean)

    def curvature(self) -> Array:
        return self.mean

    def curvature_slope(self) -> Array:
        return self.mean
