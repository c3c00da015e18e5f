"""A vector φ for each unit, such that Z_a'V⁻¹Z_b = −φ_a'Cφ_b if a ≠ b. See "Entries of P".

A row's is its row of R⁻¹Z. A level's is −Γ⁻¹ at its own columns.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from poquim._common.arrays import Matrix, compact
from poquim._common.memo import lazy, remembered
from poquim._design.term import level_matrix
from poquim._solver.elimination.equations import Equations


class UnitVectors:
    """The units' vectors φ, as rows of matrices (n, q) on the factor's columns."""

    def __init__(self, factor: Equations) -> None:
        self.factor, self.structure = factor, factor.structure

    @lazy
    def _placement(self) -> dict[int, Matrix]:
        """For each term, the map (kL, q) from its columns of Z to the factor's."""
        out, pattern = {}, self.factor.pattern
        for t, term in self.structure.terms.items():
            out[t] = self._own_columns(t, np.ones((1, term.width * term.levels)))
            if t in self.factor.axes:
                turn = sparse.kron(self.factor.axes[t], sparse.eye_array(term.levels), "csr")
                out[t] = sparse.csr_array(turn @ out[t], shape=(turn.shape[0], pattern.size))
        return out

    def _own_columns(self, t: int, values: Matrix) -> Matrix:
        """The matrix (kL, q) with one of the `values` (1, kL) at each of term t's own columns."""
        pattern = self.factor.pattern
        return level_matrix(pattern.columns[t].ravel(), values, pattern.size)

    def placed(self, loadings: Mapping[int, Matrix]) -> Matrix:
        """Combinations (n, q) on the factor's columns, from their weights (n, kL) on each term."""
        first, *others = (matrix @ self._placement[t] for t, matrix in loadings.items())
        return sum(others, first)

    @property
    def loadings(self) -> Matrix:
        """Z (N, q) on the factor's columns."""
        return self.on_factor(self.structure.loadings)

    def on_factor(self, matrix: Matrix) -> Matrix:
        """A matrix (n, q) on the columns of Z, with the terms side by side, on the factor's."""
        if not self._placement:
            return matrix
        return matrix @ sparse.vstack(list(self._placement.values()), format="csr")

    @lazy
    def rows(self) -> Matrix:
        """The φ of every row, R⁻¹Z, (N, q)."""
        out, weights = self.loadings, self.factor.weights
        return compact(out if weights is None else sparse.diags_array(weights) @ out)

    @remembered
    def of(self, t: int) -> Matrix:
        """The φ (kL, q) of term t's units, with its effects on the factor's axes."""
        if t not in self.structure.terms:
            members = self.structure.residual.members[t]
            return self.rows if isinstance(members, slice) else self.rows[members]
        term = self.structure.terms[t]
        variances = np.repeat(self.factor.gammas[t].diagonal(), term.levels)
        out = self._own_columns(t, -1 / variances[None])
        return out if term.mendelian is None else term.mendelian @ out
