"""The beta family: proportions whose variance is μ(1 − μ) / (1 + shape)."""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from poquim._common.arrays import Array
from poquim._common.memo import lazy
from poquim._design.model import Response
from poquim._design.residuals.protocol import LatentVariance
from poquim._likelihood.families.checks import refuse_rows
from poquim._likelihood.families.link import CLOGLOG, LOGIT, PROBIT, ChanceLink
from poquim._likelihood.families.protocol import Family, Kernel, Observed

# Each of the law's two parameters is kept above this, so that no polygamma function overflows.
LEAST = 1e-80


class Beta(Family):
    """Proportions strictly between 0 and 1."""

    name, title, link_choices = "beta", "beta", (LOGIT, PROBIT, CLOGLOG)
    ratio_names: ClassVar[dict[str, str]] = {LOGIT.name: "odds ratio"}
    has_shape, is_discrete = True, False

    link: ChanceLink

    def observed(self, response: Response, repeats: Array | None) -> Observed:
        y, need = response.values, 'family="beta" needs proportions strictly between 0 and 1'
        refuse_rows(response, (y < 0) | (y > 1), need, "Divide a percentage by 100.")
        refuse_rows(
            response,
            (y == 0) | (y == 1),
            need,
            f"There are {np.count_nonzero(y == 0):,} zero(s) and {np.count_nonzero(y == 1):,} "
            'one(s). If they are successes out of trials, use family="binomial" with '
            "cbind(successes, failures).",
        )
        return Observed(y, repeats=repeats)

    def kernel(self, y: Array, eta: Array, dispersion: float) -> Kernel:
        return _Kernel(y, eta, dispersion, self.link)

    def normaliser(self, y: Array, dispersion: float) -> tuple[Array, Array]:
        shape = 1 / dispersion
        return special.gammaln(shape), -shape * shape * special.digamma(shape)

    def constant(self, observed: Observed) -> Array:
        return np.asarray(-np.log(observed.y) - np.log1p(-observed.y))

    def start(self, observed: Observed) -> Array:
        # The link of a value next to 0 or 1 would pull far harder than its density does.
        return self.link.curve.forward(0.9 * observed.y + 0.1 * observed.y.mean())

    @property
    def latent(self) -> LatentVariance:
        def at(eta: Array, dispersion: Array) -> Array:
            success, failure = self.link.tails(eta)
            return np.asarray(-dispersion / (1 + dispersion) / (success.first * failure.first))

        return LatentVariance(at, uses_mean=True)

    def law(self, mean: Array, trials: Array | float, dispersion: float) -> Any:
        from scipy import stats  # Slow to import, and needed only by plots.

        return stats.beta(mean / dispersion + LEAST, (1 - mean) / dispersion + LEAST)

    def notes(self, response: Response) -> list[str]:
        return [
            "Given the effects, a row with the mean m has the variance m (1 - m) / (1 + shape)."
        ]


class _Kernel(Kernel):
    """a log y + b log(1 − y) − log Γ(a) − log Γ(b), where a = kμ and b = k − a for the shape k.

    Its derivatives are taken in a, and then chained with those of a in η.
    """

    def __init__(self, y: Array, eta: Array, dispersion: float, link: ChanceLink) -> None:
        self.shape, (self.success, failure) = 1 / dispersion, link.tails(eta)
        self.a, self.b = (self.shape * np.exp(each.log) + LEAST for each in (self.success, failure))
        self.logs = np.log(y), np.log1p(-y)

    @lazy
    def _in_parameters(self) -> tuple[Array, Array]:
        """The value's derivatives in a and in b, each with the other held."""
        return self.logs[0] - special.digamma(self.a), self.logs[1] - special.digamma(self.b)

    @lazy
    def _in_a(self) -> Array:
        """The value's derivative in a, at a fixed shape."""
        return np.asarray(self._in_parameters[0] - self._in_parameters[1])

    @lazy
    def _trigammas(self) -> tuple[Array, Array]:
        """The trigamma function of a and of b."""
        return special.zeta(2, self.a), special.zeta(2, self.b)

    @lazy
    def _tetragammas(self) -> tuple[Array, Array]:
        """The derivative of the trigamma function, at a and at b."""
        return -2 * special.zeta(3, self.a), -2 * special.zeta(3, self.b)

    @lazy
    def _in_eta(self) -> tuple[Array, Array, Array]:
        """The first three derivatives of a in η."""
        a, first, (second, third) = self.a, self.success.first, self.success.higher
        return a * first, a * (second + first**2), a * (third + 3 * first * second + first**3)

    def value(self) -> Array:
        gammas = special.gammaln(self.a) + special.gammaln(self.b)
        return np.asarray(self.a * self.logs[0] + self.b * self.logs[1] - gammas)

    def slope(self) -> Array:
        return np.asarray(self._in_a * self.a * self.success.first)

    def curvature(self) -> Array:
        return np.asarray(self.expected_curvature() - self._in_a * self._in_eta[1])

    def curvature_slope(self) -> Array:
        (first, second, third), (of_a, of_b) = self._in_eta, self._tetragammas
        bending = (of_a - of_b) * first**3 + 3 * np.add(*self._trigammas) * first * second
        return np.asarray(bending - self._in_a * third)

    def expected_curvature(self) -> Array:
        return np.asarray(np.add(*self._trigammas) * self._in_eta[0] ** 2)

    def value_in_dispersion(self) -> Array:
        of_a, of_b = self._in_parameters
        return np.asarray(-self.shape * (self.a * of_a + self.b * of_b))

    def slopes_in_dispersion(self) -> tuple[Array, Array]:
        # The slope in log k comes first. It scales a, b and each derivative of a alike.
        (first, second, _), a, b = self._in_eta, self.a, self.b
        in_a = self._in_a - a * self._trigammas[0] + b * self._trigammas[1]
        growth = (a * self._tetragammas[0] + b * self._tetragammas[1]) * first**2
        curvature = 2 * self.expected_curvature() + growth - in_a * second
        return -self.shape * in_a * first, -self.shape * curvature
