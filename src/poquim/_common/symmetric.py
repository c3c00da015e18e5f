"""Coordinates for symmetric matrices and tensors.

A symmetric k × k matrix is held as its m = k(k + 1)/2 coordinates in an orthonormal basis, so that
traces of products are dot products and a scalar is simply the case k = 1.
"""

import itertools
from functools import cache

import numpy as np

from poquim._common.arrays import Array


@cache
def triangle(k: int) -> tuple[tuple[int, int], ...]:
    """The entry (a, b), a <= b, behind each coordinate."""
    return tuple(itertools.combinations_with_replacement(range(k), 2))


@cache
def triangle_indices(k: int) -> tuple[Array, Array]:
    """The row a (m,) and the column b (m,) behind each coordinate."""
    a, b = np.array(triangle(k)).T
    return a, b


@cache
def below_diagonal(k: int) -> Array:
    """The matrix (k, k) with ones below its diagonal, and zeros elsewhere."""
    return np.tri(k, k=-1)


@cache
def diagonal_places(k: int) -> Array:
    """Which coordinates (k,) are the matrix's diagonal."""
    return np.flatnonzero([a == b for a, b in triangle(k)])


@cache
def basis(k: int) -> Array:
    """The basis matrices, (m, k, k)."""
    out = np.zeros((len(triangle(k)), k, k))
    for j, (a, b) in enumerate(triangle(k)):
        out[j, a, b] = out[j, b, a] = 1.0 if a == b else np.sqrt(0.5)
    return out


@cache
def _flat_basis(k: int) -> Array:
    return basis(k).reshape(-1, k * k)


def pack(matrices: Array) -> Array:
    """(..., k, k) to the coordinates (..., m) of its symmetric part."""
    k = matrices.shape[-1]
    out: Array = matrices.reshape(*matrices.shape[:-2], k * k) @ _flat_basis(k).T
    return out


def pack_levels(stack: Array) -> Array:
    """The coordinates (..., m, L) of each level's matrix in a stack (..., k, k, L)."""
    k, levels = stack.shape[-2:]
    flat = stack.reshape(*stack.shape[:-3], k * k, levels)
    return flat if k == 1 else _flat_basis(k) @ flat


def unpack(coordinates: Array, k: int) -> Array:
    """The symmetric matrices (..., k, k) that have these coordinates (..., m)."""
    flat: Array = coordinates @ _flat_basis(k)
    return flat.reshape(*coordinates.shape[:-1], k, k)


def congruence(maps: Array) -> Array:
    """The action S -> T S T' on coordinates: T (..., k, k') to (..., m, m')."""
    k, n = maps.shape[-2:]
    if k == n == 1:
        return maps * maps
    square = maps[..., :, None, :, None] * maps[..., None, :, None, :]
    out: Array = _flat_basis(k) @ square.reshape(*maps.shape[:-2], k * k, n * n) @ _flat_basis(n).T
    return out


def congruence_levels(maps: Array) -> Array:
    """The action S -> T S T' on coordinates, (m, m', L), for a map (k, k', L) at each level."""
    if maps.shape[:2] == (1, 1):
        return maps * maps
    a, b = (each[:, None] for each in triangle_indices(maps.shape[0]))
    c, d = triangle_indices(maps.shape[1])
    weight = np.where(a == b, np.sqrt(0.5), 1.0) * np.where(c == d, np.sqrt(0.5), 1.0)
    out: Array = maps[a, c] * maps[b, d] + maps[a, d] * maps[b, c]
    out *= weight[:, :, None]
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
