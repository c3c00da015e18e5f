"""What later stages ask of a likelihood. The symbols are those of docs/method.md.

σ has J entries, placed as in `Layout`, and β has p. Both are in the solver's units. Leading axes,
shown as ..., are a batch of responses, and one response has none.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from poquim._common.arrays import Array
from poquim._design.design import Design
from poquim._design.layout import Layout
from poquim._design.model import Response
from poquim._likelihood.families.link import Link
from poquim._likelihood.families.protocol import Family
from poquim._likelihood.separation import Separation
from poquim._likelihood.space import Space
from poquim._solver import Bounded, Solution, Structure


@dataclass(frozen=True, eq=False)
class Units:
    """How the solver's response was scaled and shifted from the user's.

    On X's orthogonal columns the user's coefficients are `origin` (..., p) plus `unit` (...) times
    β, and the user's variances are `unit`² times σ. The solver's residual variance is for a row of
    the response's mean weight, which is `weight` (...) times the design's.
    """

    unit: Array
    origin: Array
    weight: Array

    def take(self, responses: Array) -> "Units":
        """The units of the responses of a batch that have these places."""
        return Units(self.unit[responses], self.origin[responses], self.weight[responses])

    def of_sigma(self, layout: Layout) -> Array:
        """The multiples (..., J) of σ that give it for the user's response and weights."""
        weights = np.where(layout.is_residual, layout.multiples(self.weight), 1.0)
        return np.asarray(layout.multiples(self.unit**2) * weights)

    def coefficients(self, beta: Array) -> Array:
        """The user's coefficients (..., p) on X's orthogonal columns, from the solver's β."""
        return np.asarray(self.origin + self.unit[..., None] * beta)


class Method(Protocol):
    """A kind of likelihood, such as the linear model's REML, before there are any data."""

    @property
    def name(self) -> str:
        """The value of `method` that results carry, such as "reml"."""

    @property
    def full_name(self) -> str:
        """The method in words for a sentence, such as "restricted maximum likelihood"."""

    @property
    def model_name(self) -> str:
        """The word that goes before "model" or "mixed model" in a sentence, such as "linear"."""

    @property
    def detail(self) -> str:
        """What else the model was fitted with, such as its link, in words, or nothing."""

    @property
    def facts(self) -> dict[str, str | int]:
        """The method's other settings, by the names of the arguments that choose them."""

    @property
    def family(self) -> Family | None:
        """The law of a row given the effects, or None if that is left open."""

    @property
    def link(self) -> Link | None:
        """The function from a row's mean to the scale of the effects, or None if there is none."""

    @property
    def ratio_name(self) -> str | None:
        """What exp of a coefficient is, such as "odds ratio", or None if it has no meaning."""

    @property
    def has_coefficients(self) -> bool:
        """Whether β is among the likelihood's parameters, so that fixed effects can be compared."""

    def with_coefficients(self) -> "Method":
        """The nearest method that has β among its parameters."""

    def contains(self, other: "Method") -> bool:
        """Whether a model by the other method can be a special case of one by this."""

    def beside(self, others: Sequence["Method"]) -> "Method":
        """The nearest method that approximates the likelihood as well or as badly as the others."""

    def likelihood(self, design: Design, structure: Structure, response: Response) -> "Likelihood":
        """The likelihood of the response. One that cannot be fitted raises PoquimError."""

    def cautions(self, response: Response) -> list[str]:
        """Cautions about fitting this one response by this method."""

    def notes(self, design: Design, response: Response) -> list[str]:
        """What a summary says of how to read this method's fit of the response."""


class Likelihood(Protocol):
    """The likelihood of one response, or of each of a batch, as a function of σ."""

    @property
    def method(self) -> Method:
        """The method that made it."""

    @property
    def structure(self) -> Structure:
        """The solver's plan of the design."""

    @property
    def space(self) -> Space:
        """Where σ may lie, and which of its entries are held."""

    @property
    def units(self) -> Units:
        """The way from the solver's units to the user's."""

    @property
    def separation(self) -> Separation:
        """The rows that X fits exactly in the limit, and the directions of β that do that."""

    @property
    def frequencies(self) -> Array | None:
        """How many outcomes (N,) each row holds, 0 if it is separated, or None if each has one."""

    @property
    def constant(self) -> Array:
        """What must be added (...) to an evaluation's `loglik` to put it in the user's units."""

    def start(self) -> Array:
        """A σ (..., J) inside the space to climb from, with each held entry at its value."""

    def at(self, sigma: Array, rescale: Array | bool = False) -> "Evaluation":
        """The evaluation at σ (..., J). A σ that gives no model raises NotPositiveDefinite.

        Where `rescale` (...) is true it may be at a better multiple of σ, if that costs nothing.
        """

    def take(self, responses: Array) -> "Likelihood":
        """The likelihood of the responses of a batch that have these places, in this order."""

    def on_rows(self, structure: Structure, keep: Array) -> "Likelihood":
        """The likelihood of the marked rows (N,), which have this structure, in the same units."""

    def under(self, structure: Structure) -> "Likelihood":
        """This likelihood, by another plan of the same design."""

    def is_false_peak(self, point: "Evaluation") -> bool:
        """Whether one response's likelihood is high at this point whatever the data are."""

    def check(self, maximum: "Evaluation") -> None:
        """Raise PoquimError if one response's maximum shows that the model has no estimate."""

    def cautions(self, maximum: "Evaluation") -> list[str]:
        """Cautions about one response's maximum, where it stands but may be wrong."""


