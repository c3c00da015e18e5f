"""The negative binomial family: counts whose variance is μ + φμ²."""

from typing import Any

import numpy as np

from poquim._common.arrays import Array
from poquim._design.model import Response
from poquim._design.residuals.protocol import LatentVariance
from poquim._likelihood.families.poisson import Poisson
from poquim._likelihood.families.protocol import Kernel
from poquim._likelihood.families.series import log_ratio, log_ratio_slope, stirling_error
from poquim._likelihood.families.tails import LARGEST, bounded_exp

# SciPy's law needs a finite shape, and one this large is the Poisson's to many digits.
MOST_SHAPE = 1e10


class NegativeBinomial(Poisson):
    """Counts, with the log link. Every formula holds at φ = 0, where it is the Poisson's."""

    name, title = "negative_binomial", "negative binomial"
    has_shape, without_dispersion, if_overdispersed = True, Poisson.name, None

    def kernel(self, y: Array, eta: Array, dispersion: float) -> Kernel:
        return _Kernel(y, eta, dispersion)

    def normaliser(self, y: Array, dispersion: float) -> tuple[Array, Array]:
        """log Γ(y + 1/φ) − log Γ(1/φ) + y log φ, (N,), and its derivative in φ."""
        if (most := int(y.max())) < len(y) // 2:
            # Counts repeat, so each is worked out once.
            value, slope = self.normaliser(np.arange(most + 1.0), dispersion)
            return value.take(places := y.astype(np.intp)), slope.take(places)
        x = y * dispersion
        above, above_slope = stirling_error(dispersion / (1 + x))
        below, below_slope = stirling_error(dispersion)
        value = (y - 0.5) * np.log1p(x) + y * (log_ratio(x) - 1) + above - below
        slope = (y - 0.5) * y / (1 + x) + y * y * log_ratio_slope(x)
        return value, slope + above_slope / (1 + x) ** 2 - below_slope

    def noise_slope(self, eta: Array, dispersion: float) -> Array:
        return np.asarray(1 / (bounded_exp(-eta) + dispersion + 1e-60))

    @property
    def latent(self) -> LatentVariance:
        return LatentVariance(lambda eta, phi: np.log1p(bounded_exp(-eta) + phi), uses_mean=True)

    def law(self, mean: Array, trials: Array | float, dispersion: float) -> Any:
        from scipy import stats  # Slow to import, and needed only by plots.

        shape = 1 / max(dispersion, 1 / MOST_SHAPE)
        return stats.nbinom(shape, shape / (shape + mean))

    def notes(self, response: Response) -> list[str]:
        return ["Given the effects, a count with the mean m has the variance m + m^2 / shape."]


class _Kernel(Kernel):
    """yη − (y + 1/φ) log(1 + φμ). `excess` is φμ, and `damped` is μ / (1 + φμ)."""

    def __init__(self, y: Array, eta: Array, dispersion: float) -> None:
        self.y, self.eta, self.dispersion, self.mean = y, eta, dispersion, bounded_exp(eta)
        self.excess = dispersion * self.mean
        self.damped = self.mean / (1 + self.excess)

    def value(self) -> Array:
        both = (self.y * self.excess + self.mean) * log_ratio(self.excess)
        # Where the mean has stopped growing, the kernel goes on along its tangent.
        capped = np.minimum(self.eta, LARGEST)
        return np.asarray(self.y * capped - both + self.slope() * (self.eta - capped))

    def slope(self) -> Array:
        return np.asarray((self.y - self.mean) / (1 + self.excess))

    def curvature(self) -> Array:
        return np.asarray(self.damped * (1 + self.dispersion * self.y) / (1 + self.excess))

    def curvature_slope(self) -> Array:
        return np.asarray(self.curvature() * (1 - self.excess) / (1 + self.excess))

    def expected_curvature(self) -> Array:
        return np.asarray(self.damped)

    def value_in_dispersion(self) -> Array:
        return np.asarray(-self.y * self.damped - self.mean**2 * log_ratio_slope(self.excess))

    def slopes_in_dispersion(self) -> tuple[Array, Array]:
        relative = self.y / (1 + self.dispersion * self.y) - 2 * self.damped
        return -self.slope() * self.damped, self.curvature() * relative
