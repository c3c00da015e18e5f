"""Chosen entries of `left @ middle @ right.T`, where the whole would be too large to form."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from poquim._arrays import Array, Matrix, distinct, index_type, slices
from poquim._machine import in_threads
from poquim._solver.algebra import CHUNK, compact, dense, product, sum_by

# Reading one scattered entry takes about as long as this many products along a row.
GATHER = 8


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


class Diagonal:
    """The diagonal of U M U' for U = weights @ rows, planned once for any symmetric M.

    `rows` may be any matrix that ends with an identity matrix.
    """

    def __init__(self, weights: Matrix, columns: int) -> None:
        self.weights, self.plan = weights, None
        if _cheaper_formed(weights, columns):
            return
        owner, i, weight = _entries(weights)
        source, j, factor = _entries(weights[owner])
        i, weight, owner = i[source], weight[source] * factor, owner[source]
        upper = i <= j
        i, j, which = _distinct(i[upper], j[upper], weights.shape[1])
        weight = np.where(i == j, 1.0, 2.0)[which] * weight[upper]
        gather = sparse.csr_array((weight, (owner[upper], which)), (weights.shape[0], len(i)))
        self.plan = i, j, gather

    def __call__(self, rows: Matrix, middle: Array) -> Array:
        if self.plan is not None:
            i, j, gather = self.plan
            return product(gather, _symmetric_entries(rows, middle, i, j)[:, None])[:, 0]
        parts = slices(self.weights.shape[0], 4 * CHUNK // len(middle))
        pieces = (self.weights[part] if len(parts) > 1 else self.weights for part in parts)
        return np.concatenate([_row_forms(dense(piece @ rows), middle) for piece in pieces])


def sample(
    left: Matrix | Combination,
    middle: Array,
    right: Matrix | Combination | None,
    i: Array,
    j: Array,
) -> Array:
    """Entries (i, j). A `right` of None is the identity."""
    left, right = (
        compact(m.weights @ m.rows)
        if isinstance(m, Combination) and _cheaper_formed(m.weights, len(middle))
        else m
        for m in (left, right)
    )
    count = len(i)
    owner, weight = np.arange(count), np.ones(count)
    if isinstance(left, Combination):
        owner, i, weight = _entries(left.weights[i])
        left, j = left.rows, j[owner]
    if isinstance(right, Combination):
        source, j, factor = _entries(right.weights[j])
        right, i, owner, weight = right.rows, i[source], owner[source], weight[source] * factor
    i, j, which = _distinct(i, j, len(middle) if right is None else right.shape[0])
    return sum_by(owner, count, weight * _sample_formed(left, middle, right, i, j)[which])


def level_forms(matrix: Matrix, middle: Array, rows: Array) -> Array:
    """The blocks (k, k, n) of `matrix @ middle @ matrix.T` on each column of `rows` (k, n)."""
    if isinstance(matrix, np.ndarray):
        chosen = matrix[rows]
        spread = product(chosen.reshape(-1, len(middle)), middle).reshape(chosen.shape)
        out: Array = np.einsum("alq,blq->abl", spread, chosen)
        return out
    i, j = np.broadcast_arrays(rows[:, None], rows[None])
    return sample(matrix, middle, matrix, i.ravel(), j.ravel()).reshape(i.shape)


def _symmetric_entries(rows: Matrix, middle: Array, i: Array, j: Array) -> Array:
    """Entries i <= j of `rows @ middle @ rows.T`, where `rows` ends with an identity matrix."""
    if not isinstance(rows, np.ndarray):
        return _sample_formed(rows, middle, rows, i, j)
    top = len(rows) - len(middle)
    spread = np.vstack([product(rows[:top], middle), middle])
    out: Array = spread.take(i * len(middle) + np.maximum(j - top, 0))
    inner = np.flatnonzero(j < top)
    out[inner] = np.einsum("nq,nq->n", spread[i[inner]], rows[j[inner]])
    return out


def _cheaper_formed(weights: Matrix, columns: int) -> bool:
    counts = np.diff(weights.indptr).astype(float)
    return bool(len(counts) * columns <= 4 * (counts @ counts))


def _entries(matrix: Matrix) -> tuple[Array, Array, Array]:
    """The row, column and value of each stored entry."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows, matrix.indices, matrix.data


def _distinct(i: Array, j: Array, width: int) -> tuple[Array, Array, Array]:
    """The distinct pairs in order, and which of them each pair is."""
    keys, which = distinct(i.astype(np.int64) * width + j)
    return keys // width, keys % width, which


