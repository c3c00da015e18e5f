"""Small dense matrices, one for each subject of a panel, held with their Cholesky factors."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import diagonal, outer
from poquim._common.memo import lazy
from poquim._design.dependence.covariance import PanelMatrix
from poquim._design.dependence.subjects import by_subject


class Factored(PanelMatrix):
    """Each subject has the matrix `which` (S,) of the distinct `matrices` (P, n, n).

    Those are read only between the cells that are `present` (P, n) in each.
    """

    def __init__(self, matrices: Array, present: Array, which: Array) -> None:
        self.which, self.counts = which, np.bincount(which, minlength=len(present))
        both = outer(present, present)
        self.matrices = matrices * both
        # An empty cell gets the identity's row, and then loses it again.
        roots = np.linalg.cholesky(np.where(both, matrices, np.eye(present.shape[1])))
        self.logdet = float(2 * self.counts @ np.log(diagonal(roots)).sum(axis=1))
        self._whitening = np.linalg.inv(roots) * both
        self.inverses: Array = self._whitening.mT @ self._whitening

    @lazy
    def subject_inverses(self) -> Array:
        """Each subject's inverse, (S, n, n)."""
        return np.asarray(self.inverses[self.which])

    def times(self, vectors: Array) -> Array:
        return by_subject(self.matrices[self.which], vectors)

    def whiten(self, vectors: Array) -> Array:
        return by_subject(self._whitening[self.which], vectors)

    def whiten_transposed(self, vectors: Array) -> Array:
        return by_subject(self._whitening[self.which].mT, vectors)

    def solve(self, vectors: Array) -> Array:
        return by_subject(self.subject_inverses, vectors)

    @property
    def inverse_diagonal(self) -> Array:
        return np.asarray(diagonal(self.inverses)[self.which])
