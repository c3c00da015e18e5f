"""Array types, and small steps on arrays of any meaning."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A two-dimensional NumPy array or a SciPy CSR array.
Matrix: TypeAlias = Any
Index: TypeAlias = Array | slice
ALL = slice(None)

EPSILON = float(np.finfo(float).eps)
# Entries in a scratch array: small enough for the cache, large enough to hide Python.
CHUNK = 1 << 19


def index_type(count: int) -> type[np.signedinteger[Any]]:
    """The shortest type of index for this count. SciPy keeps it, and short ones are much faster."""
    return np.int32 if count < 2**31 else np.int64


def slices(count: int, step: int) -> list[slice]:
    """Cut range(count) into runs of `step`, or of one if that is less."""
    step = max(step, 1)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def runs(counts: Array, most: int) -> list[slice]:
    """Cut a sequence into runs whose counts add up to about `most`."""
    ends = np.cumsum(counts)
    if not len(ends) or ends[-1] <= most:
        return [slice(0, len(ends))]
    cuts = np.unique([0, *np.searchsorted(ends, np.arange(most, ends[-1], most)), len(ends)])
    return list(map(slice, cuts[:-1].tolist(), cuts[1:].tolist()))


def ranges(starts: Array, counts: Array) -> Array:
    """The ranges that have these starts and lengths, end to end."""
    ends = np.cumsum(counts)
    out: Array = np.repeat(starts - (ends - counts), counts)
    out += np.arange(len(out))
    return out


def at(values: Array, index: Index) -> Array:
    """Choose along the last axis."""
    return values[..., index] if isinstance(index, slice) else values.take(index, axis=-1)


def dense(matrix: Matrix) -> Array:
    out: Array = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    return out


def compact(matrix: Matrix) -> Matrix:
    """Dense where a sixth or more is filled, so that BLAS is faster, and otherwise CSR."""
    if isinstance(matrix, np.ndarray):
        return matrix
    cells = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if cells <= 6 * matrix.nnz else matrix.tocsr()
