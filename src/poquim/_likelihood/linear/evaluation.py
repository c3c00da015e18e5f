"""The linear model's likelihood at one σ."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.memo import lazy
from poquim._likelihood.curvature import stretched
from poquim._likelihood.drawing import drawn_effects
from poquim._likelihood.linear.scores import LinearScores
from poquim._likelihood.probing import probe_error
from poquim._likelihood.protocol import Evaluation, Likelihood
from poquim._solver import Bounded, Problem, Solution, Structure

# A difference is over this many standard errors, and over no more than this share of a variance.
STEP = 1e-4


class LinearEvaluation:
    """The members of `Evaluation`. Most are those of `working`, the solver's solution at this σ."""

    residual_scale = overdispersion = 1.0
    neglected_bias = 0.0

    def __init__(self, likelihood: Likelihood, problem: Problem, working: Solution) -> None:
        self.likelihood, self._problem, self.working = likelihood, problem, working
        self.structure, self.layout = working.structure, working.layout
        self.sigma, self.beta = working.sigma, working.beta

    @property
    def loglik(self) -> Array:
        return self.working.loglik

    @property
    def rounding(self) -> Array:
        return self.working.rounding

    @property
    def gradient(self) -> Array:
        return self.working.derivatives.gradient

    @property
    def curvature(self) -> Array:
        return stretched(self.working.derivatives, self.structure)

    @property
    def exact_curvature(self) -> Array:
        return self.curvature

    def moved(self, sigma: Array, beta_step: Array | float) -> Evaluation:
        return self.likelihood.at(sigma)

    def sharpened(self) -> None:
        return None

    def under(self, structure: Structure) -> Evaluation:
        return self.likelihood.under(structure).at(self.sigma)

    @lazy
    def probe_error(self) -> float:
        return probe_error(self, self.working.redrawn_gradient)

    def loglik_within(self, error: float) -> Bounded:
        return self.working.loglik_within(error)

    def working_at(self, sigma: Array) -> Solution:
        return self.working.roughly_at(sigma)

    @property
    def information(self) -> Array:
        return self.working.information

    @property
    def inverse_information(self) -> Array:
        return self.working.inverse_information

    @lazy
    def observed_information(self) -> Array:
        """Twice the average information less G, (..., J, J), which is exact where V is linear in σ.

        Where R is not, its own entries come from differences of the gradient.
        """
        out = np.asarray(2 * self.working.derivatives.information - self.information)
        size, residual = self.layout.residual_size, self.structure.residual
        if residual.dependence is None or residual.dependence.is_linear:
            return out
        # R is linear in its variance, if it has only one.
        for j in range(int(residual.count == 1), size):
            out[j, :size] = out[:size, j] = -self._gradient_slope(j)[:size]
        return out

    def _gradient_slope(self, j: int) -> Array:
        """The derivative (J,) of the gradient in σ_j, by a forward difference that stays inside."""
        share = max(STEP, self.structure.least_step)
        step = share * min(1 / np.sqrt(abs(self.information[j, j]) + 1e-100), 1.0)
        if self.layout.is_variance[j]:
            step = min(step, share * self.sigma[j])
        moved = self.working.at(self.sigma + step * (np.arange(self.layout.size) == j))
        return np.asarray((moved.derivatives.gradient - self.gradient) / step)

    @property
    def beta_information(self) -> Array:
        return self.working.beta_information

    @property
    def beta_covariance(self) -> Array:
        return self.working.beta_covariance

    @property
    def cross_covariance(self) -> Array:
        return np.zeros((self.structure.rank, self.layout.size))

    @property
    def score_mean(self) -> Array:
        """The score's mean (J,): zero under REML, and ½ tr(A⁻¹ ∂A/∂σ_j) under ML."""
        if self._problem.reml:
            return np.zeros(self.layout.size)
        return self.working.ml_score_mean

    def unit_scores(self) -> LinearScores:
        return LinearScores(self.working)

    @property
    def residuals(self) -> Array:
        return self.working.residual_times(self.working.row_scores)

    def quantile_residuals(self) -> None:
        return None

    def simulated(self, rng: np.random.Generator) -> Solution:
        structure = self.structure
        y = self.working.coloured(rng.standard_normal((structure.rows,)))
        y += drawn_effects(structure, self.sigma, rng)
        return Solution(Problem(structure, y, self._problem.reml), self.sigma)
