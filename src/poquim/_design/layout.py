"""Where each term's covariance lies in the vector σ."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from poquim._common.arrays import Array
from poquim._common.symmetric import triangle, unpack


@dataclass(frozen=True)
class ResidualShape:
    """The residual's terms: one for each variance, which may be `held`, and any correlation's z.

    With a `width`, the one term is a matrix over that many visits. Its entries that no data
    inform are `unseen`.
    """

    held: tuple[bool, ...]
    has_correlation: bool = False
    width: int = 1
    unseen: tuple[int, ...] = ()


class Layout:
    """The places (J,) of σ. The first `residuals` terms are the residual's, and random ones follow.

    It is made from the random terms' `widths`, and from the `shape` of the residual, whose entries
    are the first `residual_size`. A held entry keeps its place in σ, but is never estimated and is
    no component. An unseen one counts as held, though it moves to keep its matrix possible.
    """

    def __init__(self, widths: Sequence[int], shape: ResidualShape) -> None:
        own = [*[shape.width] * len(shape.held), *[1] * shape.has_correlation]
        self.residuals, self.widths = len(own), (*own, *widths)
        self.correlated_terms = [t for t, k in enumerate(self.widths) if k > 1]
        ends = np.cumsum([len(triangle(k)) for k in self.widths]).tolist()
        self.slices = tuple(map(slice, [0, *ends], ends))
        self.size: int = ends[-1]
        self.residual_size: int = ends[self.residuals - 1]
        entries = [(t, a, b) for t, k in enumerate(self.widths) for a, b in triangle(k)]
        place = {entry: j for j, entry in enumerate(entries)}
        self.term_of = np.array([t for t, _, _ in entries])
        self.is_residual = self.term_of < self.residuals
        # Each entry is of one of three kinds. A correlation's z is the one that has no units.
        self.is_correlation = self.is_residual & (self.term_of == len(shape.held))
        self.is_covariance = np.array([a != b for _, a, b in entries])
        self.is_variance: Array = ~(self.is_correlation | self.is_covariance)
        self.is_row_variance: Array = self.is_variance & self.is_residual
        self.has_correlation = shape.has_correlation
        self.is_unseen = np.isin(np.arange(self.size), shape.unseen)
        self.is_held: Array = np.isin(self.term_of, np.flatnonzero(shape.held)) | self.is_unseen
        # The entries of σ that are components, and their terms.
        self.estimated = np.flatnonzero(~self.is_held)
        self.estimated_terms: list[int] = sorted(set(self.term_of[self.estimated].tolist()))
        # Whether no variance is held. Every multiple of V is then a model, and σ[0] is λ.
        self.has_scale = not any(shape.held)
        # For each entry, the places of the variances of its two effects, (J, 2).
        self.variances_of = np.array([(place[t, a, a], place[t, b, b]) for t, a, b in entries])
        # A vector times this gives each entry the sum over its term's variances, (J, J). A
        # correlation gets the sum over the residual's.
        together = (self.term_of[:, None] == self.term_of) | np.outer(
            self.is_residual, self.is_correlation
        )
        self.trace = 1.0 * self.is_variance[:, None] * together

    def matrix(self, sigma: Array, t: int) -> Array:
        """Term t's covariance (..., k, k)."""
        return unpack(sigma[..., self.slices[t]], self.widths[t])

    def multiples(self, factor: Array | float) -> Array:
        """The multiple (..., J) of each entry of σ that multiplies V by the `factor` (...)."""
        return np.where(self.is_correlation, 1.0, np.asarray(factor)[..., None])


@lru_cache(maxsize=256)
def layout_of(widths: tuple[int, ...], shape: ResidualShape) -> Layout:
    """The layout of these terms, shared by all designs that have it."""
    return Layout(widths, shape)
