"""Chosen entries of `left @ middle @ right.T`, where the whole would be too large to form."""

from dataclasses import dataclass

import numpy as np

from poquim._arrays import Array, Matrix
from poquim._solver.algebra import CHUNK, compact, dense, product, sum_by


@dataclass(frozen=True)
class Combination:
    """The matrix `weights @ rows`, unformed, since each of many rows combines few of `rows`."""

    weights: Matrix
    rows: Matrix


def take(matrix: Matrix | Combination, index: Array) -> Matrix:
    if isinstance(matrix, Combination):
        return matrix.weights[index] @ matrix.rows
    return matrix[index]


def apply(matrix: Matrix | Combination, other: Array) -> Array:
    if isinstance(matrix, Combination):
        return product(matrix.weights, product(matrix.rows, other))
    return product(matrix, other)


def sample(
    left: Matrix | Combination,
    middle: Array,
    right: Matrix | Combination | None,
    i: Array,
    j: Array,
) -> Array:
    """Entries (i, j). A `right` of None is the identity; if it is `left`, `middle` is symmetric."""
    same = left is right
    left = _formed_if_cheaper(left)
    right = left if same else _formed_if_cheaper(right)
    if not isinstance(left, Combination) and not isinstance(right, Combination):
        return _sample_formed(left, middle, right, i, j)
    count = len(i)
    owner, weight = np.arange(count), np.ones(count)
    if isinstance(left, Combination):
        owner, i, weight = _entries(left.weights, i)
        left, j = left.rows, j[owner]
    if isinstance(right, Combination):
        source, j, factor = _entries(right.weights, j)
        right, i, owner, weight = right.rows, i[source], owner[source], weight[source] * factor
    if same:
        i, j = np.minimum(i, j), np.maximum(i, j)
    return sum_by(owner, count, weight * _sample_formed(left, middle, right, i, j))


def _formed_if_cheaper(matrix: Matrix | Combination | None) -> Matrix | Combination | None:
    if not isinstance(matrix, Combination):
        return matrix
    counts = np.diff(matrix.weights.indptr).astype(float)
    cells = len(counts) * matrix.rows.shape[1]
    if cells <= 1 << 15 or cells <= 4 * (counts @ counts):
        return compact(matrix.weights @ matrix.rows)
    return matrix


def _entries(matrix: Matrix, rows: Array) -> tuple[Array, Array, Array]:
    """For each stored entry of the chosen CSR rows: its place in `rows`, its column and its value."""
    chosen = matrix[rows]
    return np.repeat(np.arange(len(rows)), np.diff(chosen.indptr)), chosen.indices, chosen.data


def _sample_formed(left: Matrix, middle: Array, right: Matrix | None, i: Array, j: Array) -> Array:
    height, width = left.shape[0], middle.shape[1] if right is None else right.shape[0]
    out: Array
    if height * width <= max(1 << 12, 4 * len(i)):
        whole = product(left, middle)
        out = whole[i, j] if right is None else product(right, whole.T)[j, i]
        return out
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray) and len(i) <= 4 * height:
        out = np.einsum("pq,pq->p", product(left, middle)[i], right[j])
        return out
    keys, back = np.unique(i.astype(np.int64) * width + j, return_inverse=True)
    i, j = np.divmod(keys, width)
    rows, first, slot = np.unique(i, return_index=True, return_inverse=True)
    first = np.append(first, len(i))
    step = max(1, CHUNK // middle.shape[1])
    pieces = []
    for start in range(0, len(rows), step):
        part = slice(first[start], first[min(start + step, len(rows))])
        block = product(compact(left[rows[start : start + step]]), middle)
        pieces.append(_row_products(block, right, slot[part] - start, j[part]))
    out = np.concatenate(pieces)[back]
    return out


def _row_products(block: Array, right: Matrix | None, i: Array, j: Array) -> Array:
    """The dot product of row i of `block` with row j of `right`, for each pair."""
    if right is None:
        out: Array = block[i, j]
        return out
    stored = right.size // right.shape[0]
    step = max(1, CHUNK // max(1, stored))
    pieces = []
    for start in range(0, len(i), step):
        a, b = i[start : start + step], j[start : start + step]
        if isinstance(right, np.ndarray):
            pieces.append(np.einsum("pq,pq->p", block[a], dense(right[b])))
        else:
            owner, column, value = _entries(right, b)
            pieces.append(sum_by(owner, len(a), block[a[owner], column] * value))
    return np.concatenate(pieces)
