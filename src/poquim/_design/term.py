"""A random term, and the layout of the variance parameters of several."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from poquim._arrays import Array, Matrix, distinct, index_type, triangle, unpack

INTERCEPT = "Intercept"


@dataclass(frozen=True, eq=False)
class Term:
    """Independent effects with k entries each, one for every level.

    A grouped term has the level `codes` (N,) and column `values` (k, N) of its rows. Any other term
    has `general` (N, L), with k = 1. Both are scaled: the user's effect is `transform` (k, k) times
    the effect on these columns.
    """

    group: str
    effects: tuple[str, ...]
    levels: int
    transform: Array
    codes: Array
    values: Array
    general: Matrix | None = None

    @property
    def width(self) -> int:
        return len(self.effects)

    @property
    def grouped(self) -> bool:
        return self.general is None

    @property
    def plain(self) -> bool:
        """Whether this is an unweighted random intercept."""
        return self.grouped and self.width == 1 and bool((self.values == 1).all())

    @property
    def label(self) -> str:
        """The term as a formula would spell it."""
        if not self.grouped:
            return self.group
        slopes = [effect for effect in self.effects if effect != INTERCEPT]
        return (
            f"({' + '.join(['1' if INTERCEPT in self.effects else '0', *slopes])} | {self.group})"
        )

    @cached_property
    def sizes(self) -> Array:
        """The number of rows in each level."""
        index = self.codes if self.general is None else self.general.indices
        return np.bincount(index, minlength=self.levels)

    @cached_property
    def matrix(self) -> Matrix:
        """Z (N, kL), in which entry a of level l is column aL + l."""
        if self.general is not None:
            return self.general
        k, n = self.values.shape
        kind = index_type(k * n + 1)
        columns = (self.codes[:, None] + self.levels * np.arange(k)).astype(kind)
        parts = (self.values.T.flatten(), columns.ravel(), np.arange(0, k * n + 1, k, dtype=kind))
        return sparse.csr_array(parts, shape=(n, k * self.levels))

    @cached_property
    def incidence(self) -> Matrix:
        """Which rows touch which levels, (N, L)."""
        if self.general is not None:
            return self.general.astype(bool)
        n = len(self.codes)
        kind = index_type(n + 1)
        parts = (np.ones(n, dtype=bool), self.codes.astype(kind), np.arange(n + 1, dtype=kind))
        return sparse.csr_array(parts, shape=(n, self.levels))


def enclosing(fine: Array, levels: int, coarse: Array) -> Array | None:
    """The coarse level that holds each fine level, or None if one is not nested in the other."""
    parent = np.empty(levels, dtype=coarse.dtype)
    # Crossed factors nearly always show themselves in the first rows.
    for rows in (slice(4096), slice(None)):
        parent[fine[rows]] = coarse[rows]
        if not np.array_equal(parent[fine[rows]], coarse[rows]):
            return None
    return parent


def joint_codes(first: Array, second: Array, levels: int) -> tuple[Array, Array]:
    """Number the distinct pairs, `second` having `levels` values: the codes, and each one's key."""
    keys = first.astype(np.int64) * levels + second
    span = int(keys.max()) + 1
    if span > 8 * len(keys):
        return distinct(keys)[::-1]
    seen = np.zeros(span, dtype=bool)
    seen[keys] = True
    return (np.cumsum(seen) - 1)[keys], np.flatnonzero(seen)


class Layout:
    """Where each term's covariance lies in the vector σ. Term 0 is the residual."""

    def __init__(self, widths: Sequence[int]) -> None:
        self.widths = (1, *widths)
        ends = np.cumsum([len(triangle(k)) for k in self.widths]).tolist()
        self.slices = tuple(map(slice, [0, *ends], ends))
        self.size: int = ends[-1]
        entries = [(t, a, b) for t, k in enumerate(self.widths) for a, b in triangle(k)]
        place = {entry: j for j, entry in enumerate(entries)}
        self.is_variance = np.array([a == b for _, a, b in entries])
        self.term_of = np.array([t for t, _, _ in entries])
        # For each entry, the places of the variances of its two effects, (J, 2).
        self.variances_of = np.array([(place[t, a, a], place[t, b, b]) for t, a, b in entries])

    def matrices(self, sigma: Array) -> list[Array]:
        return [unpack(sigma[part], k) for part, k in zip(self.slices, self.widths, strict=True)]
