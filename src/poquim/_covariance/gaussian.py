"""cov="gaussian": normal theory, in which I₁ = G."""

import numpy as np

from poquim._common.arrays import Array
from poquim._covariance.protocol import Calibration, Inflation, Parts
from poquim._likelihood import Evaluation


class Gaussian:
    def __init__(self, point: Evaluation) -> None:
        self.point = point

    @property
    def parts(self) -> Parts:
        return Parts(np.zeros_like(self.point.information), self.point.information)

    @property
    def components(self) -> Array:
        return self.point.inverse_information

    @property
    def coefficients(self) -> Array:
        return self.point.beta_covariance

    @property
    def cross(self) -> Array:
        return np.zeros((self.point.structure.rank, self.point.layout.size))

    def calibration(self, directions: Array) -> Calibration:
        return Calibration.normal(directions)

    def inflation(self, rows: Array, joint: bool) -> Inflation:
        return Inflation()
