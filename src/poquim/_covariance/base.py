"""What the three estimators share: each is G⁻¹I₁G⁻¹, with its own I₁."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from poquim._arrays import Array, symmetric
from poquim._solver.point import Point


@dataclass(frozen=True, slots=True)
class Parts:
    """I₁, the covariance of the score for σ, as the sum of two (J, J) parts."""

    observed: Array
    estimated: Array


class Gaussian:
    """The normal-theory covariance, I₁ = G."""

    def __init__(self, point: Point) -> None:
        self.point = point

    @property
    def information(self) -> Array:
        return self.point.information

    @property
    def inverse(self) -> Array:
        return self.point.inverse_information

    @cached_property
    def parts(self) -> Parts:
        return Parts(np.zeros_like(self.information), self.information)

    @cached_property
    def cross(self) -> Array:
        """The covariance (p, J) of the score for β with the score for σ."""
        return np.zeros((self.point.structure.rank, self.point.layout.size))

    def sandwich(self, meat: Array) -> Array:
        return symmetric(self.inverse @ meat @ self.inverse)

    @cached_property
    def components(self) -> Array:
        """The covariance (J, J) of σ̂."""
        return self.sandwich(self.parts.observed + self.parts.estimated)

    @cached_property
    def joint(self) -> Array:
        """The covariance of β̂ and σ̂ together."""
        fixed = self.point.beta_covariance
        cross = fixed @ self.cross @ self.inverse
        return np.block([[fixed, cross], [cross.T, self.components]])

    def degrees(self, direction: Array) -> float:
        """How well the variance of direction'σ̂ is known, as degrees of freedom."""
        return np.inf
