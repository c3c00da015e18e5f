"""The links: functions from a row's mean μ to its linear predictor η."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array
from poquim._formula import left_side
from poquim._formula.left_side import BackTransform, Curve, Step
from poquim._likelihood.families.tails import (
    Tail,
    bounded_exp,
    event_tails,
    logistic_tails,
    normal_tails,
)

# The trapezoid rule's step on the scale of η or of z, whichever is finer, and its last z.
STEP, REACH = 0.4, 10.0


@dataclass(frozen=True)
class Link:
    """The link of this `name`, whose `curve` goes from μ to η and back."""

    name: str
    curve: Curve

    @property
    def back_transform(self) -> BackTransform:
        """The way from η to μ."""
        return BackTransform((Step(self.curve, 0.0, 1.0),))

    def averaged(self, eta: Array, variance: Array) -> tuple[Array, Array, Array]:
        """The link of the mean of μ over normal effects (n,), and its slopes in η and the variance.

        The effects add this `variance` (n,) to η (n,). See "Scales".
        """
        return eta + variance / 2, np.ones_like(eta), np.full_like(eta, 0.5)


@dataclass(frozen=True)
class ChanceLink(Link):
    """A link for a mean between 0 and 1. `tails` gives those of μ and of 1 − μ at η.

    It is the quantile function of a latent law with this `variance`.
    """

    tails: Callable[[Array], tuple[Tail, Tail]]
    variance: float

    def averaged(self, eta: Array, variance: Array) -> tuple[Array, Array, Array]:
        """The link of the mean of μ (n,) and its two slopes, by the trapezoid rule."""
        spread, is_finite = np.sqrt(variance), np.isfinite(eta)
        step = STEP / max(np.nanmax(spread, initial=0.0), 1.0)
        mean, slope, bend = np.zeros((3, len(eta)))
        centre = np.where(is_finite, eta, 0.0)
        for z in step * np.arange(-(reach := int(REACH / step)), reach + 1):
            tail, _ = self.tails(centre + z * spread)
            chance, first = step * np.exp(tail.log - z * z / 2) / (2 * np.pi) ** 0.5, tail.first
            mean += chance
            slope += chance * first
            bend += chance * (tail.higher[0] + first * first) / 2
        linked = self.curve.forward(mean.clip(1e-300, 1 - 1e-16))
        stretch = 1 / self.curve.slope(linked)
        return np.where(is_finite, linked, eta), slope * stretch, bend * stretch


def _cloglog(mean: Array) -> Array:
    """The complementary log-log of a mean."""
    return np.asarray(np.log(-np.log1p(-mean)))


def _from_cloglog(eta: Array) -> Array:
    """The mean whose complementary log-log is η."""
    return np.asarray(-np.expm1(-bounded_exp(eta)))


def _cloglog_density(eta: Array) -> Array:
    """The slope in η of the mean whose complementary log-log it is."""
    return np.asarray(bounded_exp(eta) * np.exp(-bounded_exp(eta)))


LOG = Link("log", left_side.LOG)
LOGIT = ChanceLink("logit", left_side.LOGIT, logistic_tails, np.pi**2 / 3)
PROBIT = ChanceLink("probit", left_side.PROBIT, normal_tails, 1.0)
CLOGLOG = ChanceLink(
    "cloglog", Curve(_cloglog, _from_cloglog, _cloglog_density), event_tails, np.pi**2 / 6
)
