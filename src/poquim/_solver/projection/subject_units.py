"""P with whole subjects as the units of an unstructured residual. See "The kurtosis estimator".

A subject is then a level with an effect for each visit, and a visit that it lacks has a column of
zeros in Z. So the residual is a term of correlated effects like any other.
"""

import numpy as np
from scipy import sparse

from poquim._common.arrays import Array, Matrix
from poquim._common.memo import lazy, remembered
from poquim._design.dependence.subjects import Panel
from poquim._solver.elimination.factor import Factor
from poquim._solver.projection.projection import Projection
from poquim._solver.projection.unit_vectors import UnitVectors


def _only_panel(factor: Factor) -> Panel:
    """The panel (S, k) that has all the subjects of an unstructured residual."""
    assert factor.structure.subjects is not None
    (panel,) = factor.structure.subjects.subjects.panels
    return panel


class _SubjectVectors(UnitVectors):
    """The vectors φ, with one for each visit of each subject in place of the rows'."""

    factor: Factor

    @lazy
    def _residual_vectors(self) -> Matrix:
        """R⁻¹Z (kS, ...) on the members' columns, with zeros at a visit that a subject lacks."""
        inverse, rows = self.factor.products.residual, _only_panel(self.factor).rows.T.ravel()
        assert inverse is not None
        seen = np.flatnonzero(rows >= 0)
        shape = len(rows), self.structure.rows
        chosen = sparse.csr_array((np.ones(len(seen)), (seen, rows[seen])), shape)
        return chosen @ inverse.columns.as_matrix(inverse.times_z)


class SubjectProjection(Projection):
    """The members of `Projection`, where the units of term 0 are the subjects."""

    def __init__(self, factor: Factor) -> None:
        super().__init__(factor)
        self.vectors, self._panel = _SubjectVectors(factor), _only_panel(factor)
        self.units = (len(self._panel.rows), *self.structure.units[1:])

    @remembered
    def solved(self, t: int) -> Array:
        return super().solved(t) if t else np.ascontiguousarray(self._panel.take(self.rows).mT)

    @remembered
    def diagonal(self, t: int) -> Array:
        assert self.within is not None
        return super().diagonal(t) if t else self.within.matrices()
