"""The two products of a border B with the dense block, where its pairs are too many to list."""

from types import ModuleType

import numpy as np
from scipy import sparse

from poquim._common.arrays import ALL, CHUNK, Array, Index, Matrix, compact, dense, slices

# Listing wins with fewer pairs than this, or with fewer entries in a level.
FEW_PAIRS = 30_000
FEW_ENTRIES = 7
# BLAS wins once one entry in this many is filled.
FILLED = 6
# With this many multiplications in SciPy's product, a fit with its intervals repays loading numba.
WORTH_COMPILING = 5e7


def is_wide(counts: Array) -> bool:
    """Whether levels with these numbers of entries in the dense block need these products."""
    squares = float(counts @ counts.astype(float))
    return bool(squares > max(2 * FEW_PAIRS, FEW_ENTRIES * counts.sum()))


class Wide:
    """The border's `entries` that lie in the dense block of `size`, in its `columns`."""

    def __init__(self, far: Array, counts: Array, columns: Array, size: int) -> None:
        self.entries: Index = ALL if far.all() else np.flatnonzero(far)
        self.counts, self.size = counts, size
        self.starts = np.append(0, np.cumsum(counts))
        self.columns = columns.astype(np.int32)
        self.is_sparse = FILLED * len(columns) < len(counts) * size

    def _compiled(self) -> ModuleType | None:
        if not self.is_sparse or len(self.columns) * self.size < WORTH_COMPILING:
            return None
        try:
            from poquim._solver import compiled
        except ImportError:  # numba lags behind new releases of NumPy.
            return None
        return compiled

    def _matrix(self, values: Array) -> Matrix:
        shape = len(self.counts), self.size
        return compact(sparse.csr_array((values, self.columns, self.starts), shape=shape))

    def subtract_gram(self, block: Array, border: Array, pull: Array) -> None:
        """Take B'(WB) from the upper triangle of the block. B and WB are (k, all entries)."""
        compiled = self._compiled()
        for left, right in zip(border[:, self.entries], pull[:, self.entries], strict=True):
            if compiled:
                compiled.subtract_gram(block, self.starts, self.columns, left, right)
            else:
                block -= dense(self._matrix(left).T @ self._matrix(right))

    def sample(self, border: Array, block: Array) -> Array:
        """BC on B's own entries, (k, entries), where C is the block."""
        compiled, border = self._compiled(), border[:, self.entries]
        out = np.zeros(border.shape, dtype=block.dtype)
        for values, found in zip(border, out, strict=True):
            if compiled:
                compiled.sample(block, self.starts, self.columns, values, found)
                continue
            matrix = self._matrix(values)
            for levels in slices(len(self.counts), CHUNK // self.size):
                entries = slice(self.starts[levels.start], self.starts[levels.stop])
                rows = np.repeat(np.arange(levels.stop - levels.start), self.counts[levels])
                found[entries] = (matrix[levels] @ block)[rows, self.columns[entries]]
        return out
