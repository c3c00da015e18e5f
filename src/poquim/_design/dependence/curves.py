"""A correlation ρ as a function of its parameter z. See "The correlation's parameter"."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from poquim._common.arrays import Array

# A power has no useful slope at zero, so where one is needed it is taken this far away.
NEAR_ZERO = 1e-3
# No slope is below this, so that it keeps its sign where ρ underflows.
LEAST_SLOPE = 1e-290
# The region takes its coordinate at a shorter lag than the median if the correlation there is less.
LEAST_CORRELATION = 0.1
# The least eigenvalue of a group's correlation matrix, which stands in for zero.
LEAST_EIGENVALUE = 1e-5
# Beyond this z, ρ is 1 to within rounding.
FARTHEST = 100.0


class Curve(ABC):
    """A rising function from z to ρ, which is 0 at 0."""

    @property
    @abstractmethod
    def lowest(self) -> float:
        """The least z that gives a model, which may be −∞."""

    @abstractmethod
    def at(self, z: Array) -> tuple[Array, Array]:
        """ρ at each z, and its slope. Below the lowest z, ρ stays at the end of its range.

        A slope that is zero or infinite at z = 0 is NaN there, since it gives no standard error.
        """

    @abstractmethod
    def inverse(self, rho: float) -> float:
        """The z of a ρ within the range."""

    @property
    def range(self) -> tuple[float, float]:
        """The least and the greatest ρ."""
        return float(self.at(np.array(-FARTHEST))[0]), 1.0

    def nudged(self) -> "Curve":
        """This curve, but with a finite and positive slope at 0, for a search to start from."""
        return self

    def power(self, exponent: float) -> "Curve | None":
        """The curve of ρ to this power, or None if that is no such curve."""
        return None

    def moved(self, z: float, moves: Array) -> tuple[Array, Array]:
        """The changes in z, and their slopes, when the region's coordinate moves in a line from z.

        To first order they are the `moves` themselves.
        """
        return moves, np.ones_like(moves)


@dataclass(frozen=True)
class SerialCurve(Curve):
    """tanh z is the correlation at the shortest lag, and ρ is that at `lag` times the shortest.

    ρ may be negative if it is `signed`. The median step in time is `step` times the shortest lag.
    """

    lag: float
    step: float
    signed: bool
    is_nudged: bool = False

    @property
    def lowest(self) -> float:
        return -np.inf if self.signed else 0.0

    def at(self, z: Array) -> tuple[Array, Array]:
        with np.errstate(divide="ignore"):
            rho = np.sign(z) * np.exp(self.lag * log_tanh(z))
        is_flat = (z == 0) & (self.lag != 1)
        size = np.clip(np.where(is_flat, NEAR_ZERO, np.abs(z)), 1e-300, FARTHEST)
        slope = self.lag * np.exp((self.lag - 1) * log_tanh(size)) / np.cosh(size) ** 2
        slope = np.where(is_flat & (not self.is_nudged), np.nan, np.maximum(slope, LEAST_SLOPE))
        inside = z >= self.lowest
        return rho * inside + 0.0, slope * inside

    def nudged(self) -> "SerialCurve":
        return replace(self, is_nudged=True)

    def inverse(self, rho: float) -> float:
        with np.errstate(divide="ignore"):
            return float(np.sign(rho) * arctanh_of_log(np.log(abs(rho)) / self.lag))

    def power(self, exponent: float) -> "SerialCurve | None":
        is_rising = exponent > 0 and (not self.signed or exponent % 2 == 1)
        return replace(self, lag=self.lag * exponent) if is_rising else None

    def moved(self, z: float, moves: Array) -> tuple[Array, Array]:
        """The changes in z when atanh of the correlation at the median step moves in a line."""
        with np.errstate(divide="ignore"):
            step = min(self.step, np.log(LEAST_CORRELATION) / log_tanh(np.array(z)))
        if step <= 1:
            return super().moved(z, moves)
        there, forth = _at_other_lag(np.array(z), step)
        back, slopes = _at_other_lag(there + forth * moves, 1 / step)
        return back - z, slopes * forth


@dataclass(frozen=True)
class FisherCurve(Curve):
    """Fisher's z for groups of a typical `size`: half the log of the ratio of the mean squares.

    ρ stays above −1 / (`largest` − 1), where the largest group's matrix would be singular.
    """

    size: float
    largest: int

    @property
    def lowest(self) -> float:
        return self.inverse((LEAST_EIGENVALUE - 1) / (self.largest - 1))

    @property
    def range(self) -> tuple[float, float]:
        return -1 / (self.largest - 1), 1.0

    def at(self, z: Array) -> tuple[Array, Array]:
        grown = np.expm1(2 * np.clip(z, -FARTHEST, FARTHEST))
        rho, slope = (
            grown / (grown + self.size),
            2 * self.size * (grown + 1) / (grown + self.size) ** 2,
        )
        least = self.range[0]
        return np.maximum(rho, least), slope * (rho > least)

    def inverse(self, rho: float) -> float:
        with np.errstate(divide="ignore"):
            return float(np.log1p((self.size - 1) * rho) - np.log1p(-rho)) / 2


def log_tanh(z: Array) -> Array:
    """log tanh |z|, to full precision where tanh is near 1 too."""
    return np.asarray(-np.log1p(2 / np.expm1(2 * np.minimum(np.abs(z), FARTHEST))))


def arctanh_of_log(logs: Array) -> Array:
    """atanh of the correlations that have these logs, to full precision near 1 too."""
    return np.asarray((np.log1p(np.exp(logs)) - np.log(-np.expm1(logs))) / 2)


def _at_other_lag(z: Array, lag: float) -> tuple[Array, Array]:
    """atanh of the correlation at this multiple of z's lag, with z's sign, and its slope in z."""
    size = np.clip(np.abs(z), 1e-12, FARTHEST / 2)
    out = np.maximum(arctanh_of_log(lag * log_tanh(size)), 0.0)
    return np.sign(z) * out, lag * np.sinh(2 * out) / np.sinh(2 * size)
