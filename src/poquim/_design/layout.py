"""Where each term's covariance lies in the vector σ."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from poquim._common.arrays import Array
from poquim._common.symmetric import triangle, unpack


class Layout:
    """The first `residuals` terms are the residual variances, and the random terms follow."""

    def __init__(self, widths: Sequence[int], residuals: int) -> None:
        self.residuals = residuals
        self.widths = (*[1] * residuals, *widths)
        ends = np.cumsum([len(triangle(k)) for k in self.widths]).tolist()
        self.slices = tuple(map(slice, [0, *ends], ends))
        self.size: int = ends[-1]
        entries = [(t, a, b) for t, k in enumerate(self.widths) for a, b in triangle(k)]
        place = {entry: j for j, entry in enumerate(entries)}
        self.is_variance = np.array([a == b for _, a, b in entries])
        self.term_of = np.array([t for t, _, _ in entries])
        self.is_residual = self.term_of < residuals
        # For each entry, the places of the variances of its two effects, (J, 2).
        self.variances_of = np.array([(place[t, a, a], place[t, b, b]) for t, a, b in entries])
        # A vector times this gives each entry the sum over its term's variances, (J, J).
        self.trace = 1.0 * self.is_variance[:, None] * (self.term_of[:, None] == self.term_of)

    def matrix(self, sigma: Array, t: int) -> Array:
        """Term t's covariance (..., k, k)."""
        return unpack(sigma[..., self.slices[t]], self.widths[t])


@lru_cache(maxsize=256)
def layout_of(widths: tuple[int, ...], residuals: int = 1) -> Layout:
    return Layout(widths, residuals)
