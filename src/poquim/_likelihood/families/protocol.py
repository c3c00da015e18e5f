"""What a likelihood asks of a family. The symbols are those of "Generalised models".

A row's log density has three parts: a *kernel* that depends on η, a *normaliser* that depends only
on the dispersion φ = 1 / shape, and a *constant*. A family with no shape ignores φ.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from poquim._common.arrays import Array
from poquim._design.model import Response
from poquim._design.residuals.protocol import LatentVariance
from poquim._likelihood.families.link import Link


@dataclass(frozen=True, eq=False)
class Observed:
    """A checked response `y` (N,), which is the share of successes if there are `trials` (N,).

    Each row counts `repeats` (N,) times in the likelihood, or once.
    """

    y: Array
    trials: Array | None = None
    repeats: Array | None = None


class Kernel(ABC):
    """The kernel of one trial of each row, at η (..., n) and φ. Each member is (..., n)."""

    @abstractmethod
    def value(self) -> Array:
        """The part of the log density that depends on η."""

    @abstractmethod
    def slope(self) -> Array:
        """s, the derivative of the value in η."""

    @abstractmethod
    def curvature(self) -> Array:
        """w, minus the derivative of s in η."""

    @abstractmethod
    def curvature_slope(self) -> Array:
        """w', the derivative of w in η."""

    def expected_curvature(self) -> Array:
        """The mean of w over the row's law. Under a canonical link that is w itself."""
        return self.curvature()

    def value_in_dispersion(self) -> Array:
        """The derivative of the value in φ, for a family that has a shape."""
        raise NotImplementedError

    def slopes_in_dispersion(self) -> tuple[Array, Array]:
        """The derivatives of s and of w in φ, for a family that has a shape."""
        raise NotImplementedError


@dataclass(frozen=True)
class Family(ABC):
    """The law of a row given the effects, whose mean has this `link`."""

    # Its value of `family`, its name in a sentence, and the links that it takes, the default first.
    name: ClassVar[str]
    title: ClassVar[str]
    link_choices: ClassVar[tuple[Link, ...]]
    # What exp of a coefficient is called, under each link that gives it a meaning.
    ratio_names: ClassVar[dict[str, str]]
    has_shape: ClassVar[bool] = False
    # Whether its law has chances, and not a density.
    is_discrete: ClassVar[bool] = True
    # Whether its response is a share of successes.
    has_trials: ClassVar[bool] = False
    # The family that it becomes where φ is zero. If there is none, φ must be positive.
    without_dispersion: ClassVar[str | None] = None
    # What to try where rows vary more than it allows. `None` says that its shape sees to that.
    if_overdispersed: ClassVar[str | None] = None

    link: Link

    @abstractmethod
    def observed(self, response: Response, repeats: Array | None) -> Observed:
        """The response with the user's weights, `repeats` (N,), or PoquimError if it cannot be."""

    @abstractmethod
    def kernel(self, y: Array, eta: Array, dispersion: float) -> Kernel:
        """The kernel of rows with the response y (n,), at η (..., n) and φ."""

    def normaliser(self, y: Array, dispersion: float) -> tuple[Array, Array]:
        """Each row's normaliser and its derivative in φ, as (N,) or as one number for all."""
        return np.zeros(()), np.zeros(())

    @abstractmethod
    def constant(self, observed: Observed) -> Array:
        """The part (N,) of each row's log density that depends on no parameter."""

    @abstractmethod
    def start(self, observed: Observed) -> Array:
        """A finite η (N,) at which each row's mean is close to its response."""

    def edges(self, y: Array) -> Array:
        """For each row (N,), −1 or 1 if its response is the least or greatest mean, and else 0."""
        return np.zeros(len(y))

    def noise_slope(self, eta: Array, dispersion: float) -> Array:
        """The slope (N,) in φ of the log of each row's variance, for a family that has a shape."""
        return np.full(len(eta), 1 / dispersion)

    @property
    @abstractmethod
    def latent(self) -> LatentVariance:
        """A row's own variance on the link scale. See "Latent shares"."""

    @abstractmethod
    def law(self, mean: Array, trials: Array | float, dispersion: float) -> Any:
        """SciPy's distribution of each row's response, times its trials, at these means (N,)."""

    def notes(self, response: Response) -> list[str]:
        """What a summary says of how to read this family's response and its shape."""
        return []
