"""A covariance that is a correlation matrix C, scaled on both sides by standard deviations."""

from abc import abstractmethod
from typing import cast

import numpy as np

from poquim._common.arrays import Array
from poquim._common.memo import lazy
from poquim._design.dependence.covariance import PanelCovariance, PanelMatrix


class PanelCorrelation(PanelMatrix):
    """C on one panel, with its derivative C_z in the correlation's parameter z."""

    @abstractmethod
    def slope_times(self, vectors: Array) -> Array:
        """C_z times the vectors."""

    def sandwich_times(self, vectors: Array) -> Array:
        """C⁻¹C_z C⁻¹ times the vectors."""
        return self.solve(self.slope_times(self.solve(vectors)))

    @abstractmethod
    def entrywise_times(self, vectors: Array) -> Array:
        """The matrix with the entries C_ik (C⁻¹)_ik, times the vectors."""

    @property
    @abstractmethod
    def row_traces(self) -> Array:
        """The diagonal (S, n) of C_z C⁻¹."""

    @property
    @abstractmethod
    def sandwich_diagonal(self) -> Array:
        """The diagonal (S, n) of C⁻¹C_z C⁻¹."""

    @property
    @abstractmethod
    def row_information(self) -> Array:
        """Each cell's part (S, n) of ½ tr(C⁻¹C_z C⁻¹C_z)."""


class Scaled(PanelCovariance):
    """R = D^½ C D^½. Its parameters are the `variances` (g,) in D, and then any z of C.

    The cells that have each variance are marked in `members` (g, S, n). C is the `matrix`, which
    must be a `PanelCorrelation` unless there is one variance and no z.
    """

    def __init__(self, matrix: PanelMatrix, variances: Array, members: Array, has_z: bool) -> None:
        self.correlation = cast(PanelCorrelation, matrix)
        self.variances, self.members = variances, members
        self.size, self._count, self._has_z = len(variances) + has_z, len(variances), has_z
        self.logdet = matrix.logdet + float(members.sum(axis=(1, 2)) @ np.log(variances))
        self._roots: Array = np.sqrt(variances[0])
        if self._count > 1:
            self._roots = np.sqrt(variances)[members.argmax(axis=0)]

    def _scaled(self, vectors: Array, power: int) -> Array:
        """The vectors times this power of the standard deviations."""
        return vectors if self._count == 1 == self._roots else vectors * self._roots**power

    def times(self, vectors: Array) -> Array:
        return self._scaled(self.correlation.times(self._scaled(vectors, 1)), 1)

    def whiten(self, vectors: Array) -> Array:
        return self.correlation.whiten(self._scaled(vectors, -1))

    def whiten_transposed(self, vectors: Array) -> Array:
        return self._scaled(self.correlation.whiten_transposed(vectors), -1)

    def solve(self, vectors: Array) -> Array:
        return self._scaled(self.correlation.solve(self._scaled(vectors, -1)), -1)

    @property
    def inverse_diagonal(self) -> Array:
        return self._scaled(self.correlation.inverse_diagonal, -2)

    def part_times(self, j: int, vectors: Array) -> Array:
        """R_j times the vectors. For a variance v it is (ER + RE) / 2v, where E marks v's rows."""
        if j == self._count:
            return self._scaled(self.correlation.slope_times(self._scaled(vectors, 1)), 1)
        if self._count == 1:
            return self.correlation.times(vectors)
        own = self.members[j]
        both: Array = own * self.times(vectors) + self.times(own * vectors)
        return np.asarray(both / (2 * self.variances[j]))

    def sandwich_times(self, j: int, vectors: Array) -> Array:
        if j == self._count:
            return self._scaled(self.correlation.sandwich_times(self._scaled(vectors, -1)), -1)
        own = self.members[j]
        both: Array = own * self.solve(vectors) + self.solve(own * vectors)
        return np.asarray(both / (2 * self.variances[j]))

    @lazy
    def _variance_traces(self) -> Array:
        """The diagonal (g, S, n) of R_j R⁻¹ for each variance."""
        marks = 1.0 * self.members
        if self._count > 1:
            marks = (marks + self.correlation.entrywise_times(marks)) / 2
        return np.asarray(marks / self.variances[:, None, None])

    def _with_z(self, of_variances: Array, of_z: Array) -> Array:
        """The variances' values (g, S, n), and after them those of z (S, n)."""
        return np.concatenate([of_variances, of_z[None]])

    @property
    def row_traces(self) -> Array:
        own = self._variance_traces
        return self._with_z(own, self.correlation.row_traces) if self._has_z else own

    @property
    def sandwich_diagonals(self) -> Array:
        own: Array = self.members * self.inverse_diagonal / self.variances[:, None, None]
        if not self._has_z:
            return own
        return self._with_z(own, self._scaled(self.correlation.sandwich_diagonal, -2))

    @property
    def information(self) -> Array:
        count, out = self._count, np.empty((self.size, self.size))
        # A variance's row is the sum over its own cells of the diagonals of R_k R⁻¹.
        sums = np.tensordot(self.members, self.row_traces, ((1, 2), (1, 2)))
        out[:count] = sums / (2 * self.variances[:, None])
        if self._has_z:
            out[count] = *out[:count, count], self.correlation.row_information.sum()
        return out

    @property
    def row_information(self) -> Array:
        own = 1.0 * self.members
        return self._with_z(own, self.correlation.row_information) if self._has_z else own

    @property
    def inflation(self) -> float:
        return float(self.correlation.inverse_diagonal.sum())
