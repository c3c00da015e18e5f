"""What inference asks of a covariance estimator, in the solver's units."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import symmetric
from poquim._design.design import Design
from poquim._likelihood import Evaluation
from poquim._solver import Structure


@dataclass(frozen=True, slots=True)
class Parts:
    """I, the covariance of the score for σ, as the sum of two (J, J) parts.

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


@dataclass(frozen=True, slots=True)
class Inflation:
    """The `factor` f >= 1 on the model's variance of Lβ̂, and the clusters' degrees of freedom."""

    factor: Array | float = 1.0
    degrees: Array | float = np.inf


class Estimator(ABC):
    """An estimate of the covariance of β̂ and σ̂ at one `point`. Members wait for their first use.

    The defaults are those of an estimator that leaves the coefficients to the model.
    """

    # Its value of `cov`, its word in a table's heading, and what a report says its errors do.
    name: ClassVar[str]
    label: ClassVar[str]
    description: ClassVar[str]
    # Whether `point` may be that of a batch of responses.
    takes_batches: ClassVar[bool] = False
    # Whether the likelihood is taken to be true. Intervals and tests then come from its profile.
    trusts_likelihood: ClassVar[bool] = False
    # Whether it observes the scores of independent clusters, and so has a sandwich for β̂ too.
    has_clusters: ClassVar[bool] = False
    # Whether a variance can come out negative. For the others that is only rounding.
    can_be_negative: ClassVar[bool] = False
    # Whether the likelihood ratio for a zero variance must also pass with its ν and γ.
    calibrates_zero: ClassVar[bool] = False
    # Whether coefficients are referred to Student's t, and not to the normal law.
    has_degrees: ClassVar[bool] = True
    # The word in a table's heading for the model's own errors, which stand beside its.
    model_label: ClassVar[str] = "normal"

    def __init__(self, point: Evaluation) -> None:
        self.point = point

    @classmethod
    def for_design(cls, structure: Structure) -> "type[Estimator]":
        """The estimator that serves for this one on a design: itself, or a stand-in."""
        return cls

    @property
    @abstractmethod
    def parts(self) -> Parts:
        """The covariance of the score for σ, as its observed and estimated parts."""

    @property
    @abstractmethod
    def components(self) -> Array:
        """The covariance (..., J, J) of σ̂."""

    @property
    def coefficients(self) -> Array:
        """The covariance (..., p, p) of β̂."""
        return self.point.beta_covariance

    @property
    @abstractmethod
    def cross(self) -> Array:
        """The covariance (..., p, J) of β̂ with σ̂."""

    def calibration(self, directions: Array) -> Calibration:
        """ν and γ (..., n) of the estimate d'σ̂, for each row d of `directions` (..., n, J)."""
        return Calibration(np.full(directions.shape[:-1], np.inf), np.zeros(directions.shape[:-1]))

    def inflation(self, rows: Array, joint: bool) -> Inflation:
        """The inflation of each combination `rows` (n, p) of β̂, or if `joint` of all as one."""
        return Inflation()

    def influences(self) -> dict[int, tuple[Array, Array]]:
        """For each top factor, its levels' δ_g: for β (p, L), and for σ (J, L)."""
        return {}

    def for_zero(self, null: Evaluation, confined: Mapping[int, Array]) -> "Estimator":
        """The estimator that scales the likelihood ratio for a zero variance.

        `null` is the fit under that hypothesis, and `confined` has the projection (k, k) onto the
        effects that it leaves the term.
        """
        return type(self)(null)

    def cautions(self, design: Design) -> list[str]:
        """Where this design is too small or too uneven for the estimator, in plain words."""
        return []

    def notes(self, design: Design) -> list[str]:
        """What the estimator assumes of this design, beyond what its name says."""
        return []

    def negative_variance(self, subject: str) -> str:
        """The caution for a negative variance of `subject`."""
        return (
            f'cov="{self.name}" gives a negative variance for {subject}, so its standard error, '
            "interval and test are NaN."
        )


def sandwich(bread: Array, meat: Array) -> Array:
    """G⁻¹I G⁻¹ (..., J, J), from the `bread` G⁻¹ and the covariance I of the score."""
    return symmetric(bread @ meat @ bread)
