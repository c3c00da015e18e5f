"""A family's likelihood at one σ and one β."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from poquim._common.arrays import EPSILON, Array
from poquim._common.linear import pseudo_inverse
from poquim._common.memo import lazy
from poquim._likelihood.drawing import drawn_effects
from poquim._likelihood.generalised.cautions import overdispersion
from poquim._likelihood.generalised.curvature import scoring_curvature
from poquim._likelihood.generalised.gradient import Slopes
from poquim._likelihood.generalised.information import model_covariance, newton_curvature
from poquim._likelihood.generalised.modes import TOLERANCE, Effects, find_modes
from poquim._likelihood.generalised.quadrature import Correction
from poquim._likelihood.generalised.residuals import quantile_residuals, redrawn
from poquim._likelihood.generalised.rows import Density
from poquim._likelihood.generalised.scores import GeneralisedScores
from poquim._likelihood.probing import probe_error
from poquim._solver import Bounded, NotPositiveDefinite, Problem, Reweighted, Solution, Structure

if TYPE_CHECKING:
    from poquim._likelihood.generalised.likelihood import GeneralisedLikelihood

# The nodes are enough if the next number of them changes the log-likelihood by less than this.
SETTLED = 1e-4
# A row's weight in the working model is at least this, so that its variance is finite.
LEAST_WEIGHT = 1e-12


class GeneralisedEvaluation:
    """The members of `Evaluation`, from the effects' `modes` and the `equations` factored there."""

    def __init__(
        self,
        likelihood: "GeneralisedLikelihood",
        sigma: Array,
        beta: Array,
        modes: Effects,
        equations: Reweighted,
    ) -> None:
        self.likelihood, self.sigma, self.beta = likelihood, sigma, beta
        self.structure, self.layout = likelihood.structure, likelihood.structure.layout
        self.modes, self.equations, self.rows = modes, equations, likelihood.rows
        self.correction: Correction | None = None
        if (nodes := likelihood.method.used) > 1:
            self.correction = likelihood.groups.correction(sigma, modes.density, nodes)

    @staticmethod
    def found(
        likelihood: "GeneralisedLikelihood",
        sigma: Array,
        beta: Array,
        near: Density,
        equations: Reweighted | None = None,
    ) -> "GeneralisedEvaluation":
        """The evaluation at σ and β, whose modes are sought from the densities `near` them."""
        rows, structure = likelihood.rows, likelihood.structure
        fixed = rows.offset + beta @ structure.x
        with np.errstate(over="ignore", invalid="ignore"):
            modes = find_modes(rows, structure, sigma, fixed, near, equations)
        return GeneralisedEvaluation(likelihood, sigma, beta, *modes)

    # What the optimiser needs

    @lazy
    def _normaliser(self) -> float:
        """The part of the log-likelihood that depends on φ alone."""
        return float(self.rows.normaliser(self.sigma[0])[0].sum())

    @lazy
    def loglik(self) -> Array:
        return np.asarray(self._loglik_given(self.equations.logdet))

    def loglik_within(self, error: float) -> Bounded:
        logdet = self.equations.logdet_within(2 * error)
        return Bounded(self._loglik_given(logdet.value), logdet.error / 2)

    def _loglik_given(self, logdet: float) -> float:
        """The log-likelihood, from the log determinant of the equations."""
        laplace = self.modes.objective(self.structure) + self._normaliser - logdet / 2
        return float(laplace + (self.correction.loglik if self.correction else 0.0))

    @lazy
    def rounding(self) -> Array:
        """The error in a row's part of `loglik`: from its size, and from that left in the modes."""
        size = np.abs(self.modes.density.value).sum() + abs(self._normaliser)
        return np.asarray(4 * EPSILON * size / self.structure.rows + TOLERANCE / 100)

    @lazy
    def slopes(self) -> Slopes:
        """Each unit's part of the gradient."""
        return self._slopes_from(self.equations)

    def _slopes_from(self, equations: Reweighted) -> Slopes:
        """The slopes at the modes, from the inverse of these equations."""
        places = self.likelihood.groups.places if self.correction else {}
        return Slopes(self.rows, self.modes, equations, self.correction, places)

    @lazy
    def gradient(self) -> Array:
        return self.slopes.gradient

    @lazy
    def curvature(self) -> Array:
        return scoring_curvature(self.rows, self.modes, self.equations, self.likelihood.anchor)

    @property
    def exact_curvature(self) -> Array:
        try:
            return newton_curvature(self)
        except NotPositiveDefinite:
            return self.curvature

    def moved(self, sigma: Array, beta_step: Array | float) -> "GeneralisedEvaluation":
        same = self.equations if np.array_equal(sigma[1:], self.sigma[1:]) else None
        return self.found(self.likelihood, sigma, self.beta + beta_step, self.modes.density, same)

    def under(self, structure: Structure) -> "GeneralisedEvaluation":
        return self.found(
            self.likelihood.under(structure), self.sigma, self.beta, self.modes.density
        )

    @lazy
    def probe_error(self) -> float:
        return probe_error(self, lambda i: self._slopes_from(self.equations.redrawn(i)).gradient)

    def _with_nodes(self, nodes: int) -> "GeneralisedEvaluation | None":
        """This point with another number of nodes, or None if rounding spoils their sum."""
        likelihood = self.likelihood.with_nodes(nodes)
        with suppress(NotPositiveDefinite):
            return type(self)(likelihood, self.sigma, self.beta, self.modes, self.equations)
        return None

    def sharpened(self) -> "GeneralisedEvaluation | None":
        here = self
        for nodes in self.likelihood.further_nodes:
            finer = self._with_nodes(nodes)
            if finer is None or abs(finer.loglik - here.loglik) < SETTLED:
                break
            here = finer
        return None if here is self else here

    def quadrature_error(self) -> float:
        """How far the log-likelihood moves with half as many nodes again."""
        finer = self._with_nodes(self.likelihood.method.used * 3 // 2)
        return np.inf if finer is None else float(abs(finer.loglik - self.loglik))

    # The working model

    @lazy
    def _noise_slopes(self) -> Array:
        """The slope (N,) in φ of the log of each row's variance, or ones if there is no φ."""
        family, eta = self.rows.family, self.modes.density.eta
        return family.noise_slope(eta, self.sigma[0]) if family.has_shape else np.ones(len(eta))

    def _mean_noise_slope(self, power: int) -> float:
        """The mean over the rows of this power of their `_noise_slopes`."""
        return float(
            np.average(self._noise_slopes**power, weights=self.rows.repeats + LEAST_WEIGHT)
        )

    @lazy
    def _working_scale(self) -> float:
        """The working model's σ[0], which moves with φ as the rows' variances do on average."""
        return float(self._mean_noise_slope(2) ** -0.5) if self.rows.family.has_shape else 1.0

    @lazy
    def _working_weights(self) -> Array:
        """The weights (N,) that divide the working model's σ[0], to give each row its 1 / w."""
        weights = np.maximum(self.modes.density.expected_curvature, LEAST_WEIGHT)
        return np.asarray(self._working_scale * weights)

    @lazy
    def working(self) -> Solution:
        density, weights, scale = self.modes.density, self._working_weights, self._working_scale
        effects = density.eta - self.rows.offset - self.beta @ self.structure.x
        response = effects + scale * density.slope / weights
        problem = Problem.working(self.structure, response, weights, scale * self.likelihood.anchor)
        return Solution(problem, np.append(scale, self.sigma[1:]))

    def working_at(self, sigma: Array) -> Solution:
        return self.working.roughly_at(sigma + (self.working.sigma - self.sigma))

    # What inference needs

    @lazy
    def _covariance(self) -> Array:
        """The model's covariance (J + p, J + p) of σ̂ and then β̂."""
        return model_covariance(self)

    @property
    def inverse_information(self) -> Array:
        return self._covariance[: self.layout.size, : self.layout.size]

    @lazy
    def information(self) -> Array:
        return pseudo_inverse(self.inverse_information)

    @property
    def observed_information(self) -> Array:
        return self.information

    @property
    def beta_covariance(self) -> Array:
        return self._covariance[self.layout.size :, self.layout.size :]

    @lazy
    def beta_information(self) -> Array:
        return pseudo_inverse(self.beta_covariance)

    @property
    def cross_covariance(self) -> Array:
        return self._covariance[self.layout.size :, : self.layout.size]

    @property
    def residual_scale(self) -> float:
        return self._mean_noise_slope(2) / self._mean_noise_slope(3) / self._working_scale

    @property
    def score_mean(self) -> Array:
        return self.working.ml_score_mean

    @property
    def neglected_bias(self) -> Array:
        return np.asarray(self.working.inverse_information @ self.score_mean)

    def unit_scores(self) -> GeneralisedScores:
        weights, repeats = self._working_weights, self.rows.observed.repeats
        return GeneralisedScores(self.working, weights, self._noise_slopes, self.slopes, repeats)

    # What diagnostics need

    @property
    def residuals(self) -> Array:
        means = self.rows.family.link.curve.inverse(self.modes.density.eta)
        return np.where(self.rows.repeats > 0, self.rows.observed.y - means, 0.0)

    @lazy
    def overdispersion(self) -> float:
        return overdispersion(self.rows, self.modes.density, self.equations.row_variances)

    def quantile_residuals(self) -> tuple[Array, Array]:
        means = self.modes.density.eta + self.slopes.shift
        return quantile_residuals(self.rows, means, self.equations.row_variances, self.sigma[0])

    def simulated(self, rng: np.random.Generator) -> Solution:
        eta = self.rows.offset + self.beta @ self.structure.x
        eta += drawn_effects(self.structure, self.sigma, rng)
        rows = redrawn(self.rows, eta, self.sigma[0], rng)
        likelihood = replace(self.likelihood.with_nodes(1), rows=rows)
        return self.found(likelihood, self.sigma, self.beta, rows.at(eta, self.sigma[0])).working
