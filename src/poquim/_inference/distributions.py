"""Tails and quantiles of the reference laws. Infinite degrees of freedom are allowed."""

from typing import Any

import numpy as np
from scipy import special

from poquim._common.arrays import Array

# With this many degrees of freedom, t is the normal to the last digit.
ENDLESS = 1e17


def upper_tail(value: Any, degrees: Any) -> Any:
    """The chance that Student's t on these degrees of freedom exceeds the value."""
    return special.stdtr(np.minimum(degrees, ENDLESS), -value)


def critical_value(level: float, degrees: Any) -> Any:
    """The quantile of Student's t for a two-sided interval of this level."""
    return -special.stdtrit(np.minimum(degrees, ENDLESS), (1 - level) / 2)


def matching_t(z: Array, degrees: Array) -> Array:
    """The quantiles of Student's t that have the same upper tails as the normal quantiles z."""
    return np.asarray(-special.stdtrit(np.minimum(degrees, ENDLESS), special.ndtr(-z)))


def chi_tail(statistic: float, count: int, degrees: float = np.inf) -> float:
    """The chance that `count` times F(count, degrees) exceeds the statistic.

    With infinite degrees that is the tail of χ².
    """
    if not count:
        return float(statistic <= 0)
    if degrees > ENDLESS**0.5:
        return float(special.chdtrc(count, statistic))
    return float(special.fdtrc(count, degrees, statistic / count))


def boundary_tail(statistic: float, count: int, bounded: int, degrees: float = np.inf) -> float:
    """The tail of a statistic for `count` constraints, of which `bounded` are one-sided.

    Each of those is idle half the time, so it is a binomial mixture of the laws of `chi_tail`.
    """
    if statistic == 0:
        return 1.0
    return sum(
        special.binom(bounded, idle) * chi_tail(statistic, count - idle, degrees) / 2**bounded
        for idle in range(bounded + 1)
    )
