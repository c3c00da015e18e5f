"""A pedigree's part of the equations: the inverse of its relationship matrix."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from poquim._common.arrays import Array, Matrix, ranges
from poquim._common.memo import lazy


@dataclass(frozen=True, eq=False)
class InverseRelationship:
    """The entries of A⁻¹ − I for a pedigree with the relationship matrix A.

    Entry i is `values[i]`, between the animals first[i] <= second[i], in rising order. The
    matrix `mendelian` (L, L) takes effects to their sampling terms.
    """

    first: Array
    second: Array
    values: Array
    mendelian: Matrix

    @staticmethod
    def of(mendelian: Matrix) -> "InverseRelationship":
        """The entries from the matrix (L, L) that takes effects to their sampling terms."""
        # Entries that cancel are kept, since the sampling terms need the inverse there.
        pairs = (
            sparse.triu(abs(mendelian).T @ abs(mendelian), format="csr").sorted_indices().tocoo()
        )
        first, second = pairs.row.astype(np.intp), pairs.col.astype(np.intp)
        values = (mendelian.T @ mendelian).tocsr()[first, second] - (first == second)
        return InverseRelationship(first, second, values, sparse.csr_array(mendelian))

    @property
    def total_weights(self) -> Array:
        """The weight (pairs,) of each entry of a symmetric matrix C in tr(A⁻¹C)."""
        return np.where(self.first == self.second, self.values + 1, 2 * self.values)

    @lazy
    def unit_weights(self) -> Matrix:
        """The weight (L, pairs) of each entry of a covariance in each sampling term's variance."""
        root, count = self.mendelian.sorted_indices(), self.mendelian.shape[0]
        animal = np.repeat(np.arange(count), np.diff(root.indptr))
        entries = np.arange(root.nnz)
        later = root.indptr[animal + 1] - entries
        a, b = np.repeat(entries, later), ranges(entries, later)
        keys = root.indices[a].astype(np.intp) * count + root.indices[b]
        pairs = np.searchsorted(self.first * count + self.second, keys)
        weights = root.data[a] * root.data[b] * (1 + (a != b))
        return sparse.csr_array((weights, (animal[a], pairs)), (count, len(self.first)))
