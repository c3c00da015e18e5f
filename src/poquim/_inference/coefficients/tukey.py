"""The studentised range, for many values at once.

SciPy's takes a hundredth of a second for each tail and far more for a quantile, and a variety trial
has thousands of pairs, each with its own degrees of freedom.
"""

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from poquim._common.arrays import Array
from poquim._inference.distributions import critical_value

# Past this range of normals the tail is below 1e-170.
WIDEST = 40.0
# Nodes in the integral over the estimated standard deviation.
NODES = 400
# More degrees of freedom than this change no printed digit.
MOST_DEGREES = 1e7
SECANT_STEPS = 6


class Tukey:
    """The law of the largest |t| among all pairs of `count` means."""

    def __init__(self, count: int) -> None:
        self.count = count
        ranges, top = np.linspace(0, WIDEST, 801), np.linspace(-9, WIDEST, 981)[:, None]
        below = np.minimum(special.ndtr(top - ranges) / special.ndtr(top), 1 - 1e-16)
        density = np.exp((count - 1) * special.log_ndtr(top) - top**2 / 2)
        tails = (density * -np.expm1((count - 1) * np.log1p(-below))).sum(axis=0) / density.sum()
        self._log_tail = CubicSpline(ranges, np.log(tails))

    def tail(self, t: Array, degrees: Array) -> Array:
        """The chance (n,) that the largest |t| exceeds each t (n,), on its `degrees` of freedom.

        The tail of the range of normals is averaged over the log of the estimated standard
        deviation, by the trapezoid rule about its peak.
        """
        t, nu = np.abs(t)[:, None], np.minimum(degrees, MOST_DEGREES)[:, None]
        low = -np.log1p(t**2 / nu) / 2 - 20 / nu - 6 / np.sqrt(nu)
        high = np.minimum(6 / np.sqrt(nu), 2.5)
        logs = low + (high - low) * np.linspace(0, 1, NODES)
        constant = np.log(2) + nu / 2 * (np.log(nu / 2) - 1) - special.gammaln(nu / 2)
        density = constant + nu * (logs - np.expm1(2 * logs) / 2)
        ranges = np.minimum(np.sqrt(2) * t * np.exp(logs), WIDEST)
        total = np.exp(density + self._log_tail(ranges)).sum(axis=1)
        out: Array = np.minimum(total * (high - low)[:, 0] / (NODES - 1), 1.0)
        return out

    def critical(self, level: float, degrees: Array) -> Array:
        """The value (n,) that the largest |t| stays below with the chance `level`.

        It is found by secants on log scales, from the value for one pair and Bonferroni's for all.
        """
        pairs = self.count * (self.count - 1) / 2

        def excess(log_critical: Array) -> Array:
            out: Array = np.log(self.tail(np.exp(log_critical), degrees) / (1 - level))
            return out

        a, b = (np.log(critical_value(1 - (1 - level) / n, degrees)) for n in (1, pairs))
        at_a, at_b = excess(a), excess(b)
        for _ in range(SECANT_STEPS):
            move = np.divide(
                at_b * (b - a), at_b - at_a, out=0 * b, where=np.abs(at_b - at_a) > 1e-12
            )
            a, at_a, b = b, at_b, b - move
            at_b = excess(b)
        out: Array = np.exp(b)
        return out
