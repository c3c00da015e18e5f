"""Compound symmetry: any two rows of a subject have the same correlation."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import sparse

from poquim._common.arrays import Array, Index
from poquim._common.errors import PoquimError
from poquim._common.partitions import renumbered
from poquim._design.dependence.correlation import Correlation
from poquim._design.dependence.curves import FisherCurve
from poquim._design.dependence.protocol import Builder, Carried, NewRows
from poquim._design.dependence.scaled import PanelCorrelation
from poquim._design.dependence.subjects import Subjects
from poquim._design.groups import Grouping
from poquim._formula.correlation import CorrelationPart
from poquim._reading.table import Table

TRIAL_CORRELATIONS = (0.3, 0.0, 0.7, 0.95)
# A correlation nearer than this to 1 leaves the rows of a subject nothing of their own.
ALL_BUT_ONE = 1e-9


@dataclass(frozen=True, eq=False, kw_only=True)
class Exchangeable(Correlation):
    """The structure cs(g)."""

    @staticmethod
    def read(part: CorrelationPart, table: Table) -> tuple[list[tuple[str, Array]], Builder]:
        """The further columns that it uses, which are none, and its builder."""
        return [], partial(Exchangeable._of, part)

    @staticmethod
    def _of(part: CorrelationPart, rows: Index, grouping: Grouping, codes: Array) -> "Exchangeable":
        """The structure of the subjects `codes` (N,), if any assumed correlation is possible."""
        text, assumed = part.text, part.assumed
        subjects = Subjects.in_order(codes)
        sizes = subjects.sizes
        several = sizes[sizes > 1] if sizes.max() > 1 else np.array([2])
        shape = FisherCurve(float(several.mean()), int(several.max()))
        if assumed is not None and assumed <= shape.range[0]:
            raise PoquimError(
                f"The correlation in {text} is impossible: the level "
                f"'{grouping.label(int(sizes.argmax()))}' has {sizes.max():,} rows, so it must be "
                f"above {shape.range[0]:.3g}."
            )
        return Exchangeable(
            text=text, grouping=grouping, subjects=subjects, shape=shape, assumed=assumed
        )

    @property
    def trial_values(self) -> list[float]:
        return [self.shape.inverse(rho) for rho in TRIAL_CORRELATIONS]

    def matrices(self, z: float) -> list[PanelCorrelation]:
        rho, slope = map(float, self.shape.at(np.array(z)))
        return [_Matrices(panel.present, rho, slope) for panel in self.subjects.panels]

    def subset(self, keep: Array) -> Self:
        return replace(self, subjects=Subjects.in_order(renumbered(self.subjects.codes[keep])))

    def carried(self, sigma: Array, new: NewRows) -> Carried:
        rho, subjects = float(self.shape.at(np.array(self.z(sigma)))[0]), self.subjects
        sizes, rows = subjects.sizes[new.subjects], len(subjects.codes)
        weights = (new.subjects >= 0) * rho / (1 + (sizes - 1) * rho)
        places = np.arange(len(sizes)), np.maximum(new.subjects, 0)
        left = sparse.csr_array((weights, places), (len(sizes), subjects.count))
        right = sparse.csr_array((np.ones(rows), (subjects.codes, np.arange(rows))))
        # Under a negative correlation, the largest subjects may have no room for another row.
        return Carried(left, right, np.minimum(weights * sizes * rho, 1.0))

    @property
    def description(self) -> str:
        return f"one correlation within each level of {self.group} (compound symmetry)"

    def singular_fault(self, sigma: Array, x: Array, y: Array) -> str | None:
        if self.curve is None or self.curve.at(sigma[-1])[0] < 1 - ALL_BUT_ONE:
            return None
        return f"the residuals are the same within each level of '{self.group}'"

    def boundary_note(self) -> str:
        return (
            "cor(residual) is estimated at its least possible value, on the boundary: the "
            f"residuals of the largest level of '{self.group}' sum to zero. Trust the interval "
            "there, not the standard error."
        )


class _Matrices(PanelCorrelation):
    """C = (1 − ρ)I + ρ11' on the cells that are `present`, where ρ has this `slope` in z.

    Its eigenvalue is `along` for a subject's mean, and `across` for the contrasts. Those of C_z are
    (n − 1) times the slope, and minus the slope.
    """

    def __init__(self, present: Array, rho: float, slope: float) -> None:
        self.present, self.slope, self.sizes = present, slope, present.sum(axis=1, keepdims=True)
        self.along, self.across = 1 + (self.sizes - 1) * rho, 1 - rho
        if not (self.across > 0 and self.along.min() > 0):
            raise np.linalg.LinAlgError
        self.logdet = float((np.log(self.along) + (self.sizes - 1) * np.log(self.across)).sum())

    def _with_eigenvalues(self, along: Array, across: Array | float, vectors: Array) -> Array:
        """The matrix that has C's eigenvectors and these eigenvalues, times the vectors."""
        means = vectors.sum(axis=-1, keepdims=True) / self.sizes * self.present
        return np.asarray(across * (vectors - means) + along * means)

    def _diagonal(self, along: Array, across: float) -> Array:
        """The diagonal (S, n) of the matrix that has C's eigenvectors and these eigenvalues."""
        return np.asarray((along + (self.sizes - 1) * across) / self.sizes * self.present)

    def times(self, vectors: Array) -> Array:
        return self._with_eigenvalues(self.along, self.across, vectors)

    def whiten(self, vectors: Array) -> Array:
        """The symmetric root of C⁻¹ times the vectors, so that the rows' order does not matter."""
        return self._with_eigenvalues(self.along**-0.5, self.across**-0.5, vectors)

    def whiten_transposed(self, vectors: Array) -> Array:
        return self.whiten(vectors)

    def solve(self, vectors: Array) -> Array:
        return self._with_eigenvalues(1 / self.along, 1 / self.across, vectors)

    @property
    def inverse_diagonal(self) -> Array:
        return self._diagonal(1 / self.along, 1 / self.across)

    def slope_times(self, vectors: Array) -> Array:
        return self._with_eigenvalues(self.slope * (self.sizes - 1), -self.slope, vectors)

    def entrywise_times(self, vectors: Array) -> Array:
        # The matrix's rows sum to 1, and two different rows have ρ times C⁻¹'s entry.
        between = (1 - self.across) * (1 / self.along - 1 / self.across)
        return self._with_eigenvalues(np.ones(1), 1 - between, vectors)

    @property
    def row_traces(self) -> Array:
        return self.slope * self._diagonal((self.sizes - 1) / self.along, -1 / self.across)

    @property
    def sandwich_diagonal(self) -> Array:
        return self.slope * self._diagonal((self.sizes - 1) / self.along**2, -(self.across**-2))

    @property
    def row_information(self) -> Array:
        squares = self._diagonal(((self.sizes - 1) / self.along) ** 2, self.across**-2)
        return self.slope**2 * squares / 2
