"""R⁻¹ for correlated residuals, with any complex step. See "Correlated residuals"."""

from collections.abc import Sequence

import numpy as np

from poquim._common.arrays import Array
from poquim._common.memo import lazy
from poquim._design.dependence.covariance import Covariance, PanelCovariance
from poquim._solver.planning.subjects import SubjectColumns


class ResidualInverse:
    """The inverse of the `covariance` R, plus any imaginary `steps` (J_R,) times its R_j.

    That step is along a line, though R may be curved in its parameters. So the R_j stay as they
    are, and the slope of tr(PR_k) is −2G_jk with no second derivative in it.
    """

    def __init__(self, covariance: Covariance, columns: SubjectColumns, steps: Array) -> None:
        self.covariance, self.columns, self._steps = covariance, columns, steps

    def on_panel(self, part: PanelCovariance, vectors: Array) -> Array:
        """The inverse on one panel, which has this `part` of R, times the vectors (..., S, n)."""
        out = part.solve(vectors)
        for j in np.flatnonzero(self._steps).tolist():
            out = out - 1j * self._steps[j] * part.sandwich_times(j, vectors.real)
        return out

    def stepped(self, part: PanelCovariance, vectors: Array) -> Array:
        """R times `on_panel`, which is the vectors themselves if there is no step."""
        for j in np.flatnonzero(self._steps).tolist():
            vectors = vectors - 1j * self._steps[j] * part.part_times(j, part.solve(vectors.real))
        return vectors

    def times(self, vectors: Array) -> Array:
        """The inverse times the vectors (..., N)."""
        return self.covariance.each(self.on_panel, vectors)

    @lazy
    def times_z(self) -> list[Array]:
        """For each panel, the inverse times the columns of Z that it touches, (K, S, n)."""
        pairs = zip(self.covariance.parts, self.columns.touched, strict=True)
        return [
            self.on_panel(part, own.values) if len(own.values) else own.values
            for part, own in pairs
        ]

    def products(self, cells: Sequence[Array]) -> tuple[dict[int, Array], Array]:
        """Z'R⁻¹v (c, k, L) by term, and v'R⁻¹v (c, c), from each panel's `cells` (c, S, n) of v."""
        flat = [
            (self.on_panel(part, own).reshape(len(own), -1), own.reshape(len(own), -1))
            for part, own in zip(self.covariance.parts, cells, strict=True)
        ]
        corner = np.asarray(sum(solved @ own.T for solved, own in flat))
        return self.columns.by_term(self.times_z, cells), corner

    @property
    def traces(self) -> Array:
        """tr(R⁻¹R_j), (J_R,)."""
        if not self._steps.any():
            return self.covariance.traces
        return np.asarray(self.covariance.traces - 2j * self.covariance.information @ self._steps)