def _row_forms(rows: Array, middle: Array) -> Array:
    """u'Mu for each row u. Imaginary parts are infinitesimal, and M's symmetry halves the work."""

    def form(part: Array) -> Array:
        half = blas.dtrmm(2.0, np.ascontiguousarray(part).T, real.T).T
        out: Array = np.einsum("nq,nq->n", half - real * part.diagonal(), real)
        return out

    real = np.ascontiguousarray(rows.real)
    change = 1j * form(middle.imag) if middle.dtype.kind == "c" else 0.0
    if rows.dtype.kind != "c":
        return form(middle.real) + change
    spread = real @ np.ascontiguousarray(middle.real)
    out: Array = np.einsum("nq,nq->n", spread, real + 2j * rows.imag) + change
    return out


def _sample_formed(left: Matrix, middle: Array, right: Matrix | None, i: Array, j: Array) -> Array:
    """The same for explicit matrices, with the pairs in order of i."""
    out: Array
    if right is None:
        return _product_entries(left, middle, i, j)
    if left.shape[0] * right.shape[0] <= max(1 << 12, 4 * len(i)):
        out = product(right, np.ascontiguousarray(product(left, middle).T))[j, i]
        return out
    right = sparse.csr_array(right)
    pieces = []
    for part in _runs(np.diff(right.indptr)[j], 4 * CHUNK):
        owner, column, value = _entries(right[j[part]])
        entries = _shared_entries(left, middle, i[part][owner], column)
        pieces.append(sum_by(owner, part.stop - part.start, entries * value))
    return np.concatenate(pieces)


def _shared_entries(left: Matrix, middle: Array, i: Array, j: Array) -> Array:
    """As `_product_entries`, but finding only once each entry that `left` itself stores."""
    if isinstance(left, np.ndarray) or not len(i):
        return _product_entries(left, middle, i, j)
    rows = left[i[0] : i[-1] + 1]
    if len(i) <= 1.5 * rows.nnz:
        return _product_entries(left, middle, i, j)
    rows.sort_indices()
    numbered = sparse.csr_array((np.arange(1, rows.nnz + 1), rows.indices, rows.indptr), rows.shape)
    places = numbered[i - i[0], j]
    out: Array = np.append(0.0, _product_entries(rows, middle, *_entries(rows)[:2]))[places]
    others = np.flatnonzero(places == 0)
    out[others] = _product_entries(left, middle, i[others], j[others])
    return out


def _product_entries(left: Matrix, middle: Array, i: Array, j: Array) -> Array:
    """Entries (i, j) of `left @ middle`, with i in order."""
    out = np.zeros(len(i), dtype=np.result_type(left.dtype, middle.dtype))
    size, wanted = len(middle), np.bincount(i, minlength=left.shape[0])
    # A row is multiplied out if much of it is wanted, and sooner if BLAS can do it.
    whole = wanted > 0
    if not isinstance(left, np.ndarray):
        whole = wanted * GATHER * (1 + 4 * (np.diff(left.indptr) * 6 > size)) > size
        if len(others := np.flatnonzero(~whole[i])):
            out[others] = _gathered(left, middle, i[others], j[others])
    rows, places = np.flatnonzero(whole), np.flatnonzero(whole[i])
    position = (np.cumsum(whole) - 1)[i[places]]
    for run in slices(len(rows), CHUNK // 2 // size):
        part = slice(*np.searchsorted(position, [run.start, run.stop]))
        block = product(compact(left[rows[run]]), middle)
        out[places[part]] = block[position[part] - run.start, j[places[part]]]
    return out


def _gathered(left: Matrix, middle: Array, i: Array, j: Array) -> Array:
    """The same as sparse dot products, column by column so that each stays in the cache."""
    size, flat = len(middle), middle.T.ravel()
    order = np.argsort(j.astype(np.min_scalar_type(size)), kind="stable")
    out = np.empty(len(i), dtype=np.result_type(left.dtype, middle.dtype))

    def fill(part: slice) -> None:
        places = order[part]
        rows = left[i[places]]
        starts = (j[places].astype(np.int64) * size).astype(index_type(len(flat)))
        columns = rows.indices + np.repeat(starts, np.diff(rows.indptr))
        spread = sparse.csr_array((rows.data, columns, rows.indptr), (len(places), len(flat)))
        out[places] = spread @ flat

    in_threads(fill, _runs(np.diff(left.indptr)[i[order]], CHUNK // 2))
    return out


def _runs(counts: Array, most: int) -> list[slice]:
    """Cut a sequence into runs whose counts add up to about `most`."""
    ends = np.cumsum(counts)
    cuts = np.unique([0, *np.searchsorted(ends, np.arange(most, ends[-1], most)), len(ends)])
    return list(map(slice, cuts[:-1], cuts[1:]))
