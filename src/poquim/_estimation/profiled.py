"""A quadratic model in σ and β as one in σ alone. See "Coefficients that climb"."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import diagonal


class Profiled:
    """The model's `gradient` (..., J) and `curvature` (..., J, J) in σ, once β follows σ.

    It is made from a gradient and a curvature in the `size` entries of σ, and then in any of β.
    `gain` is what moving β alone would add. Only a single response may have entries of β.
    """

    def __init__(self, gradient: Array, curvature: Array, size: int) -> None:
        self.gradient, self.curvature, self.gain = gradient, curvature, 0.0
        self._step, self._slopes = np.zeros(0), np.zeros((0, size))
        if gradient.shape[-1] > size:
            cross = curvature[size:, :size]
            sides = np.column_stack([gradient[size:], cross])
            solved = np.linalg.solve(curvature[size:, size:], sides)
            self._step, self._slopes = solved[:, 0], solved[:, 1:]
            self.gradient = gradient[:size] - self._step @ cross
            self.curvature = curvature[:size, :size] - cross.T @ self._slopes
            # Rounding can take all of a tiny curvature, and more.
            diagonal(self.curvature)[:] = np.abs(diagonal(self.curvature)) + 1e-200
            self.gain = float(self._step @ gradient[size:]) / 2

    def beta_step(self, share: float, sigma_step: Array) -> Array:
        """The step (p,) in β that follows one in σ (J,), with this share of β's own step."""
        return np.asarray(share * self._step - self._slopes @ sigma_step)
