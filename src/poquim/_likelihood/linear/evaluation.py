"""The linear model's likelihood at one σ."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import diagonal, outer
from poquim._likelihood.linear.scores import LinearScores
from poquim._likelihood.protocol import Likelihood
from poquim._solver import Problem, Solution

# A ridge of these shares, of the least information possible and of its own, keeps the curvature
# invertible.
RIDGE = 1e-9
OWN_RIDGE = 1e-11


class LinearEvaluation:
    """The members of `Evaluation`. Most are those of `working`, the solver's solution at this σ."""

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
        """The average information (..., J, J), stretched towards the expected information.

        Unstretched, a variance far too small only doubles in a step, and one far too large
        overshoots. For a lone variance the stretch is exact, and at an interior maximum it is 1.
        See "The climb".
        """
        layout, found = self.layout, self.working.derivatives
        expected = np.abs(found.expected @ layout.trace) + 1e-100
        stretch = np.sqrt(expected / np.maximum(found.observed @ layout.trace, 1e-12 * expected))
        out: Array = found.information * outer(stretch, stretch)
        # By Cauchy-Schwarz the expected information is at least about this large.
        least = np.abs(found.expected.take(layout.variances_of, axis=-1).prod(axis=-1)) + 1e-200
        least /= self.structure.parameter_units
        own = diagonal(out)
        own[...] = np.abs(own) * (1 + OWN_RIDGE) + RIDGE * least
        return out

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
    def score_mean(self) -> Array:
        """The score's mean (J,): zero under REML, and ½ tr(A⁻¹ ∂A/∂σ_j) under ML."""
        if self._problem.reml:
            return np.zeros(self.layout.size)
        slopes = self.working.beta_information_slopes
        return np.asarray(np.tensordot(self.beta_covariance, slopes) / 2)

    def unit_scores(self) -> LinearScores:
        return LinearScores(self.working)

    @property
    def residuals(self) -> Array:
        return np.asarray(self.working.row_scores * self.structure.residual.variances(self.sigma))

    def simulated(self, rng: np.random.Generator) -> Solution:
        from scipy.sparse.linalg import spsolve_triangular  # Slow to import, and seldom needed.

        structure = self.structure
        y = rng.standard_normal(structure.rows) * np.sqrt(structure.residual.variances(self.sigma))
        for t, term in structure.terms.items():
            values, axes = np.linalg.eigh(self.layout.matrix(self.sigma, t))
            root = axes * np.sqrt(np.abs(values))
            effects = root @ rng.standard_normal((term.width, term.levels))
            if term.mendelian is not None:
                effects = spsolve_triangular(term.mendelian, effects[0], lower=True)
            y += term.matrix @ effects.ravel()
        return Solution(Problem(structure, y, self._problem.reml), self.sigma)
