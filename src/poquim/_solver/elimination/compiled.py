"""The products with the last block as compiled loops. Importing this loads numba, which is slow.

Level l has the entries from starts[l] to starts[l + 1], in rising `columns` of the block.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from poquim._common.arrays import Array

# Sums may be taken in any order, so that the processor can add several terms at once.
IN_ANY_ORDER = {"reassoc", "contract"}
# A row is asked for this many entries before it is needed, a line of the cache at a time.
AHEAD, LINE_BYTES = 16, 64


def _compiled(function: Callable[..., None]) -> Any:
    """The function compiled by numba, and kept on disk where that is possible."""
    try:
        return numba.njit(function, cache=True, nogil=True, fastmath=IN_ANY_ORDER)
    except RuntimeError:  # There is no folder in which to keep the compiled code.
        return numba.njit(function, nogil=True, fastmath=IN_ANY_ORDER)


def _hint(_typing: Any, _address: Any) -> Any:
    """The signature and code of a request that the processor bring an address into its cache."""

    def write(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        hint = builder.module.declare_intrinsic("llvm.prefetch", fnty=kind)
        # LLVM's codes for: to be read, kept in every level of the cache, and data.
        builder.call(hint, [builder.inttoptr(arguments[0], pointer), *map(number, (0, 3, 1))])

    return numba.void(numba.intp), write


_prefetch: Any = intrinsic(_hint)


@_compiled
def subtract_gram(
    block: Array, low: int, high: int, starts: Array, columns: Array, left: Array, right: Array
) -> None:
    """Take left' right from the upper triangle, in the block's rows from `low` to `high`."""
    for level in range(len(starts) - 1):
        part = slice(starts[level], starts[level + 1])
        places, first, second = columns[part], left[part], right[part]
        for p in range(np.searchsorted(places, low), np.searchsorted(places, high)):
            row, value = block[places[p]], first[p]
            for q in range(p, len(places)):
                row[numba.uint32(places[q])] -= value * second[numba.uint32(q)]


@_compiled
def sample(
    block: Array, low: int, high: int, starts: Array, columns: Array, values: Array, out: Array
) -> None:
    """Add to `out` the entries of BC that come from the block's rows from `low` to `high`.

    B has these `values`. Only the upper triangle of C is read, and it stands for the lower too.
    """
    for level in range(len(starts) - 1):
        part = slice(starts[level], starts[level + 1])
        places, given, found = columns[part], values[part], out[part]
        for p in range(np.searchsorted(places, low), np.searchsorted(places, high)):
            row, value = block[places[p]], given[p]
            summed = row[places[p]] * value
            for later in range(p + 1, len(places)):
                q = numba.uint32(later)
                entry = row[numba.uint32(places[q])]
                summed += entry * given[q]
                found[q] += entry * value
            found[p] += summed


@_compiled
def add_crossed(rows: Array, first: Array, second: Array, out: Array) -> None:
    """Add to `out` the crossed products of pairs of `rows` (d, 2, K), as in `ProbedInverse`."""
    for pair in range(len(out)):
        a, b, summed = rows[first[pair]], rows[second[pair]], out[pair]
        for p in range(rows.shape[2]):
            summed += a[0, p] * b[1, p] + a[1, p] * b[0, p]
        out[pair] = summed


@_compiled
def add_border_crossed(
    rows: Array, starts: Array, columns: Array, values: Array, out: Array
) -> None:
    """Add to `out` the crossed product of each entry's row with its level's row of B `rows`."""
    half, last = rows.shape[2], len(columns) - 1
    rows = rows.reshape(len(rows), 2 * half)
    sums, swapped = np.empty(2 * half, rows.dtype), np.empty(2 * half, rows.dtype)
    for level in range(len(starts) - 1):
        entries = range(numba.uint64(starts[level]), numba.uint64(starts[level + 1]))
        for p in range(2 * half):
            sums[p] = 0.0
        for entry in entries:
            # Rows are read in no order, and waiting for each would take most of the time.
            coming = columns[min(int(numba.intp(entry)) + AHEAD, last)]
            for line in range(0, rows.strides[0], LINE_BYTES):
                _prefetch(rows.ctypes.data + rows.strides[0] * coming + line)
            column, value = numba.uint32(columns[entry]), values[entry]
            for p in range(2 * half):
                sums[p] += value * rows[column, p]
        for p in range(half):
            swapped[p], swapped[half + p] = sums[half + p], sums[p]
        for entry in entries:
            column, summed = numba.uint32(columns[entry]), out[entry]
            for p in range(2 * half):
                summed += swapped[p] * rows[column, p]
            out[entry] = summed
