"""The binomial family: successes out of one trial, or of several."""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from poquim._common.arrays import Array
from poquim._design.model import Response
from poquim._design.residuals.of_family import is_whole
from poquim._design.residuals.protocol import LatentVariance
from poquim._likelihood.families.checks import refuse_rows
from poquim._likelihood.families.link import CLOGLOG, LOGIT, PROBIT, ChanceLink
from poquim._likelihood.families.protocol import Family, Kernel, Observed
from poquim._likelihood.families.tails import LARGEST, bounded_exp

# A proportion that was written to six places is taken as the nearest that its trials allow.
ROUNDED = 1e-6


class Binomial(Family):
    """Shares of successes. The kernel is that of one trial."""

    name, title, link_choices = "binomial", "binomial", (LOGIT, PROBIT, CLOGLOG)
    ratio_names: ClassVar[dict[str, str]] = {LOGIT.name: "odds ratio", CLOGLOG.name: "hazard ratio"}
    has_trials = True
    if_overdispersed = "Try adding a column that numbers the rows, and a term (1 | row) for it."

    link: ChanceLink

    def observed(self, response: Response, repeats: Array | None) -> Observed:
        y, need = response.values, 'family="binomial" needs 0 and 1, or proportions of known trials'
        if response.trials is not None:
            return Observed(y, response.trials, repeats)
        if (outside := (y < 0) | (y > 1)).any():
            advice = "For counts of successes, write cbind(successes, failures) as the response."
            if repeats is not None:
                advice += " Or, if the weights are the trials, divide the response by them."
            if len(values := np.unique(y)) == 2:
                advice = f"If {values[1]:g} codes a success, write factor({response.name})."
            refuse_rows(response, outside, need, advice)
        if not (fractional := (y != 0) & (y != 1)).any():
            return Observed(y, repeats=repeats)
        if repeats is None:
            refuse_rows(
                response,
                fractional,
                need,
                "Give each row's trials as weights, or give two columns: cbind(successes, "
                'failures). For proportions that are not out of trials, use family="beta".',
            )
        assert repeats is not None
        refuse_rows(
            response,
            ~is_whole(y * repeats, ROUNDED * repeats),
            "A proportion times its trials, the weights, must be a whole number of successes",
            "If it was rounded, write cbind(successes, failures). For proportions that are not out "
            'of trials, use family="beta".',
        )
        return Observed(np.rint(y * repeats) / repeats, repeats)

    def kernel(self, y: Array, eta: Array, dispersion: float) -> Kernel:
        return _LogitKernel(y, eta) if self.link == LOGIT else _Kernel(y, eta, self.link)

    def constant(self, observed: Observed) -> Array:
        if (n := observed.trials) is None:
            return np.zeros(len(observed.y))
        successes = np.rint(n * observed.y)
        return np.asarray(-np.log1p(n) - special.betaln(successes + 1, n - successes + 1))

    def start(self, observed: Observed) -> Array:
        n = 1.0 if observed.trials is None else observed.trials
        return self.link.curve.forward((n * observed.y + 2 * observed.y.mean()) / (n + 2))

    def edges(self, y: Array) -> Array:
        return np.asarray(1.0 * (y == 1) - (y == 0))

    @property
    def latent(self) -> LatentVariance:
        return LatentVariance(lambda eta, _: 0 * eta + self.link.variance, uses_mean=False)

    def law(self, mean: Array, trials: Array | float, dispersion: float) -> Any:
        from scipy import stats  # Slow to import, and needed only by plots.

        return stats.binom(np.rint(trials).astype(int), mean)

    def notes(self, response: Response) -> list[str]:
        if response.success is None:
            return []
        return [f"A success is a row in which {response.name} is '{response.success}'."]


class _Kernel(Kernel):
    """y log μ + (1 − y) log(1 − μ), under any link."""

    def __init__(self, y: Array, eta: Array, link: ChanceLink) -> None:
        self.y, (self.success, self.failure) = y, link.tails(eta)

    def _mixed(self, of_success: Array, of_failure: Array) -> Array:
        """The two tails' values, weighted by the shares of successes and of failures."""
        return np.asarray(self.y * of_success + (1 - self.y) * of_failure)

    def value(self) -> Array:
        return self._mixed(self.success.log, self.failure.log)

    def slope(self) -> Array:
        return self._mixed(self.success.first, self.failure.first)

    def curvature(self) -> Array:
        return -self._mixed(self.success.higher[0], self.failure.higher[0])

    def curvature_slope(self) -> Array:
        return -self._mixed(self.success.higher[1], self.failure.higher[1])

    def expected_curvature(self) -> Array:
        return np.asarray(-self.success.first * self.failure.first)


class _LogitKernel(Kernel):
    """The kernel under the logit link, from one exponential, which is several times as fast."""

    def __init__(self, y: Array, eta: Array) -> None:
        self.y, self.eta, self.odds = y, eta, bounded_exp(eta)
        self.failure = 1 / (1 + self.odds)

    def value(self) -> Array:
        capped = np.minimum(self.eta, LARGEST)
        return np.asarray((self.y - 1) * self.eta + capped + np.log(self.failure))

    def slope(self) -> Array:
        return np.asarray(self.y - 1 + self.failure)

    def curvature(self) -> Array:
        return np.asarray(self.odds * self.failure * self.failure)

    def curvature_slope(self) -> Array:
        return np.asarray(self.curvature() * (2 * self.failure - 1))
