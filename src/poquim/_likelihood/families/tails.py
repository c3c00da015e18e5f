"""The log of a chance and its derivatives in η, for each link that gives a chance."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from poquim._common.arrays import Array
from poquim._common.memo import lazy

# Beyond this size, η is taken as this, so that no power of a mean overflows or vanishes.
LARGEST = 150.0


def bounded_exp(eta: Array) -> Array:
    """exp(η), which stops growing at `LARGEST`."""
    capped = np.asarray(np.minimum(eta, LARGEST))
    return np.asarray(np.exp(capped, out=capped))


class Tail(ABC):
    """The log of a chance as a function of η, with its `first` three derivatives."""

    def __init__(self, eta: Array) -> None:
        self.eta = eta

    @property
    @abstractmethod
    def log(self) -> Array:
        """The log of the chance."""

    @property
    @abstractmethod
    def first(self) -> Array:
        """The first derivative of that log in η."""

    @property
    @abstractmethod
    def higher(self) -> tuple[Array, Array]:
        """The second and third derivatives of that log in η."""


class _Logistic(Tail):
    """The logistic distribution function."""

    @property
    def log(self) -> Array:
        return np.asarray(special.log_expit(self.eta))

    @property
    def first(self) -> Array:
        return np.asarray(special.expit(-self.eta))

    @property
    def higher(self) -> tuple[Array, Array]:
        chance, rest = special.expit(self.eta), self.first
        return -chance * rest, chance * rest * (chance - rest)


class _Normal(Tail):
    """The normal distribution function, whose first derivative is Mills's inverse ratio."""

    @property
    def log(self) -> Array:
        return np.asarray(special.log_ndtr(self.eta))

    @lazy
    def _ratio(self) -> Array:
        """The density over the distribution function, in a form that cannot underflow."""
        return np.asarray((2 / np.pi) ** 0.5 / special.erfcx(-self.eta / 2**0.5))

    @property
    def first(self) -> Array:
        return self._ratio

    @property
    def higher(self) -> tuple[Array, Array]:
        ratio = self._ratio
        second = -ratio * (ratio + self.eta)
        return second, -ratio - second * (2 * ratio + self.eta)


class _SomeEvent(Tail):
    """The chance 1 − exp(−exp(η)) of at least one event."""

    @lazy
    def _rate(self) -> Array:
        """exp(η), kept where the exponential of that is finite."""
        return np.asarray(np.exp(self.eta.clip(-LARGEST, 6.5)))

    @property
    def log(self) -> Array:
        return np.asarray(np.log(-np.expm1(-self._rate)))

    @property
    def first(self) -> Array:
        return np.asarray(self._rate / np.expm1(self._rate))

    @property
    def higher(self) -> tuple[Array, Array]:
        first = self.first
        factor = 1 - first - self._rate
        return first * factor, first * (factor * (factor - first) - self._rate)


class _NoEvent(Tail):
    """The chance exp(−exp(η)) of no event, whose log is its own derivative."""

    @property
    def log(self) -> Array:
        return -bounded_exp(self.eta)

    @property
    def first(self) -> Array:
        return self.log

    @property
    def higher(self) -> tuple[Array, Array]:
        return self.log, self.log


class _Mirrored(Tail):
    """The other tail of a symmetric law: its distribution function at −η."""

    def __init__(self, tail: type[Tail], eta: Array) -> None:
        self.tail = tail(-eta)

    @property
    def log(self) -> Array:
        return self.tail.log

    @property
    def first(self) -> Array:
        return -self.tail.first

    @property
    def higher(self) -> tuple[Array, Array]:
        second, third = self.tail.higher
        return second, -third


def logistic_tails(eta: Array) -> tuple[Tail, Tail]:
    """The tails of μ and of 1 − μ under the logit link."""
    return _Logistic(eta), _Mirrored(_Logistic, eta)


def normal_tails(eta: Array) -> tuple[Tail, Tail]:
    """The tails of μ and of 1 − μ under the probit link."""
    return _Normal(eta), _Mirrored(_Normal, eta)


def event_tails(eta: Array) -> tuple[Tail, Tail]:
    """The tails of μ and of 1 − μ under the complementary log-log link."""
    return _SomeEvent(eta), _NoEvent(eta)
