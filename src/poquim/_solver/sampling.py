"""Chosen entries of `left @ middle @ right.T`, where the whole would be too large to form."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from poquim._arrays import Array, Matrix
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
        self.plan = (
            i,
            j,
            sparse.csr_array((weight, (owner[upper], which)), (weights.shape[0], len(i))),
        )

    def __call__(self, rows: Matrix, middle: Array) -> Array:
        if self.plan is not None:
            i, j, gather = self.plan
            return product(gather, _symmetric_entries(rows, middle, i, j)[:, None])[:, 0]
        count, step = self.weights.shape[0], max(1, 4 * CHUNK // len(middle))
        pieces = (
            [self.weights]
            if count <= step
            else (self.weights[i : i + step] for i in range(0, count, step))
        )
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
    return (
        np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)),
        matrix.indices,
        matrix.data,
    )


def _distinct(i: Array, j: Array, width: int) -> tuple[Array, Array, Array]:
    """The distinct pairs in order, and which of them each pair is."""
    keys, which = np.unique(i.astype(np.int64) * width + j, return_inverse=True)
    return keys // width, keys % width, which


def _row_forms(rows: Array, middle: Array) -> Array:
    """u'Mu for each row u. Imaginary parts are infinitesimal, and M's symmetry halves the work."""

    def form(part: Array) -> Array:
        half = blas.dtrmm(2.0, np.ascontiguousarray(part).T, real.T).T
        out: Array = np.einsum("nq,nq->n", half - real * part.diagonal(), real)
        return out

    real = np.ascontiguousarray(rows.real)
    if rows.dtype.kind != "c":
        return (
            form(middle.real) + 1j * form(middle.imag) if middle.dtype.kind == "c" else form(middle)
        )
    out: Array = np.einsum(
        "nq,nq->n", real @ np.ascontiguousarray(middle.real), real + 2j * rows.imag
    )
    return out + 1j * form(middle.imag)


def _sample_formed(left: Matrix, middle: Array, right: Matrix | None, i: Array, j: Array) -> Array:
    """The same for explicit matrices, with the pairs in order of i."""
    out: Array
    if right is None:
        return _product_entries(left, middle, i, j)
    if left.shape[0] * right.shape[0] <= max(1 << 12, 4 * len(i)):
        out = product(right, np.ascontiguousarray(product(left, middle).T))[j, i]
        return out
    right = sparse.csr_array(right)
    ends = np.cumsum(np.diff(right.indptr)[j])
    pieces = []
    for part in np.split(
        np.arange(len(i)), np.searchsorted(ends, np.arange(4 * CHUNK, ends[-1], 4 * CHUNK))
    ):
        owner, column, value = _entries(right[j[part]])
        entries = _shared_entries(left, middle, i[part][owner], column)
        pieces.append(sum_by(owner, len(part), entries * value))
    return np.concatenate(pieces)


def _shared_entries(left: Matrix, middle: Array, i: Array, j: Array) -> Array:
    """As `_product_entries`, but finding only once each entry that `left` itself stores."""
    if isinstance(left, np.ndarray) or not len(i):
        return _product_entries(left, middle, i, j)
    rows = left[i[0] : i[-1] + 1]
    if len(i) <= 1.5 * rows.nnz:
        return _product_entries(left, middle, i, j)
    rows.sort_indices()
    places = sparse.csr_array((np.arange(1, rows.nnz + 1), rows.indices, rows.indptr), rows.shape)[
        i - i[0], j
    ]
    out: Array = np.append(0.0, _product_entries(rows, middle, *_entries(rows)[:2]))[places]
    others = np.flatnonzero(places == 0)
    out[others] = _product_entries(left, middle, i[others], j[others])
    return out


def _product_entries(left: Matrix, middle: Array, i: Array, j: Array) -> Array:
    """Entries (i, j) of `left @ middle`, with i in order."""
    out = np.zeros(len(i), dtype=np.result_type(left.dtype, middle.dtype))
    size, wanted = len(middle), np.bincount(i, minlength=left.shape[0])
    starts = np.cumsum(wanted) - wanted
    stored = np.full(len(wanted), size) if isinstance(left, np.ndarray) else np.diff(left.indptr)
    for rows, n_wanted, n_stored in _alike_rows(wanted, stored, size):
        places, real = _padded(starts[rows], wanted[rows], n_wanted)
        if (
            isinstance(left, np.ndarray)
            or n_wanted * GATHER * (1 + 4 * (n_stored * 6 > size)) > size
        ):
            values = np.take_along_axis(product(compact(left[rows]), middle), j[places], axis=1)
        else:
            entries, present = _padded(left.indptr[rows], stored[rows], n_stored)
            offsets = left.indices[entries].astype(np.intp) * size
            local = middle.take(offsets[:, :, None] + j[places][:, None, :])
            values = np.einsum("ns,nsw->nw", left.data[entries] * present, local)
        out[places[real]] = values[real]
    return out


def _alike_rows(first: Array, second: Array, size: int) -> Iterator[tuple[Array, int, int]]:
    """Batches of rows whose two counts are both positive and close, with the largest of each."""
    rows = np.flatnonzero((first > 0) & (second > 0))
    kinds = (np.ceil(3 * np.log2(first[rows])) * 128 + np.ceil(3 * np.log2(second[rows]))).astype(
        np.int16
    )
    order = np.argsort(kinds, kind="stable")
    for alike in (
        np.split(rows[order], np.flatnonzero(np.diff(kinds[order])) + 1) if len(rows) else ()
    ):
        a, b = int(first[alike].max()), int(second[alike].max())
        step = max(1, CHUNK // 4 // min(a * b, max(a, size)))
        for start in range(0, len(alike), step):
            yield alike[start : start + step], a, b


def _padded(starts: Array, counts: Array, width: int) -> tuple[Array, Array]:
    """Runs of positions as rows of one width, and which positions are really in their run."""
    real = np.arange(width) < counts[:, None]
    return starts[:, None] + np.arange(width) * real, real
