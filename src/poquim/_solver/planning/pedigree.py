"""A pedigree's part of the equations: the inverse of its relationship matrix."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from poquim._common.arrays import Array, Matrix


@dataclass(frozen=True, eq=False)
class InverseRelationship:
    """The entries of A⁻¹ − I for a pedigree with the relationship matrix A.

    Entry i is `values[i]`, between the animals first[i] <= second[i].
    """

    first: Array
    second: Array
    values: Array

    @staticmethod
    def of(mendelian: Matrix) -> "InverseRelationship":
        """The entries from the matrix (L, L) that takes effects to their sampling terms."""
        # Entries that cancel are kept, since the sampling terms need the inverse there.
        pairs = sparse.triu(abs(mendelian).T @ abs(mendelian), format="coo")
        first, second = pairs.row.astype(np.intp), pairs.col.astype(np.intp)
        values = (mendelian.T @ mendelian).tocsr()[first, second] - (first == second)
        return InverseRelationship(first, second, values)
