"""The mixed-model equations with X and y, which come last, by their Schur complement."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import apply
from poquim._common.memo import lazy
from poquim._solver.elimination.equations import Equations
from poquim._solver.elimination.inversion import NotPositiveDefinite, invert
from poquim._solver.problem import CrossProducts, Problem


class Factor(Equations):
    """A problem's equations at the `ratios`, solved for X and y. See "The mixed-model equations".

    `x_gram` and `x_covariance` are X'V⁻¹X and its inverse, and `squares` is û'V⁻¹û. `logdet` is
    log det V, plus log det X'V⁻¹X under REML, but for any `probed_logdet`.
    """

    def __init__(self, problem: Problem, ratios: Array, base: "Factor | None" = None) -> None:
        self.problem = problem
        self.products: CrossProducts = problem.products(ratios, base.products if base else None)
        super().__init__(problem.structure, ratios, self.products.weights, self.products.gram, base)
        self._eliminate_x()

    def _eliminate_x(self) -> None:
        """Set `x_gram`, `x_covariance`, `beta`, `squares` and `logdet`, by solving for X and y."""
        p = self.structure.rank
        sides = self.joined(self.products.sides, p + 1)
        self._scores, self._effects = self.solve(sides.copy())
        corner = self.products.corner - sides @ self._effects.mT
        self.x_gram = corner[..., :p, :p]
        self.x_covariance = self.x_gram.copy()
        self.logdet = invert(self.x_covariance) * self.problem.reml + self.effects_logdet
        if self.products.residual is None:
            self.logdet += self.structure.residual.log_determinant(self.ratios)
        else:
            self.logdet += self.products.residual.covariance.logdet
        self.beta = apply(self.x_covariance, corner[..., :p, p]) * self.problem.fits_beta
        self.squares = (corner[..., p, p] - (corner[..., p, :p] * self.beta).sum(axis=-1)).real
        # Only a scale that is to be estimated needs some residual to be left.
        is_left = (self.squares > 0) | (not self.problem.fits_beta)
        if not (is_left & np.isfinite(self.logdet)).all():
            raise NotPositiveDefinite

    @lazy
    def shares(self) -> Array:
        """The weights (..., J) under which the V_j add up to V: the ratios, and 0 for any z."""
        layout = self.structure.layout
        return self.ratios * ~layout.is_correlation if layout.has_correlation else self.ratios

    @lazy
    def scores(self) -> dict[int, Array]:
        """Z'V⁻¹[X, û] of each term, (..., p + 1, k, L).

        A pedigree's are its relationship matrix times that.
        """
        return self.by_term(self._with_residual(self._scores))

    @lazy
    def effects(self) -> dict[int, Array]:
        """Each term's predicted effects (..., p + 1, k, L), with each of [X, û] as the response."""
        return self.by_term(self._with_residual(self._effects))

    def _with_residual(self, solved: Array) -> Array:
        """A solution (..., p + 1, q) for the columns [X, y], as that for [X, û]."""
        out = solved.copy()
        out[..., -1:, :] -= self.beta[..., None, :] @ solved[..., :-1, :]
        return out
