"""Array types, and coordinates for symmetric matrices and tensors.

A symmetric k × k matrix is held as its m = k(k + 1)/2 coordinates in an orthonormal basis, so that
traces of products are dot products and a scalar is simply the case k = 1.
"""

import itertools
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array: TypeAlias = NDArray[Any]
# A two-dimensional NumPy array or a SciPy CSR array.
Matrix: TypeAlias = Any

EPSILON = float(np.finfo(float).eps)


def index_type(count: int) -> type[np.signedinteger[Any]]:
    """SciPy keeps the indices that it is given, and short ones are much faster."""
    return np.int32 if count < 2**31 else np.int64


def slices(count: int, step: int) -> list[slice]:
    """Cut range(count) into runs of `step`, or of one if that is less."""
    step = max(step, 1)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def distinct(keys: Array) -> tuple[Array, Array]:
    """The distinct values of non-negative 64-bit keys in order, and which of them each key is."""
    bits = len(keys).bit_length()
    if not len(keys) or int(keys.max()).bit_length() + bits > 63:
        return np.unique(keys, return_inverse=True)
    # Sorting keys that carry their places is several times as fast as an argsort.
    packed = np.sort(keys << bits | np.arange(len(keys)), kind="stable")
    ordered, which = packed >> bits, np.empty(len(keys), dtype=np.intp)
    first = np.append(True, ordered[1:] != ordered[:-1])
    which[packed & (1 << bits) - 1] = np.cumsum(first) - 1
    return ordered[first], which


@cache
def triangle(k: int) -> tuple[tuple[int, int], ...]:
    """The entry (a, b), a <= b, behind each coordinate."""
    return tuple(itertools.combinations_with_replacement(range(k), 2))


@cache
def basis(k: int) -> Array:
    """The basis matrices, (m, k, k)."""
    out = np.zeros((len(triangle(k)), k, k))
    for j, (a, b) in enumerate(triangle(k)):
        out[j, a, b] = out[j, b, a] = 1.0 if a == b else np.sqrt(0.5)
    return out


def pack(matrices: Array) -> Array:
    """(k, k, ...) to the coordinates (m, ...) of its symmetric part."""
    k = len(matrices)
    if k == 1:
        return matrices.reshape(matrices.shape[1:])
    flat: Array = basis(k).reshape(-1, k * k) @ matrices.reshape(k * k, -1)
    return flat.reshape(-1, *matrices.shape[2:])


def unpack(coordinates: Array, k: int) -> Array:
    """(m,) to (k, k)."""
    flat: Array = coordinates @ basis(k).reshape(-1, k * k)
    return flat.reshape(k, k)


def congruence(maps: Array) -> Array:
    """The action S -> T S T' on coordinates: T (k, k', ...) to (m, m', ...)."""
    if maps.shape[:2] == (1, 1):
        return maps * maps
    a, b = np.array(triangle(maps.shape[0])).T[:, :, None]
    c, d = np.array(triangle(maps.shape[1])).T[:, None, :]
    weight = np.where(a == b, np.sqrt(0.5), 1.0) * np.where(c == d, np.sqrt(0.5), 1.0)
    out: Array = maps[a, c] * maps[b, d] + maps[a, d] * maps[b, c]
    out *= weight.reshape(weight.shape + (1,) * (maps.ndim - 2))
    return out


@cache
def symmetric_tensors(k: int, order: int) -> Array:
    """An orthonormal basis of the fully symmetric tensors of order 3 or 4, one in each row.

    A tensor of order 4 is a flattened (m, m) matrix, and one of order 3 a flattened (k, m) matrix.
    """
    first = triangle(k) if order == 4 else tuple((a,) for a in range(k))
    distinct = itertools.combinations_with_replacement(range(k), order)
    row = {indices: i for i, indices in enumerate(distinct)}
    out = np.zeros((len(row), len(first) * len(triangle(k))))
    for j, (left, right) in enumerate(itertools.product(first, triangle(k))):
        out[row[tuple(sorted(left + right))], j] = np.sqrt(len(set(left)) * len(set(right)))
    out /= np.linalg.norm(out, axis=1, keepdims=True)
    return out


def symmetric(matrix: Array) -> Array:
    out: Array = (matrix + matrix.T) / 2
    return out


def eigen(matrix: Array) -> tuple[Array, Array]:
    """`np.linalg.eigh`, without the overhead that outweighs the work on a small matrix."""
    values, vectors, failed = lapack.dsyevd(matrix)
    if failed:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return values, vectors


def pseudo_inverse(matrix: Array) -> Array:
    """Invert a symmetric matrix whatever its units, leaving out directions it cannot tell apart."""
    size = np.sqrt(np.abs(matrix.diagonal()))
    scale = np.divide(1.0, size, out=np.zeros_like(size), where=size > 0)
    values, vectors = eigen(matrix * scale * scale[:, None])
    kept = np.abs(values) > 1e-12 * np.abs(values).max(initial=0.0)
    vectors = vectors[:, kept] * scale[:, None]
    out: Array = (vectors / values[kept]) @ vectors.T
    return out
