"""A vector φ for each unit, such that Z_a'V⁻¹Z_b = −φ_a'Cφ_b if a ≠ b. See "Entries of P".

A row's is its row of R⁻¹Z. A level's is −Γ⁻¹ at its own columns.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from poquim._common.arrays import Array, Matrix, compact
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
        return self.on_factor(self.structure.member_loadings)

    @lazy
    def _member_columns(self) -> dict[int, slice]:
        """Each term's columns in a matrix that has the terms' members side by side."""
        terms = self.structure.terms
        ends = np.cumsum([term.width * term.members for term in terms.values()]).tolist()
        return dict(zip(terms, map(slice, [0, *ends], ends), strict=True))

    @property
    def _has_kinship(self) -> bool:
        """Whether some term's levels are not its members, so that a row's φ is dense."""
        return any(term.kinship for term in self.structure.terms.values())

    def on_factor(self, matrix: Matrix) -> Matrix:
        """A matrix (n, ...) on the members' columns of Z, terms side by side, on the factor's."""
        if not self._placement:
            return matrix
        if not self._has_kinship:
            return matrix @ sparse.vstack(list(self._placement.values()), format="csr")
        terms, columns = self.structure.terms, self._member_columns
        return self.placed({t: terms[t].from_member_columns(matrix[:, columns[t]]) for t in terms})

    @lazy
    def _residual_vectors(self) -> Matrix:
        """R⁻¹Z for each row, on the members' columns."""
        out, weights = self.structure.member_loadings, self.factor.weights
        return out if weights is None else sparse.diags_array(weights) @ out

    def _of_residual(self, t: int) -> Matrix:
        """R⁻¹Z for each unit of the residual's term t, on the members' columns."""
        rows = self.structure.residual.members[t]
        return self._residual_vectors if isinstance(rows, slice) else self._residual_vectors[rows]

    @lazy
    def rows(self) -> Matrix:
        """The φ of every row, R⁻¹Z, (N, q)."""
        return compact(self.on_factor(self._residual_vectors))

    def some(self, t: int, places: Array) -> Matrix:
        """The rows (n, q) of `of(t)` that have these places, with no others formed if dense."""
        if t in self.structure.terms or not self._has_kinship:
            return self.of(t)[places]
        return self.on_factor(self._of_residual(t)[places])

    def times(self, t: int, vectors: Array) -> Array:
        """`of(t)` times each of the vectors (c, q), as (kL, c), without forming it if dense."""
        if t in self.structure.terms or not self._has_kinship:
            return np.asarray(self.of(t) @ vectors.T)
        terms, by_term = self.structure.terms, self.factor.by_term(vectors)
        effects = [terms[u].to_members(by_term[u]).reshape(len(vectors), -1) for u in terms]
        return np.asarray(self._of_residual(t) @ np.hstack(effects).T)

    @remembered
    def of(self, t: int) -> Matrix:
        """The φ (kL, q) of term t's units, with its effects on the factor's axes."""
        if t not in self.structure.terms:
            return compact(self.on_factor(self._of_residual(t)))
        term = self.structure.terms[t]
        variances = np.repeat(self.factor.gammas[t].diagonal(), term.levels)
        out = self._own_columns(t, -1 / variances[None])
        if term.mendelian is None:
            return out
        return sparse.block_diag([term.mendelian] * term.width, format="csr") @ out
