"""The Gaussian likelihood of the linear mixed model, restricted or not."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.memo import lazy
from poquim._design.design import Design
from poquim._design.model import Response
from poquim._likelihood.linear.evaluation import LinearEvaluation
from poquim._likelihood.linear.response import standardise
from poquim._likelihood.protocol import Evaluation, Method, Units
from poquim._likelihood.separation import NO_SEPARATION
from poquim._likelihood.space import LARGE_RATIO, Space
from poquim._solver import NotPositiveDefinite, Problem, Solution, Structure

# A start keeps each variance within these shares of the response's.
LEAST_SHARE, MOST_SHARE = 0.002, 0.98
# The least residual variance, for a response of variance 1: in a saturated design, and in others.
SATURATED_FLOOR = 1e-7
FLOOR = 1e-14
# The same two for the eigenvalues of several traits' residual matrix. Rounding in the likelihood
# grows as their inverse square.
TRAITS_SATURATED_FLOOR, TRAITS_FLOOR = 1e-5, 1e-9
# Past this ratio of two variances, rounding decides the smaller.
MOST_RATIO = 3e10
# In fewer rows than this, two values are no sign of a Boolean response.
LEAST_BOOLEAN = 6
# Effects with this many times the residual's variance are all but fixed.
ALL_BUT_FIXED = 1e7
# V is all but singular along X if that holds this many times an ordinary direction's precision.
SINGULAR_ALONG_X = 10
# A correlation's z above this may be on its way to infinity.
HIGH_Z = 2.5
# A log-likelihood that falls by less than this is flat.
FLAT = 1e-3
# One that still gains this much, one unit of z nearer to ±1, has no limit.
STEEP = 1.0
# On its way to a random walk, a residual variance passes this many times the response's.
INFLATED = 2.0


@dataclass(frozen=True)
class LinearMethod:
    """REML or ML, with the members of `Method`."""

    name: str
    full_name: str
    reml: bool
    model_name, detail = "linear", ""
    family = link = ratio_name = None

    @property
    def facts(self) -> dict[str, str | int]:
        return {}

    def contains(self, other: Method) -> bool:
        return other.family is None

    def beside(self, others: Sequence[Method]) -> "LinearMethod":
        return self

    def notes(self, design: Design, response: Response) -> list[str]:
        return []

    @property
    def has_coefficients(self) -> bool:
        return not self.reml

    def with_coefficients(self) -> "LinearMethod":
        return ML

    def likelihood(
        self, design: Design, structure: Structure, response: Response
    ) -> "LinearLikelihood":
        y, weights, units = standardise(design, response)
        if weights is None:
            problem = Problem(structure, y, self.reml)
        else:
            problem = Problem.weighted(structure, y, self.reml, weights)
        return LinearLikelihood(self, design, response.name, problem, units)

    def cautions(self, response: Response) -> list[str]:
        if len(response.values) < LEAST_BOOLEAN:
            return []
        # A glance at a few rows spares most responses the sort.
        if len(set(response.values[:20].tolist())) > 2 or len(np.unique(response.values)) > 2:
            return []
        return [
            f"The response '{response.name}' is Boolean or takes only two values. This is a linear "
            "probability model: its residual variance is not constant, so all intervals are "
            'approximate. For a logistic model, fit with family="binomial".'
        ]


REML = LinearMethod("reml", "restricted maximum likelihood", reml=True)
ML = LinearMethod("ml", "maximum likelihood", reml=False)


@dataclass(frozen=True, eq=False)
class LinearLikelihood:
    """The members of `Likelihood`, for the solver's `problem` of the response with this name."""

    method: LinearMethod
    design: Design
    response_name: str
    problem: Problem
    units: Units
    separation, frequencies = NO_SEPARATION, None

    @property
    def structure(self) -> Structure:
        return self.problem.structure

    @lazy
    def constant(self) -> Array:
        """The log Jacobian (...) of weighting the rows, scaling y and, under REML, scaling X."""
        roots, x_root = self.design.residual.root_weights, self.design.fixed.root
        rows = 0.0 if roots is None else np.log(roots).sum()
        if (own := self.problem.base.weights) is not None:
            rows = rows + np.log(own).sum(axis=-1) / 2
        columns = self.method.reml * np.log(np.abs(x_root.diagonal())).sum()
        return np.asarray(rows - columns - self.problem.degrees * np.log(self.units.unit))

    @lazy
    def space(self) -> Space:
        """The space of the design, whose floor is higher if the effects could fit every row."""
        layout, saturated = self.structure.layout, self.structure.is_saturated
        floor = (SATURATED_FLOOR if saturated else FLOOR) * layout.has_scale
        if self.design.residual.traits:
            floor = TRAITS_SATURATED_FLOOR if saturated else TRAITS_FLOOR
        space = Space(layout, layout.is_held, floor, saturated)
        if (dependence := self.structure.residual.dependence) is None:
            return space
        return replace(space, lowest_z=dependence.lowest(self._start[: layout.residual_size]))

    def start(self) -> Array:
        return self._start.copy()

    @lazy
    def _start(self) -> Array:
        """σ (..., J) from the moments, and for correlated residuals the best of a few starts."""
        sigma, residual = self._from_moments(), self.structure.residual
        if residual.dependence is None:
            return sigma
        layout = self.structure.layout
        starts = residual.dependence.starts(sigma[: residual.count], self.problem.y)
        wholes = [np.append(own, sigma[layout.residual_size :]) for own in starts]
        return max(wholes, key=self._height) if len(wholes) > 1 else wholes[0]

    def _height(self, sigma: Array) -> float:
        """The log-likelihood at the best multiple of σ (J,), or −∞ if that gives no model."""
        try:
            return float(self.at(sigma, rescale=True).loglik)
        except NotPositiveDefinite:
            return -np.inf

    def _from_moments(self) -> Array:
        """σ (..., J) from each effect's moment estimate, with what those leave for the residual."""
        layout, lone = self.structure.layout, self.problem.lone_variances()
        lone = np.minimum(np.maximum(lone, LEAST_SHARE), MOST_SHARE)
        residual = np.maximum(1 - lone.sum(axis=-1), (1 - lone.max(axis=-1, initial=0.0)) / 2)
        start = np.zeros((*lone.shape[:-1], layout.size))
        start[..., layout.is_variance & ~layout.is_residual] = lone
        start[..., layout.is_row_variance] = residual[..., None]
        held = self.design.held_values / self.units.of_sigma(layout)
        return np.where(layout.is_held, held, start)

    def at(self, sigma: Array, rescale: Array | bool = False) -> LinearEvaluation:
        layout, dependence = self.structure.layout, self.structure.residual.dependence
        if dependence is not None and dependence.unseen:
            own, others = np.split(sigma, [layout.residual_size])
            sigma = np.append(dependence.completed(own), others)
        rescale = layout.has_scale and rescale
        return LinearEvaluation(self, self.problem, Solution(self.problem, sigma, rescale))

    def take(self, responses: Array) -> "LinearLikelihood":
        return replace(self, problem=self.problem.take(responses), units=self.units.take(responses))

    def on_rows(self, structure: Structure, keep: Array) -> "LinearLikelihood":
        problem = Problem(structure, self.problem.y[keep], self.method.reml)
        return replace(self, problem=problem)

    def under(self, structure: Structure) -> "LinearLikelihood":
        return replace(self, problem=self.problem.under(structure))

    def is_false_peak(self, point: Evaluation) -> bool:
        """Whether ML has lost a residual variance to a direction that X fits exactly.

        Where V is singular along X, as with a centred kinship matrix and an intercept, log det V
        falls without limit at no cost in û. See "False peaks".
        """
        if self.method.reml or not self.space.saturated:
            return False
        layout, axes, rank = self.structure.layout, point.working.residual_axes, self.structure.rank
        sigma = point.sigma @ axes
        largest = sigma[layout.is_variance].max()
        lost = layout.is_row_variance & ~layout.is_held & (sigma < largest / LARGE_RATIO)
        if not lost.any():
            return False
        # tr V⁻¹V_j, split into the layer of X and the rest.
        layer, contrasts = -2 * point.score_mean @ axes, self.structure.rows - rank
        each = (point.working.derivatives.expected @ axes - layer) / (contrasts / layout.widths[0])
        return bool((layer > (rank + SINGULAR_ALONG_X) * each)[lost].any())

    def check(self, maximum: Evaluation) -> None:
        """Refuse a false peak, residuals that have no estimable covariance, or a perfect fit."""
        if self.is_false_peak(maximum):
            raise PoquimError(
                f"ML has no estimate for '{self.response_name}': its likelihood keeps rising as a "
                "residual variance goes to zero, because the fixed effects fit exactly a direction "
                "in which the random terms have no variance. A centred kinship matrix does that "
                "with an intercept. Fit by REML, which has no such false peak."
            )
        dependence = self.structure.residual.dependence
        if self.structure.layout.has_correlation:
            self._check_correlation(maximum)
        elif dependence and not self.space.saturated and (fault := self._singular_fault(maximum)):
            raise PoquimError(
                f"The residuals' covariance has no estimate for '{self.response_name}': {fault}. "
                f"{dependence.singular_advice}"
            )
        if self._fits_perfectly(maximum):
            raise PoquimError(
                f"The model fits the response '{self.response_name}' perfectly: the residual "
                f"variance is less than {1 / MOST_RATIO:g} of a random term's. Check for repeated "
                "rows, or fit the group means."
            )

    def cautions(self, maximum: Evaluation) -> list[str]:
        own = self.structure.residual.dependence
        if own and not own.may_be_singular and (fault := self._singular_fault(maximum)):
            return [
                f"The residuals' covariance is singular, or nearly: {fault}. Its estimates and "
                "their intervals are not reliable."
            ]
        if _largest_ratio(maximum) <= MOST_RATIO:
            return []
        return [
            f"A random term's variance is over {MOST_RATIO:g} times the residual's or the sampling "
            "variances, so rounding error may have decided the estimates. Check that those and "
            f"'{self.response_name}' are in the same units."
        ]

    def _check_correlation(self, maximum: Evaluation) -> None:
        """Refuse a maximum that is only a stop on the way to a correlation of ±1."""
        layout, sigma = self.structure.layout, maximum.sigma
        z = sigma[layout.is_correlation].item()
        is_bounded = z < 0 and np.isfinite(self.space.lowest_z)
        if abs(z) < HIGH_Z or is_bounded or self.space.on_floor(sigma).any():
            return
        # For a large z, 1 − ρ² goes as e^(−2z), so this keeps the innovations' variance.
        nearer = sigma * np.exp(2.0 * layout.is_row_variance) + np.sign(z) * layout.is_correlation
        gain = self._height(nearer) - maximum.loglik
        is_inflated = z > 0 and sigma[layout.is_row_variance].max() > INFLATED
        if gain > -FLAT and is_inflated and self.method.reml:
            raise PoquimError(
                f"The residuals of '{self.response_name}' are like a random walk: REML's "
                "likelihood keeps rising as cor(residual) goes to 1 and the variance to infinity. "
                "Fit the changes from one time to the next, or fit by ML."
            )
        is_lost = not maximum.information.diagonal()[layout.is_correlation].item() > 0
        if is_lost or gain > STEEP:
            raise PoquimError(
                f"The residuals of '{self.response_name}' have a correlation of {np.sign(z):.0f}: "
                "with the model's effects, each row of a subject fits the others exactly. Check "
                "for repeated rows, or use a simpler model."
            )

    def _singular_fault(self, point: Evaluation) -> str | None:
        """Words for how correlated residuals are all but singular at a point, or None."""
        dependence, size = self.structure.residual.dependence, self.structure.layout.residual_size
        if dependence is None:
            return None
        return dependence.singular_fault(point.sigma[:size], self.structure.x, self.problem.y)

    def _fits_perfectly(self, maximum: Evaluation) -> bool:
        """Whether the effects leave no residual, though the rows outnumber them."""
        layout, largest_ratio = self.structure.layout, _largest_ratio(maximum)
        if self.space.saturated or not layout.has_scale or largest_ratio < LARGE_RATIO:
            return False
        if largest_ratio > MOST_RATIO:
            return True
        # Rounding may stall the climb sooner, so see what effects that are all but fixed leave.
        sigma = np.where(layout.is_residual, 1.0, ALL_BUT_FIXED) * layout.is_variance
        try:
            return bool(np.mean(Solution(self.problem, sigma).row_scores ** 2) < 0.1 / MOST_RATIO)
        except NotPositiveDefinite:
            return False


def _largest_ratio(point: Evaluation) -> float:
    """The largest variance over the first residual one. The visits' own variances do not count."""
    layout = point.layout
    counted = layout.is_variance & (layout.term_of > 0)
    return float(point.working.ratios[counted].max(initial=1.0))
