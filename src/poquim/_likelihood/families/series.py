"""Two functions that keep their digits as a shape goes to infinity, each with its derivative."""

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from poquim._common.arrays import Array

# The series of each function in powers of x, and the x below which it is the more exact.
_LOG_RATIO, LOG_RATIO_REACH = np.array([1, -1 / 2, 1 / 3, -1 / 4, 1 / 5, -1 / 6]), 1e-3
_STIRLING = np.array([0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680, 0, 1 / 1188])
STIRLING_REACH = 0.05


def log_ratio(x: Array) -> Array:
    """log(1 + x) / x, which is 1 at x = 0."""
    x = np.maximum(x, 1e-300)
    return np.asarray(np.log1p(x) / x)


def log_ratio_slope(x: Array) -> Array:
    """The derivative of log(1 + x) / x, for an array x >= 0."""
    far = np.maximum(x, LOG_RATIO_REACH)
    out: Array = (far / (1 + far) - np.log1p(far)) / (far * far)
    if (near := x < LOG_RATIO_REACH).any():
        out[near] = polynomial.polyval(x[near], polynomial.polyder(_LOG_RATIO))
    return out


def stirling_error(x: Array | float) -> tuple[Array, Array]:
    """What Stirling's formula lacks of log Γ(1 / x), and the derivative of that in x >= 0."""
    k, near = 1 / np.maximum(x, STIRLING_REACH), np.less(x, STIRLING_REACH)
    value = special.gammaln(k) - (k - 0.5) * np.log(k) + k - np.log(2 * np.pi) / 2
    slope = -k * k * (special.digamma(k) - np.log(k) + 0.5 / k)
    return (
        np.where(near, polynomial.polyval(x, _STIRLING), value),
        np.where(near, polynomial.polyval(x, polynomial.polyder(_STIRLING)), slope),
    )
