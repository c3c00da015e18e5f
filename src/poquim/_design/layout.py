"""Where each term's covariance lies in the vector σ."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from poquim._common.arrays import Array
from poquim._common.symmetric import triangle, unpack


class Layout:
    """The places (J,) of σ. The first `residuals` terms are the residual's, and random ones follow.

    It is made from the random terms' `widths`, and from whether each residual variance is `held`.
    A held entry keeps its place in σ, but is never estimated and is no component.
    """

    def __init__(self, widths: Sequence[int], held: Sequence[bool]) -> None:
        self.residuals = residuals = len(held)
        self.widths = (*[1] * residuals, *widths)
        self.correlated_terms = [t for t, k in enumerate(self.widths) if k > 1]
        ends = np.cumsum([len(triangle(k)) for k in self.widths]).tolist()
        self.slices = tuple(map(slice, [0, *ends], ends))
        self.size: int = ends[-1]
        entries = [(t, a, b) for t, k in enumerate(self.widths) for a, b in triangle(k)]
        place = {entry: j for j, entry in enumerate(entries)}
        self.is_variance = np.array([a == b for _, a, b in entries])
        self.term_of = np.array([t for t, _, _ in entries])
        self.is_residual = self.term_of < residuals
        self.is_held = np.append(held, np.zeros(self.size - residuals, dtype=bool))
        # The entries of σ that are components, and their terms.
        self.estimated = np.flatnonzero(~self.is_held)
        self.estimated_terms: list[int] = sorted(set(self.term_of[self.estimated].tolist()))
        # Whether nothing is held. Every multiple of σ is then a model, and σ[0] is the paper's λ.
        self.has_scale = not any(held)
        # For each entry, the places of the variances of its two effects, (J, 2).
        self.variances_of = np.array([(place[t, a, a], place[t, b, b]) for t, a, b in entries])
        # A vector times this gives each entry the sum over its term's variances, (J, J).
        self.trace = 1.0 * self.is_variance[:, None] * (self.term_of[:, None] == self.term_of)

    def matrix(self, sigma: Array, t: int) -> Array:
        """Term t's covariance (..., k, k)."""
        return unpack(sigma[..., self.slices[t]], self.widths[t])


@lru_cache(maxsize=256)
def layout_of(widths: tuple[int, ...], held: tuple[bool, ...]) -> Layout:
    """The layout of these terms, shared by all designs that have it."""
    return Layout(widths, held)
