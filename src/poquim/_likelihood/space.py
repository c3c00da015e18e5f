"""The parameter space: where σ may lie, and its boundary."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from poquim._common.arrays import Array
from poquim._common.symmetric import congruence
from poquim._design.layout import Layout

# An eigenvalue below this share of the largest is rounding error on a zero.
NULL = 1e-13
# Past this ratio of two variances, rounding may decide the smaller.
LARGE_RATIO = 1e5
# No eigenvalue of an unstructured residual is below this share of the largest.
LEAST_SHARE = 1e-13


@dataclass(frozen=True, eq=False, slots=True)
class Space:
    """The σ at which each term's covariance is positive semi-definite.

    The entries marked in `held` (J,) never move, and no residual variance goes below the `floor`.
    The variances in `signed` may be negative. A term in `confined` has effects only within the
    range of its projection (k, k). A correlation's z is at least `lowest_z`.

    A design is `saturated` if its effects can fit all the rows of a residual variance. The
    likelihood may then peak where that is zero, and rounding swamps the slope on the way there.

    Where rows have a `noise` of about this variance besides the residual's, as counts do, that
    one may be zero like any other. With `climbs_beta`, the optimiser moves β together with σ.
    """

    layout: Layout
    held: Array
    floor: float
    saturated: bool
    signed: tuple[int, ...] = ()
    confined: Mapping[int, Array] = field(default_factory=dict)
    noise: float = 0.0
    climbs_beta: bool = False
    lowest_z: float = -np.inf

    @property
    def is_positive(self) -> Array:
        """Which entries (J,) are residual variances that cannot be zero."""
        return self.layout.is_row_variance & (not self.noise)

    @property
    def is_frozen(self) -> Array:
        """Which entries (J,) keep their values: the held ones, but for unseen covariances."""
        return np.asarray(self.held & ~self.layout.is_unseen)

    def may_vanish(self, t: int) -> bool:
        """Whether term t's variances may be zero."""
        return t >= self.layout.residuals or bool(self.noise)

    def row_variance(self, sigma: Array) -> Array:
        """A row's variance (...) given its effects, beside which a term's is small or large."""
        out: Array = sigma[..., 0] + self.noise
        return out

    def on_floor(self, sigma: Array) -> Array:
        """Which entries (..., J) are residual variances that stand in for zero."""
        out: Array = self.is_positive & (sigma <= 2 * self.floor)
        return out

    def least_residual(self, sigma: Array) -> Array:
        """The least residual variance (...), or an unstructured residual's least eigenvalue."""
        if self.layout.widths[0] > 1:
            return np.asarray(np.linalg.eigvalsh(self.layout.matrix(sigma, 0))[..., 0])
        out: Array = sigma[..., self.layout.is_row_variance].min(axis=-1)
        return out

    def least_eigenvalue(self, t: int, largest: Array) -> Array:
        """The floor on the eigenvalues of term t's matrix, whose `largest` is given.

        It is zero, but for an unstructured residual.
        """
        return np.asarray((t == 0) * np.maximum(self.floor, LEAST_SHARE * largest))

    def at_lowest_z(self, sigma: Array) -> Array:
        """Which entries (..., J) are a correlation's z that is as low as it may be."""
        return np.asarray(self.layout.is_correlation & (sigma <= self.lowest_z + NULL))

    def project(self, sigma: Array) -> Array:
        """σ (J,) with each confined term's covariance projected onto the effects it keeps."""
        out = sigma.copy()
        for t, projection in self.confined.items():
            out[self.layout.slices[t]] = congruence(projection) @ sigma[self.layout.slices[t]]
        return out

    def deficient(self, sigma: Array) -> list[int]:
        """The terms whose covariance is singular at σ (..., J), for any response."""
        return [t for t, singular in self._singular(sigma).items() if singular.any()]

    def on_boundary(self, sigma: Array) -> Array:
        """Whether (...) any term's covariance is singular, or an entry of σ on its bound."""
        each = [
            (self.on_floor(sigma) | self.at_lowest_z(sigma)).any(axis=-1),
            *self._singular(sigma).values(),
        ]
        return np.asarray(np.any(each, axis=0))

    def _singular(self, sigma: Array) -> dict[int, Array]:
        """For each term that can be singular, whether (...) it is."""
        terms = (t for t, k in enumerate(self.layout.widths) if self.may_vanish(t) or k > 1)
        roots = {t: np.linalg.eigvalsh(self.layout.matrix(sigma, t)) for t in terms}
        least = {
            t: 2 * self.least_eigenvalue(t, d[..., -1]) * (d.shape[-1] > 1)
            for t, d in roots.items()
        }
        return {t: d[..., 0] <= least[t] + NULL * np.abs(d[..., -1]) for t, d in roots.items()}
