"""Intervals and tests for a quantity that mixes coefficients with components.

There is no likelihood of both to profile. Instead the parameters follow the path along which the
quantity changes fastest for their covariance, and its value is read s standard errors along. The
coefficients move in a straight line. A term's covariance plus its noise, whose estimate is nearly
χ², moves on a log scale.
"""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import eigen, floored, pseudo_inverse, rebuild
from poquim._common.symmetric import pack
from poquim._inference.analysis import Analysis
from poquim._inference.ratio import JUST_INSIDE, Ratio
from poquim._quantities.quantity import Quantity

# The path is read at steps of this many standard errors, as far as the second figure.
STEP = 0.125
FARTHEST = 40.0
# No variance grows by more than e to this power, so that nothing overflows.
MOST_GROWTH = 100.0


class Path:
    """`se` is NaN where the paper's estimator gives a negative variance."""

    def __init__(self, analysis: Analysis, quantity: Quantity, cov: str) -> None:
        self.analysis, self.quantity = analysis, quantity
        estimator, (beta, sigma) = analysis.covariance(cov), self._gradient()
        own = estimator.coefficients @ beta, estimator.components @ sigma
        moves = own[0] + estimator.cross @ sigma, own[1] + beta @ estimator.cross
        variance = beta @ moves[0] + sigma @ moves[1]
        self.se = float(np.sqrt(variance)) if variance >= 0 or cov != "poquim" else np.nan
        self.beta_move, self.sigma_move = (move / (self.se or np.inf) for move in moves)
        # Each kind of parameter brings its degrees of freedom, for its share of the variance.
        share = sigma @ own[1] / ((beta @ own[0] + sigma @ own[1]) or np.inf)
        known = estimator.calibration(sigma[None])
        fixed = analysis.combinations(cov).errors(beta[None])
        inverse = share / known.degrees[0] + (1 - share) / fixed.degrees[0]
        self.degrees = float(1 / inverse) if inverse > 0 else np.inf
        self.skew = float(known.skew[0] * max(share, 0.0) ** 1.5)
        self._roots = [self._total_root(t) for t in range(len(analysis.point.layout.widths))]

    def _gradient(self) -> tuple[Array, Array]:
        analysis, sigma = self.analysis, self.analysis.point.sigma
        gradient = self.quantity.gradient(analysis.parameters)
        if not np.isfinite(gradient).all():
            inside = sigma + JUST_INSIDE * sigma[0] * analysis.point.layout.is_variance
            gradient = self.quantity.gradient(analysis.with_sigma(inside))
        return analysis.in_solver_units(gradient)

    def _total_root(self, t: int) -> Array:
        """A root (k, k) of term t's covariance plus its noise: c(ΣH)⁻¹, with c its χ²'s count."""
        point, part = self.analysis.point, self.analysis.point.layout.slices[t]
        shape = pseudo_inverse(point.layout.matrix(point.slope.expected, t))
        curvature = 2 * pack(shape) @ point.information[part, part] @ pack(shape)
        values, axes = eigen(shape * (len(shape) / curvature if curvature else 1.0))
        out: Array = axes * np.sqrt(np.abs(values))
        return out

    def parameters(self, s: float) -> Array:
        analysis, layout = self.analysis, self.analysis.point.layout
        sigma = analysis.point.sigma.copy()
        for t, root in enumerate(self._roots):
            back = np.linalg.pinv(root)
            rates, axes = eigen(back @ layout.matrix(self.sigma_move, t) @ back.T)
            growth = rebuild(np.expm1(np.minimum(s * rates, MOST_GROWTH)), axes)
            moved = floored(back @ layout.matrix(sigma, t) @ back.T + growth, 0.0)
            sigma[layout.slices[t]] = pack(root @ moved @ root.T)
        out = analysis.with_sigma(sigma)
        out[: analysis.rank] += s * analysis.to_coefficients @ self.beta_move
        return out

    def _read(self, s: float) -> tuple[float, float]:
        """The quantity, and the sign of its divisor."""
        with np.errstate(all="ignore"):
            value = self.quantity.at(self.parameters(s), slopes=False)
            return float(value.number()), np.sign(value.bottom[0])

    def _ratio(self, s: float, side: int) -> Ratio:
        return Ratio(s * s, self.degrees, abs(self.skew) * (self.skew * side > 0))

    def limit(self, side: int, level: float) -> float:
        """The farthest value on one side (−1 or 1), which is infinite past a pole."""
        reach = self._ratio(0.0, side).critical(level)
        places = np.append(np.arange(0.0, min(reach, FARTHEST), STEP), reach)
        values, signs = np.array([self._read(side * s) for s in places]).T
        if (signs * signs[0] < 0).any():
            return side * np.inf
        return float(side * np.fmax.reduce(side * values))

    def ratio_at_zero(self) -> Ratio:
        """The test that the quantity is zero: how far along the path it first is."""
        from scipy.optimize import brentq  # Slow to import, and seldom needed.

        estimate, sign = self._read(0.0)
        side = -1 if estimate > 0 else 1
        if np.isnan(self.se) or estimate == 0:
            return self._ratio(0.0 * self.se, side)
        for s in np.arange(STEP, FARTHEST, STEP):
            value, divisor = self._read(side * s)
            if divisor * sign < 0 or side * value >= 0:
                found = brentq(self._short_of_zero, s - STEP, s, (side, sign), xtol=1e-10)
                return self._ratio(found, side)
        return self._ratio(FARTHEST, side)

    def _short_of_zero(self, s: float, side: int, sign: float) -> float:
        """Positive until the quantity reaches zero or a pole, and negative from then on."""
        value, divisor = self._read(side * s)
        return -side * value if divisor * sign > 0 and side * value < 0 else -abs(value) - 1e-300
