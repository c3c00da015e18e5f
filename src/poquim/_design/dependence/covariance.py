"""The residual's covariance R at one σ, as the operations that the solver needs.

R_j is its derivative in the j-th of the residual's J_R parameters. Vectors may be complex, and
nothing here conjugates them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from poquim._common.arrays import Array
from poquim._common.memo import lazy
from poquim._design.dependence.subjects import Subjects


class PanelMatrix(ABC):
    """A positive definite matrix for each subject of a panel, to multiply vectors (..., S, n).

    Every vector, given or returned, is zero in the empty cells. `logdet` is summed over the
    subjects. If a matrix is not positive definite, NumPy's LinAlgError is raised as it is made.
    """

    logdet: float

    @abstractmethod
    def times(self, vectors: Array) -> Array:
        """The matrix times the vectors."""

    @abstractmethod
    def whiten(self, vectors: Array) -> Array:
        """W times the vectors, where W'W is the inverse. It makes residuals uncorrelated."""

    @abstractmethod
    def whiten_transposed(self, vectors: Array) -> Array:
        """W' times the vectors."""

    @abstractmethod
    def solve(self, vectors: Array) -> Array:
        """The inverse times the vectors."""

    @property
    @abstractmethod
    def inverse_diagonal(self) -> Array:
        """The diagonal (S, n) of the inverse."""


class PanelCovariance(PanelMatrix):
    """R on one panel, with its derivatives in `size` parameters."""

    size: int

    @abstractmethod
    def part_times(self, j: int, vectors: Array) -> Array:
        """R_j times the vectors."""

    def sandwich_times(self, j: int, vectors: Array) -> Array:
        """R⁻¹R_j R⁻¹ times the vectors."""
        return self.solve(self.part_times(j, self.solve(vectors)))

    def row_products(self, left: Array, right: Array) -> Array:
        """Each cell's part (J_R, S, n) of Σ_c left[c]'R_j right[c], for vectors (c, S, n)."""
        return np.array([(left * self.part_times(j, right)).sum(axis=0) for j in range(self.size)])

    def later_sandwiches(self, left: Array, right: Array) -> Array:
        """Σ_c left[c]'R⁻¹R_j R⁻¹right[c] over the panel, for each parameter after the first."""
        later = range(1, self.size)
        return np.array([left.ravel() @ self.sandwich_times(j, right).ravel() for j in later])

    @property
    @abstractmethod
    def row_traces(self) -> Array:
        """The diagonal (J_R, S, n) of each R_j R⁻¹."""

    @property
    def traces(self) -> Array:
        """tr(R_j R⁻¹), (J_R,), summed over the subjects."""
        return np.asarray(self.row_traces.sum(axis=(1, 2)))

    @property
    @abstractmethod
    def sandwich_diagonals(self) -> Array:
        """The diagonal (J_R, S, n) of each R⁻¹R_j R⁻¹."""

    @property
    @abstractmethod
    def information(self) -> Array:
        """½ tr(R⁻¹R_j R⁻¹R_k), (J_R, J_R), summed over the subjects."""

    @property
    @abstractmethod
    def row_information(self) -> Array:
        """In proportion, what each cell says of each of the residual's terms, (terms, S, n)."""

    @property
    @abstractmethod
    def inflation(self) -> float:
        """Σ_i R_ii (R⁻¹)_ii, which is the number of rows if they are independent."""


class Covariance:
    """R on all the rows, from its `parts` on the `subjects`' panels. Vectors are (..., N)."""

    def __init__(self, subjects: Subjects, parts: list[PanelCovariance]) -> None:
        self.subjects, self.parts, self.size = subjects, parts, parts[0].size
        self.logdet = sum(part.logdet for part in parts)

    def each(self, act: Callable[[PanelCovariance, Array], Array], vectors: Array) -> Array:
        """The rows' values (..., N) of `act` on each panel's matrix and its part of the vectors."""
        pairs = zip(self.parts, self.subjects.panels, strict=True)
        return self.subjects.on_rows(act(part, panel.take(vectors)) for part, panel in pairs)

    def times(self, vectors: Array) -> Array:
        """R times the vectors."""
        return self.each(lambda part, own: part.times(own), vectors)

    def solve(self, vectors: Array) -> Array:
        """R⁻¹ times the vectors."""
        return self.each(lambda part, own: part.solve(own), vectors)

    def coloured(self, noise: Array) -> Array:
        """Residuals with the covariance R, from independent `noise` of variance 1."""
        return self.each(lambda part, own: part.times(part.whiten_transposed(own)), noise)

    def parts_times(self, vectors: Array, first: int = 0) -> Array:
        """Each R_j from the `first` on, times the vectors, as (J_R − first, ..., N)."""
        out = np.empty((self.size - first, *vectors.shape), dtype=vectors.dtype)
        cells = [panel.take(vectors) for panel in self.subjects.panels]
        for j, row in enumerate(out, first):
            pairs = zip(self.parts, cells, strict=True)
            row[:] = self.subjects.on_rows(part.part_times(j, own) for part, own in pairs)
        return out

    @property
    def inverse_diagonal(self) -> Array:
        """The diagonal (N,) of R⁻¹."""
        return self.subjects.on_rows(part.inverse_diagonal for part in self.parts)

    @lazy
    def traces(self) -> Array:
        """tr(R⁻¹R_j), (J_R,)."""
        return np.asarray(sum(part.traces for part in self.parts))

    @lazy
    def information(self) -> Array:
        """½ tr(R⁻¹R_j R⁻¹R_k), (J_R, J_R)."""
        return np.asarray(sum(part.information for part in self.parts))

    @property
    def inflation(self) -> float:
        """The mean of R_ii (R⁻¹)_ii, by which rounding grows as R nears a singular matrix."""
        return sum(part.inflation for part in self.parts) / len(self.subjects.codes)
