"""What inference asks of a covariance estimator, in the solver's units."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import symmetric
from poquim._likelihood import Evaluation


@dataclass(frozen=True, slots=True)
class Parts:
    """I₁, the covariance of the score for σ, as the sum of two (J, J) parts.

    `observed_coefficients` (p, p) is the observed part of the covariance of β̂.
    """

    observed: Array
    estimated: Array
    observed_coefficients: Array | None = None


@dataclass(frozen=True, slots=True)
class Calibration:
    """How well each estimate's variance is known, as degrees of freedom ν, and its skew γ."""

    degrees: Array
    skew: Array

    @staticmethod
    def normal(directions: Array) -> "Calibration":
        """That of estimates which are referred to the normal law."""
        return Calibration(np.full(directions.shape[:-1], np.inf), np.zeros(directions.shape[:-1]))


@dataclass(frozen=True, slots=True)
class Inflation:
    """The `factor` f >= 1 on the model's variance of Lβ̂, and the clusters' degrees of freedom."""

    factor: Array | float = 1.0
    degrees: Array | float = np.inf


class Estimator(Protocol):
    """Made from a `Evaluation`. Each member is computed on first use."""

    @property
    def parts(self) -> Parts: ...

    @property
    def components(self) -> Array:
        """The covariance (J, J) of σ̂."""

    @property
    def coefficients(self) -> Array:
        """The covariance (p, p) of β̂."""

    @property
    def cross(self) -> Array:
        """The covariance (p, J) of β̂ with σ̂."""

    def calibration(self, directions: Array) -> Calibration:
        """ν and γ (..., n) of the estimate d'σ̂, for each row d of `directions` (..., n, J)."""

    def inflation(self, rows: Array, joint: bool) -> Inflation:
        """For each of the combinations `rows` (n, p) of β̂, or for them all as one hypothesis."""


def sandwich(point: Evaluation, meat: Array) -> Array:
    """G⁻¹I₁G⁻¹."""
    return symmetric(point.inverse_information @ meat @ point.inverse_information)
