"""The linear model's likelihood at one σ."""

import numpy as np

from poquim._common.arrays import Array
from poquim._likelihood.curvature import stretched
from poquim._likelihood.drawing import drawn_effects
from poquim._likelihood.linear.scores import LinearScores
from poquim._likelihood.protocol import Evaluation, Likelihood
from poquim._solver import Problem, Solution


class LinearEvaluation:
    """The members of `Evaluation`. Most are those of `working`, the solver's solution at this σ."""

    residual_scale = overdispersion = 1.0
    neglected_bias = 0.0

    def __init__(self, likelihood: Likelihood, problem: Problem, working: Solution) -> None:
        self.likelihood, self._problem, self.working = likelihood, problem, working
        self.structure, self.layout = working.structure, working.layout
        self.sigma, self.beta, self.loglik = working.sigma, working.beta, working.loglik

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

    def working_at(self, sigma: Array) -> Solution:
        return self.working.at(sigma)

    @property
    def information(self) -> Array:
        return self.working.information

    @property
    def inverse_information(self) -> Array:
        return self.working.inverse_information

    @property
    def observed_information(self) -> Array:
        """Twice the average information less G, (..., J, J), which is exact as V is linear in σ."""
        return np.asarray(2 * self.working.derivatives.information - self.information)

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
        return np.asarray(self.working.row_scores * self.structure.residual.variances(self.sigma))

    def quantile_residuals(self) -> None:
        return None

    def simulated(self, rng: np.random.Generator) -> Solution:
        structure = self.structure
        y = rng.standard_normal(structure.rows) * np.sqrt(structure.residual.variances(self.sigma))
        y += drawn_effects(structure, self.sigma, rng)
        return Solution(Problem(structure, y, self._problem.reml), self.sigma)
