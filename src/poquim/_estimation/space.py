"""The parameter space."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from poquim._common.arrays import Array
from poquim._common.symmetric import congruence
from poquim._design.layout import Layout
from poquim._solver import Structure

# From σ to the values (r,), which should be zero, and their Jacobian (r, J).
Constraints = Callable[[Array], tuple[Array, Array]]

# An eigenvalue below this share of the largest is rounding error on a zero.
NULL = 1e-13
# The least residual variance, for a response of variance 1: in a saturated design, and in others.
SATURATED_FLOOR = 1e-7
FLOOR = 1e-14


@dataclass(frozen=True, slots=True)
class Space:
    """The variances in `signed` may be negative. If the residual is `known`, σ[0] never moves.

    A term in `confined` has effects only within the range of its projection (k, k).

    A design is `saturated` if its effects can fit all the rows of a residual variance. The
    likelihood may then peak where that is zero, and rounding swamps the slope on the way there.
    """

    layout: Layout
    saturated: bool
    known: bool
    signed: tuple[int, ...] = ()
    confined: Mapping[int, Array] = field(default_factory=dict)

    @staticmethod
    def of(structure: Structure) -> "Space":
        layout = structure.layout
        effects = sum(term.width * term.levels for term in structure.terms.values())
        fewest = min(structure.units[: layout.residuals])
        return Space(layout, effects + structure.rank >= fewest, not layout.has_scale)

    @property
    def floor(self) -> float:
        return 0.0 if self.known else SATURATED_FLOOR if self.saturated else FLOOR

    def on_floor(self, sigma: Array) -> Array:
        """Which entries (..., J) are residual variances that stand in for zero."""
        out: Array = self.layout.is_residual & (sigma <= 2 * self.floor)
        return out

    def project(self, sigma: Array) -> Array:
        out = sigma.copy()
        for t, projection in self.confined.items():
            out[self.layout.slices[t]] = congruence(projection) @ sigma[self.layout.slices[t]]
        return out

    def deficient(self, sigma: Array) -> list[int]:
        """The random terms whose covariance is singular."""
        return [t for t, singular in self._singular(sigma).items() if singular.any()]

    def on_boundary(self, sigma: Array) -> Array:
        """Whether (...) any term's covariance is singular, or a residual variance on its floor."""
        each = [self.on_floor(sigma).any(axis=-1), *self._singular(sigma).values()]
        return np.asarray(np.any(each, axis=0))

    def _singular(self, sigma: Array) -> dict[int, Array]:
        terms = range(self.layout.residuals, len(self.layout.widths))
        roots = {t: np.linalg.eigvalsh(self.layout.matrix(sigma, t)) for t in terms}
        return {t: d[..., 0] <= NULL * np.abs(d[..., -1]) for t, d in roots.items()}
