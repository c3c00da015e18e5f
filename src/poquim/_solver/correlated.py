"""R⁻¹ for correlated residuals, with any complex step. See "Correlated residuals"."""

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
            out = out - 1j * self._steps[j] * part.solve(part.part_times(j, out.real))
        return out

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

    @property
    def traces(self) -> Array:
        """tr(R⁻¹R_j), (J_R,)."""
        if not self._steps.any():
            return self.covariance.traces
        return np.asarray(self.covariance.traces - 2j * self.covariance.information @ self._steps)
