"""The region round the estimate, as in "The region" on the method page.

A point (u, v) or a direction (p, q) is an array (..., n, 2, F): n of them for each response, each
with two vectors. A vector has an entry for each free component, and then for any coefficients.
"""

from collections.abc import Callable

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import eigen, inverse_root, rebuild
from poquim._inference.analysis import Analysis
from poquim._inference.distributions import matching_t
from poquim._inference.region.bending import bent_move, chi_squared_skew
from poquim._inference.region.coordinates import Coordinates, release

# Stands in for a length of zero that divides a vector of zeros.
TINY = 1e-300


class Region:
    """The region of the components, and of the coefficients too if it is `joint`.

    `normal` and `excess` are N and X, the two parts of R C R'. `of_sigma` and `of_beta` have the
    rows of R, as combinations of σ̂ and of β̂. `errors` (..., 1, J) has each a_t S_t, as components.

    `release` (..., 1, J) is the step from the estimate to the released estimate, as components.
    """

    def __init__(self, analysis: Analysis, cov: str, joint: bool) -> None:
        self.analysis, self.cov, self.joint = analysis, cov, joint
        point, estimator = analysis.point, analysis.covariance(cov)
        self.coordinates = coordinates = Coordinates(point)
        self.free = len(coordinates.is_variance)
        self.to_components = analysis.to_components @ coordinates.to_sigma
        spreads = coordinates.is_variance * coordinates.variation / coordinates.matching
        self.errors = spreads[..., None, :] @ self.to_components.mT
        self.release = release(point)[..., None, :] @ analysis.to_components.mT
        self.of_sigma = coordinates.root @ coordinates.from_sigma
        spread = self.of_sigma @ estimator.components @ self.of_sigma.mT
        if joint:
            to_beta = inverse_root(point.beta_information)
            self.to_coefficients = analysis.to_coefficients @ to_beta
            self.of_beta = to_beta.mT @ point.beta_information
            cross = self.of_beta @ estimator.cross @ self.of_sigma.mT
            last = self.of_beta @ estimator.coefficients @ self.of_beta.mT
            spread = np.block([[spread, cross.mT], [cross, last]])
        values, axes = eigen(spread)
        self.normal = rebuild(np.clip(values, 0.0, 1.0), axes)
        self.excess = rebuild(np.maximum(values - 1, 0.0), axes)

    def edge(self, direction: Array, z: Array) -> Array:
        """The point (u, v) of the edge in each direction (p, q), for its normal quantile z (n,).

        See "The edge".
        """
        p, q = direction[..., 0, :], direction[..., 1, :]
        out = np.stack([p @ self.normal, q @ self.excess], axis=-2)
        s = np.sqrt(np.abs(np.vecdot(out, direction).sum(axis=-1)) + TINY)
        c, length = self._critical_value(q, z), np.sqrt(np.vecdot(p, p) + TINY)
        out *= (c / s)[..., None, None]
        skew = chi_squared_skew(self.coordinates, p[..., : self.free] * (z / length)[..., None])
        # The skew counts for less the more the edge's distance differs from normal theory's.
        ratio = c * s / (z * length)
        weight = np.minimum(1 / ratio, 2**0.5 * ratio).clip(max=1.0)
        out[..., 0, : self.free] += weight[..., None] * skew
        return out

    def _critical_value(self, q: Array, z: Array) -> Array:
        """c = t_ν + max(γ, 0), (..., n), for each combination R'q and its quantile z (n,)."""
        estimator, sigma = self.analysis.covariance(self.cov), q[..., : self.free] @ self.of_sigma
        known = estimator.calibration(sigma)
        inverse, skew = 1 / known.degrees, known.skew
        if self.joint:
            # Each kind of parameter brings its degrees of freedom, for its share of the variance.
            beta = q[..., self.free :] @ self.of_beta
            own = np.maximum(np.vecdot(sigma @ estimator.components, sigma), 0.0)
            share = own / (own + np.vecdot(beta @ estimator.coefficients, beta) + TINY)
            fixed = self.analysis.combinations(self.cov).errors(beta)
            inverse, skew = share * inverse + (1 - share) / fixed.degrees, skew * share**1.5
        return np.asarray(matching_t(z, 1 / (inverse + TINY)) + np.maximum(skew, 0.0))

    def at(self, point: Array, released: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The user's parameters (..., n, parameters) at each point, before they are clipped.

        A point that `released` (n,) marks is measured from the released estimate. Also returns the
        function that takes a gradient in the parameters to the gradient in (u, v).
        """
        free, rank = self.free, self.analysis.rank
        move, unbend = bent_move(self.coordinates, point[..., 0, :free], point[..., 1, :free])
        stretches = np.ones_like(move)
        for (i, curve), j in zip(
            self.analysis.design.curves.items(), self.coordinates.straight, strict=True
        ):
            move[:, j], stretches[:, j] = curve.moved(self.analysis.parameters[i], move[:, j])
        parameters = np.repeat(self.analysis.parameters[..., None, :], point.shape[-3], axis=-2)
        parameters[..., rank:] += move @ self.to_components.mT + released[:, None] * self.release
        if self.joint:
            parameters[..., :rank] += point[..., free:].sum(axis=-2) @ self.to_coefficients.mT

        def chain(gradient: Array) -> Array:
            out, in_move = np.empty_like(point), gradient[..., rank:] @ self.to_components
            out[..., 0, :free], out[..., 1, :free] = unbend(in_move * stretches)
            if self.joint:
                out[..., free:] = (gradient[..., :rank] @ self.to_coefficients)[..., None, :]
            return out

        return parameters, chain
