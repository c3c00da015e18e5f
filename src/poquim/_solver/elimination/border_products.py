"""The two products of a border B with the dense block, where its pairs are too many to list."""

import itertools
from types import ModuleType

import numpy as np
from scipy import sparse

from poquim._common.arrays import (
    ALL,
    CHUNK,
    Array,
    Index,
    Matrix,
    compact,
    dense,
    index_type,
    slices,
)
from poquim._common.threads import MOST_THREADS, in_threads

# Listing wins with fewer pairs than this, or with fewer entries in a level.
FEW_PAIRS = 30_000
FEW_ENTRIES = 7
# BLAS wins once one entry in this many is filled.
FILLED = 6
# With this many multiplications in SciPy's product, a fit with its intervals repays loading numba.
WORTH_COMPILING = 5e7
# The compiled loops take the block in bands of this size. Each costs a pass over the border.
BAND_BYTES = 1 << 22
MOST_BANDS = 16


def is_wide(counts: Array) -> bool:
    """Whether levels with these numbers of entries in the dense block need these products."""
    squares = float(counts @ counts.astype(float))
    return bool(squares > max(2 * FEW_PAIRS, FEW_ENTRIES * counts.sum()))


def compiled_loops() -> ModuleType | None:
    """The module of compiled loops, or None if numba cannot be loaded."""
    try:
        from poquim._solver.elimination import compiled
    except ImportError:  # numba lags behind new releases of NumPy.
        return None
    return compiled


class BorderProducts:
    """B'WB and BC for a round, on those `entries` of its border that lie in the dense block.

    `far` marks them among all the border's entries, and each level has `counts` of them. They are
    in these `columns` of a block of this `size`.
    """

    def __init__(self, far: Array, counts: Array, columns: Array, size: int) -> None:
        self.entries: Index = ALL if far.all() else np.flatnonzero(far)
        self.counts, self.size = counts, size
        self.starts = np.append(0, np.cumsum(counts)).astype(index_type(len(columns) + 1))
        self.columns = columns.astype(np.int32)
        self.is_sparse = FILLED * len(columns) < len(counts) * size

    def _compiled(self) -> ModuleType | None:
        """The module of compiled loops if they would repay loading it, and otherwise None."""
        if not self.is_sparse or len(self.columns) * self.size < WORTH_COMPILING:
            return None
        return compiled_loops()

    def matrix(self, values: Array) -> Matrix:
        """The border's part in the block as a sparse matrix (levels, d), with these `values`.

        There is one for each of the `columns`.
        """
        shape = len(self.counts), self.size
        return sparse.csr_array((values, self.columns, self.starts), shape=shape)

    def _bands(self, block: Array) -> list[tuple[int, int]]:
        """The first and last rows of bands that hold equal parts of the block's upper triangle.

        A band is small enough to stay in the cache.
        """
        count = min(max(block.nbytes // (2 * BAND_BYTES), 2), MOST_BANDS)
        ends = np.rint(self.size * (1 - np.sqrt(np.linspace(1, 0, count + 1)))).astype(int)
        return list(itertools.pairwise(ends.tolist()))

    def _subtract_compiled(
        self, kernels: ModuleType, block: Array, left: Array, right: Array
    ) -> None:
        """Take left' right from the block's upper triangle, with a thread for each band."""
        in_threads(
            lambda band: kernels.subtract_gram(
                block, *band, self.starts, self.columns, left, right
            ),
            self._bands(block),
        )

    def _sample_compiled(
        self, kernels: ModuleType, block: Array, values: Array, out: Array
    ) -> None:
        """Add to `out` the entries of BC for B with these `values`, in threads by level."""

        def fill(levels: slice) -> None:
            starts = self.starts[levels.start : levels.stop + 1]
            for band in self._bands(block):
                kernels.sample(block, *band, starts, self.columns, values, out)

        in_threads(fill, slices(len(self.counts), len(self.counts) // MOST_THREADS + 1))

    def subtract_gram(self, block: Array, border: Array, pull: Array) -> None:
        """Take B'WB from the block's upper triangle. `border` and `pull` are B and WB, (k, n)."""
        compiled = self._compiled()
        for left, right in zip(border[:, self.entries], pull[:, self.entries], strict=True):
            if compiled:
                self._subtract_compiled(compiled, block, left, right)
            else:
                block -= dense(compact(self.matrix(left)).T @ compact(self.matrix(right)))

    def sample(self, border: Array, block: Array) -> Array:
        """BC (k, entries) on B's own entries in the dense block, where C is the `block`."""
        compiled, border = self._compiled(), border[:, self.entries]
        out = np.zeros(border.shape, dtype=block.dtype)
        for values, found in zip(border, out, strict=True):
            if compiled:
                self._sample_compiled(compiled, block, values, found)
                continue
            matrix = compact(self.matrix(values))
            for levels in slices(len(self.counts), CHUNK // self.size):
                entries = slice(self.starts[levels.start], self.starts[levels.stop])
                rows = np.repeat(np.arange(levels.stop - levels.start), self.counts[levels])
                found[entries] = (matrix[levels] @ block)[rows, self.columns[entries]]
        return out
