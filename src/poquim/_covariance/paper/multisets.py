"""The multisets of rows that share a column of some Z, sorted into the paper's classes.

Each is visited once, at the first column that it shares, and stands for all its orderings.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from poquim._common.arrays import CHUNK, Array, Matrix, slices
from poquim._common.errors import PoquimError
from poquim._solver import Structure

# The limit on the work: multisets of four rows, and the entries of Z that they read.
MOST_MULTISETS = 20_000_000
MOST_ENTRIES = 200_000_000
# Products that agree to this many bits (12 digits) are equal. Decimal data would often fall on the
# edges of decimal rounding, and split a class.
BITS = 40


@dataclass(frozen=True, slots=True)
class Multisets:
    """`rows` (order, n) in rising order, with the number of orderings and the class of each."""

    rows: Array
    orderings: Array
    classes: Array


class Columns:
    """All columns of Z_1, ..., Z_s and Z_0 = I, largest first."""

    def __init__(self, structure: Structure) -> None:
        self.rows = structure.rows
        matrices = [sparse.eye_array(self.rows), *(t.matrix for t in structure.terms.values())]
        whole = sparse.hstack(matrices, format="csc")
        whole.eliminate_zeros()
        order = np.argsort(-np.diff(whole.indptr), kind="stable")
        self.term_of = np.repeat(np.arange(len(matrices)), structure.units)[order]
        self.terms = len(matrices)
        self.by_column = whole[:, order]
        self.by_column.sort_indices()
        self.by_row = self.by_column.tocsr()
        self.sizes = np.diff(self.by_column.indptr)
        self.width = whole.nnz / self.rows
        # The largest column alone is often too much, and is known before any overlap is.
        self._check_work(self.sizes[:1])
        # A column within an earlier one has no multiset of its own.
        support = self.by_column.astype(bool).astype(np.int32)
        overlap = sparse.triu(support.T @ support, 1, format="coo")
        covered = overlap.col[overlap.data == self.sizes[overlap.col]]
        self.visited = np.setdiff1d(np.flatnonzero(self.sizes), covered)
        self._check_work(self.sizes[self.visited])
        support = support[:, self.visited]
        self.pairs = sparse.triu(support @ support.T, format="csr")
        self.pairs.sort_indices()

    def _check_work(self, sizes: Array) -> None:
        """Refuse columns of these `sizes` if they hold too many multisets of four rows."""
        n = sizes.astype(float)
        count = float((n * (n + 1) * (n + 2) * (n + 3)).sum() / 24)
        limit = min(MOST_MULTISETS, MOST_ENTRIES / self.width)
        if count > limit:
            raise PoquimError(
                'With slopes, weights or a general Z, cov="poquim" visits every set of four rows '
                f"within a level. That is at least {count:,.0f} sets here (the largest level has "
                f'{self.sizes[0]:,} rows), and the limit is {limit:,.0f}. Use cov="robust".'
            )

    def multisets(self, order: int) -> list[Multisets]:
        """Every multiset of `order` rows that is in a class, in chunks. Classes count from 0."""
        rows, keys = [], []
        for members, column in self._candidates(order):
            kept, key = self._classify(members, column)
            rows.append(members[:, kept])
            keys.append(key)
        classes = np.unique(np.concatenate(keys), return_inverse=True)[1].astype(np.int32)
        pieces = np.split(classes, np.cumsum([len(key) for key in keys])[:-1])
        return [Multisets(r, _orderings(r), c) for r, c in zip(rows, pieces, strict=True)]

    def _candidates(self, order: int) -> Iterator[tuple[Array, Array]]:
        """Runs of the multisets (order, n) within each visited column, with that column (n,)."""
        for size in np.unique(self.sizes[self.visited]):
            columns = self.visited[self.sizes[self.visited] == size]
            places = _multisets_of(size, order)
            for part in slices(len(columns) * places.shape[1], int(CHUNK / self.width)):
                column, place = np.divmod(np.arange(part.start, part.stop), places.shape[1])
                entries = self.by_column.indptr[columns[column]] + places[:, place]
                yield self.by_column.indices[entries].astype(np.int32), columns[column]

    def _classify(self, members: Array, column: Array) -> tuple[Array, Array]:
        """A mask of the multisets that count at this column, and a hash of each one's class.

        A class is a vector of products, one for each term.
        """
        shared: Matrix = self.by_row[members[0]]
        for other in members[1:]:
            shared = shared.multiply(self.by_row[other])
        count, filled = len(column), np.diff(shared.indptr)
        slots = np.repeat(np.arange(count) * self.terms, filled) + self.term_of[shared.indices]
        sums = np.bincount(slots, shared.data, count * self.terms)
        sums[np.abs(sums) <= 1e-12 * np.bincount(slots, np.abs(shared.data), len(sums))] = 0.0
        sums = sums.reshape(count, self.terms)
        first = np.append(shared.indices, -1)[shared.indptr[:-1]]
        kept = (first == column) & sums.any(axis=1)
        dropped = np.uint64(52 - BITS)
        half = np.uint64(1) << dropped >> np.uint64(1)
        rounded = (sums[kept].view(np.uint64) + half) >> dropped
        key = np.zeros(len(rounded), dtype=np.uint64)
        for word in rounded.T:
            key = _scrambled(key ^ word)
        return kept, key


def _scrambled(key: Array) -> Array:
    """A one-to-one mixing of 64 bits, with the constants of SplitMix64."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        key = (key ^ (key >> np.uint64(shift))) * np.uint64(factor)
    return key


def _multisets_of(size: int, order: int) -> Array:
    """The rising tuples from range(size), (order, n), sorted by their last entry."""
    out = np.arange(size, dtype=np.uint8)[None]
    for length in range(1, order):
        ends = [math.comb(last + length, length) for last in range(size)]
        heads = np.hstack([out[:, :end] for end in ends])
        out = np.vstack([heads, np.repeat(np.arange(size, dtype=np.uint8), ends)])
    return out


def _orderings(rows: Array) -> Array:
    """The number (n,) of distinct orderings of each multiset in `rows` (order, n)."""
    run, repeats = np.ones((2, rows.shape[1]), dtype=np.uint8)
    for same in rows[1:] == rows[:-1]:
        run = run * same + np.uint8(1)
        repeats = repeats * run
    return np.uint8(math.factorial(len(rows))) // repeats
