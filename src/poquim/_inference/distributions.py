"""Tails and quantiles of the reference laws. Infinite degrees of freedom are allowed."""

from typing import Any

import numpy as np
from scipy import special

from poquim._common.arrays import Array

# With this many degrees of freedom, t is the normal to the last digit.
ENDLESS = 1e17


def upper_tail(value: Any, degrees: Any) -> Any:
    """The chance that Student's t exceeds the value."""
    return special.stdtr(np.minimum(degrees, ENDLESS), -value)


def critical_value(level: float, degrees: Any) -> Any:
    return -special.stdtrit(np.minimum(degrees, ENDLESS), (1 - level) / 2)


def matching_t(z: Array, degrees: Array) -> Array:
    """The quantiles of Student's t that have the same upper tails as the normal quantiles z."""
    return np.asarray(-special.stdtrit(np.minimum(degrees, ENDLESS), special.ndtr(-z)))


def chi_tail(statistic: float, count: int, degrees: float = np.inf) -> float:
    """The tail of `count` times F(count, degrees), which is χ² if the degrees are infinite."""
    if not count:
        return float(statistic <= 0)
    if degrees > ENDLESS**0.5:
        return float(special.chdtrc(count, statistic))
    return float(special.fdtrc(count, degrees, statistic / count))


def boundary_tail(statistic: float, count: int, bounded: int, degrees: float = np.inf) -> float:
    """The same where `bounded` of the constraints are one-sided: each is idle half the time."""
    if statistic == 0:
        return 1.0
    return sum(
        special.binom(bounded, idle) * chi_tail(statistic, count - idle, degrees) / 2**bounded
        for idle in range(bounded + 1)
    )
