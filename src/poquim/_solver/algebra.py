"""Linear algebra on many small blocks at once.

Blocks are stored level-last, (rows, columns, L), so that every operation runs along long contiguous
vectors. Nothing here conjugates, since derivatives are taken by a complex step.
"""

import numpy as np
from scipy import sparse

from poquim._arrays import Array, Matrix, eigen, index_type

# Entries in a scratch array: small enough for the cache, large enough to hide Python.
CHUNK = 1 << 19


class NotPositiveDefinite(ArithmeticError):
    """The variances do not give a covariance matrix that can be factored."""


def times(a: Array, b: Array) -> Array:
    """Blockwise products, (i, j, ...) by (j, k, ...). The result may be one of the two."""
    inner = len(b)
    if inner == 1 and a.shape[2:] == b.shape[2:]:
        if len(a) == 1 and is_ones(a):
            return b
        if b.shape[1] == 1 and is_ones(b):
            return a
    if inner > 2 or inner == 0:
        summed: Array = np.einsum("ij...,jk...->ik...", a, b)
        return summed
    out: Array = a[:, :1] * b[:1]
    if inner == 2:
        out += a[:, 1:] * b[1:]
    return out


def is_ones(values: Array) -> bool:
    """Whether this is an intercept's column, a broadcast 1 that needs no multiplying."""
    return (
        values.strides[-1] == 0
        and values.size == values.shape[-1] > 0
        and bool(values.flat[0] == 1)
    )


def flip(blocks: Array) -> Array:
    return blocks.swapaxes(0, 1)


def total(a: Array, b: Array) -> Array:
    """The sum over levels of a'b: (k, i, L) and (k, j, L) to (i, j)."""
    out: Array = a[0] @ b[0].T
    for row in range(1, len(a)):
        out += a[row] @ b[row].T
    return out


def shrinkage(gamma: Array, gram: Array) -> tuple[Array, Array, float]:
    """F = (I + ΓA)⁻¹ and FΓ, for Γ (k, k) and each A of (k, k, L), and Σ log det(I + ΓA)."""
    k = len(gamma)
    if k == 1:
        pivots = 1.0 + gamma[0, 0] * gram
        shrink = 1.0 / _positive(pivots)
        return shrink, shrink * gamma[0, 0], float(np.log(pivots.real).sum())
    # With Γ diagonal and falling, the pivots are positive exactly when V is: no row swaps.
    axes = eigen(gamma.real)[1][:, ::-1]
    turned = axes.T @ gamma
    work = _change_basis(turned, gram, axes) + np.eye(k)[:, :, None]
    logdet = 0.0
    for a in range(k):
        pivots = _positive(work[a, a].copy())
        logdet += float(np.log(pivots.real).sum())
        column = work[:, a].copy()
        column[a] = 0.0
        work[:, a] = 0.0
        work[a, a] = 1.0
        work[a] /= pivots
        work -= column[:, None] * work[a]
    # FΓ is formed on these axes too, where a huge variance meets only tiny entries of F.
    return _change_basis(axes, work, axes.T), _change_basis(axes, work, turned), logdet


def _change_basis(left: Array, blocks: Array, right: Array) -> Array:
    k = len(left)
    operator = (left[:, None, :, None] * right.T[None, :, None, :]).reshape(k * k, k * k)
    out: Array = operator @ blocks.reshape(k * k, -1)
    return out.reshape(blocks.shape)


def _positive(pivots: Array) -> Array:
    if not pivots.real.min() > 0:
        raise NotPositiveDefinite
    return pivots


def sum_by(index: Array, count: int, values: Array) -> Array:
    """Add up the last axis of `values` within each of `count` groups."""
    if values.dtype.kind == "c":
        return sum_by(index, count, values.real) + 1j * sum_by(index, count, values.imag)
    out = np.empty((*values.shape[:-1], count))
    for position in np.ndindex(values.shape[:-1]):
        out[position] = np.bincount(index, values[position], count)
    return out


def block_matrix(blocks: Array, index: Array, count: int) -> Matrix:
    """The sparse (aL, b·count) matrix with block l of (a, b, L) at levels l and index[l]."""
    a, b, levels = blocks.shape
    kind = index_type(blocks.size + b * count)
    columns = np.tile((index[:, None] + count * np.arange(b)).ravel().astype(kind), a)
    starts = np.arange(0, blocks.size + 1, b, dtype=kind)
    parts = (blocks.transpose(0, 2, 1).ravel(), columns, starts)
    return sparse.csr_array(parts, shape=(a * levels, b * count))


def block_times(blocks: Array, matrix: Matrix) -> Matrix:
    """The block-diagonal matrix of `blocks` (k, k, L) times `matrix` (kL, q)."""
    k, _, levels = blocks.shape
    if isinstance(matrix, np.ndarray):
        return times(blocks[..., None], matrix.reshape(k, 1, levels, -1)).reshape(matrix.shape)
    return block_matrix(blocks, np.arange(levels), levels) @ matrix


def stacked(blocks: Array) -> Array:
    """(k, c, L) as the matrix (kL, c)."""
    k, columns, levels = blocks.shape
    return blocks.transpose(0, 2, 1).reshape(k * levels, columns)


def unstacked(matrix: Array, k: int) -> Array:
    """The matrix (kL, c) as (k, c, L)."""
    return matrix.reshape(k, len(matrix) // k, matrix.shape[1]).transpose(0, 2, 1)


def dense(matrix: Matrix) -> Array:
    out: Array = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    return out


def compact(matrix: Matrix) -> Matrix:
    """Dense where the matrix is small or full enough for that to be faster, and otherwise CSR."""
    if isinstance(matrix, np.ndarray):
        return matrix
    cells = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if cells <= max(1 << 16, 6 * matrix.nnz) else matrix.tocsr()


def product(left: Matrix, right: Array) -> Array:
    """left @ right, at half the cost when only `right` is complex."""
    if right.dtype.kind == "c" and left.dtype.kind != "c" and right.flags.c_contiguous:
        parts: Array = np.ascontiguousarray(left @ right.view(float))
        return parts.view(complex)
    out: Array = left @ right
    return out