class UnitScores(Protocol):
    """The parts of the score that each unit gives, from which those of clusters are summed.

    The arrays are kept for as long as this object is, and must not be changed.
    """

    @property
    def copies(self) -> Array | None:
        """How many independent rows (N,) each row stands for, or None if each is one."""

    def own(self, t: int) -> tuple[Array, Array]:
        """Each unit's score e_l (..., m, L) for its term t, and its leverage (..., L)."""

    def by_deletion(self, t: int) -> Array:
        """What deleting each row would take from its level's score for term t, (..., m, N)."""

    def for_coefficients(self, t: int) -> Array:
        """The r_l (..., k, L) of term t's units, as they enter w_l, their score for β."""


class Evaluation(Protocol):
    """A likelihood at one σ and one β. Costly members wait for their first use.

    β is at its best for σ, unless the space `climbs_beta`. In that case the `gradient` and the
    `curvature` have p more entries, for β, after those of σ.
    """

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood that was evaluated."""

    @property
    def structure(self) -> Structure:
        """The solver's plan of the design."""

    @property
    def layout(self) -> Layout:
        """Where each term lies in σ."""

    @property
    def working(self) -> Solution:
        """The linear model that matches this one here. It gives V, P, H_l and the effects."""

    def working_at(self, sigma: Array) -> Solution:
        """The working model, with the rows as they are here, at another σ (..., J).

        It is for slopes in σ, so an iterative block has only its first probes.
        """

    # What the optimiser needs

    @property
    def sigma(self) -> Array:
        """σ (..., J), after any rescaling."""

    @property
    def loglik(self) -> Array:
        """The log-likelihood (...), without the likelihood's `constant`.

        With an iterative block it is costly, and only its differences between nearby σ are close.
        """

    @property
    def rounding(self) -> Array:
        """The relative error (...) to expect in a row's part of `loglik`."""

    @property
    def gradient(self) -> Array:
        """The slope (..., J) of `loglik` in σ."""

    @property
    def curvature(self) -> Array:
        """A cheap, positive definite stand-in (..., J, J) for minus the second derivative."""

    @property
    def exact_curvature(self) -> Array:
        """A closer and dearer `curvature`, for a slow climb in a space that `climbs_beta`."""

    def moved(self, sigma: Array, beta_step: Array | float) -> "Evaluation":
        """The evaluation at another σ (J,), after a step in any β that the optimiser moves."""

    def sharpened(self) -> "Evaluation | None":
        """This point under a finer approximation of the likelihood, or None if it needs none."""

    def under(self, structure: Structure) -> "Evaluation":
        """This point, by another plan of the same design."""

    @property
    def probe_error(self) -> float:
        """The most error that any probes leave in an estimate, in its standard errors."""

    def loglik_within(self, error: float) -> Bounded:
        """One response's `loglik` within this error, if work allows. Only probes leave any."""

    # What inference needs. Where β̂ and σ̂ are correlated, the information about each is what is
    # left when the other is unknown.

    @property
    def beta(self) -> Array:
        """The estimate (..., p) of β at this σ."""

    @property
    def information(self) -> Array:
        """The expected information G (..., J, J), with zeros for a held entry."""

    @property
    def inverse_information(self) -> Array:
        """The model's covariance of σ̂, G⁻¹ (..., J, J), with zeros for a held entry."""

    @property
    def observed_information(self) -> Array:
        """Minus the second derivative (..., J, J) of `loglik`. Ignore a held entry's part."""

    @property
    def beta_information(self) -> Array:
        """The information about β, A (..., p, p)."""

    @property
    def beta_covariance(self) -> Array:
        """The model's covariance of β̂, A⁻¹ (..., p, p)."""

    @property
    def cross_covariance(self) -> Array:
        """The model's covariance (p, J) of β̂ with σ̂."""

    @property
    def residual_scale(self) -> float:
        """The residual's scale S_t in the region, as a multiple of the working model's."""

    @property
    def score_mean(self) -> Array:
        """The expected `gradient` (J,) at the true σ. Estimating β can leave it away from zero."""

    @property
    def neglected_bias(self) -> Array | float:
        """The bias (J,) that estimating β gives σ̂, where no other method avoids it, and else 0."""

    def unit_scores(self) -> UnitScores:
        """Each unit's scores, in a new object so that their memory goes when the caller is done."""

    # What diagnostics need

    @property
    def residuals(self) -> Array:
        """The weighted response less its fitted values, (N,), random effects included."""

    @property
    def overdispersion(self) -> float:
        """How many times the model's variance the rows clearly have, or else 1."""

    def quantile_residuals(self) -> tuple[Array, Array] | None:
        """Each row's η and its residual as a normal quantile, (N,), or None if `working` has them.

        Both are NaN for a row that has no residual. They are the same on every call.
        """

    def simulated(self, rng: np.random.Generator) -> Solution:
        """The working model at this σ of a new response, drawn with normal effects."""
