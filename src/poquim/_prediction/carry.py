"""What a subject's fitted residuals say of its new rows. See "Forecasts" on the method page."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from poquim._common.arrays import Array
from poquim._common.memo import lazy
from poquim._design.dependence.protocol import Carried, NewRows
from poquim._design.residuals.protocol import Residual


@dataclass(frozen=True, eq=False)
class Carry:
    """The residuals of `new` rows, whose variances are σ times their `parts` (J_R, n)."""

    residual: Residual
    new: NewRows
    parts: Array

    @lazy
    def _fitted_parts(self) -> Array:
        """The residual's `weighted_parts`, (J_R, N)."""
        assert self.residual.dependence is not None
        return self.residual.weighted_parts(len(self.residual.dependence.subjects.codes))

    def at(self, sigma: Array) -> Carried:
        """The weights c that predict each new residual from the weighted fitted ones, at σ (J,)."""
        assert self.residual.dependence is not None
        own = sigma[: len(self.parts)]
        found = self.residual.dependence.carried(own, self.new)
        left = sparse.diags_array(np.sqrt(own @ self.parts)) @ found.left
        right = found.right @ sparse.diags_array((own @ self._fitted_parts) ** -0.5)
        return Carried(left, right, found.explains)
