"""Algebra on stacks: a small matrix for each of many levels, held as (..., rows, columns, L).

With the level last, every operation runs along long contiguous vectors. Leading axes, if there are
any, are the responses of a batch. Nothing conjugates, since derivatives use a complex step.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from poquim._common.arrays import Array

# With more vectors than this to add up by group, one sparse product beats a loop over them.
FEW_VECTORS = 16
# A stack of more bytes than this does not stay in the cache.
CACHED = 1 << 23


def times(a: Array, b: Array) -> Array:
    """Products level by level, (..., i, j, L) by (..., j, k, L)."""
    if b.shape[-3] != 1:
        summed: Array = np.einsum("...ijl,...jkl->...ikl", a, b)
        return summed
    out: Array = a * b
    return out


def flip(stack: Array) -> Array:
    """The stack with each level's matrix transposed."""
    return stack.swapaxes(-3, -2)


def on_rows(matrix: Array, stack: Array) -> Array:
    """One matrix (..., i, j) times every level's (..., j, k, L)."""
    k, levels = stack.shape[-2:]
    flat: Array = matrix @ stack.reshape(*stack.shape[:-2], k * levels)
    return flat.reshape(*flat.shape[:-1], k, levels)


def on_columns(matrix: Array, stack: Array) -> Array:
    """Every level's (..., k, j, L) times the transpose of one matrix (..., i, j)."""
    if stack.dtype.kind == "c" and matrix.dtype.kind != "c" and stack.flags.c_contiguous:
        # A real matrix acts on the real and imaginary parts alike, at a quarter of the cost.
        return on_columns(matrix, stack.view(float)).view(complex)
    out: Array = matrix[..., None, :, :] @ stack
    return out


def times_real(values: Array, matrix: Array) -> Array:
    """The values (..., n), which may be complex, times a large real matrix (n, r).

    NumPy would make a complex copy of the matrix, and do twice the work.
    """
    flat = values.reshape(math.prod(values.shape[:-1]), values.shape[-1])
    if values.dtype.kind != "c":
        return np.asarray(flat @ matrix).reshape(*values.shape[:-1], matrix.shape[1])
    out = np.empty((len(flat), matrix.shape[1]), dtype=values.dtype)
    out.real, out.imag = np.split(np.vstack([flat.real, flat.imag]) @ matrix, 2)
    return out.reshape(*values.shape[:-1], matrix.shape[1])


def total(a: Array, b: Array) -> Array:
    """The sum over levels of ab': (..., i, k, L) and (..., j, k, L) to (..., i, j)."""
    size = a.shape[-2] * a.shape[-1]
    out: Array = a.reshape(*a.shape[:-2], size) @ b.reshape(*b.shape[:-2], size).mT
    return out


def gatherer(stack: Array) -> Callable[[Array], Array]:
    """From codes (n,) to those levels of the stack, (..., n), for use on many chunks of rows.

    NumPy's `take` would copy a stack that is not contiguous at each call. A large one is turned so
    that each level's entries lie together, and cost one trip to memory.
    """
    if stack.nbytes <= CACHED:
        whole = np.ascontiguousarray(stack)
        return lambda codes: whole.take(codes, axis=-1)
    by_level = np.ascontiguousarray(np.moveaxis(stack, -1, 0))
    return lambda codes: np.moveaxis(by_level.take(codes, axis=0), 0, -1)


def is_ones(values: Array) -> bool:
    """Whether this is an intercept's column, a broadcast 1 that needs no multiplying."""
    return (
        values.strides[-1] == 0
        and values.size == values.shape[-1] > 0
        and bool(values.flat[0] == 1)
    )


def scaled(values: Array, by: Array) -> Array:
    """`values * by`, which may be either of them if the other is an intercept's column."""
    if is_ones(by):
        return values
    return by if is_ones(values) and values.ndim <= by.ndim else values * by


def add_at(target: Array, index: Array, values: Array) -> None:
    """Add the last axis of `values` to the places `index` of the target's, repeats included."""
    if math.prod(values.shape[:-1]) > FEW_VECTORS:
        target += sum_by(index, target.shape[-1], values)
        return
    values = values.astype(target.dtype, copy=False)
    for position in np.ndindex(values.shape[:-1]):
        np.add.at(target[position], index, values[position])


def sum_by(index: Array, count: int, values: Array) -> Array:
    """Add up the last axis of `values` within each of `count` groups."""
    lead, n = values.shape[:-1], len(index)
    if values.ndim == 1 and values.dtype.kind != "c":
        return np.bincount(index, values, count).astype(float, copy=False)
    vectors = values.reshape(math.prod(lead), n)
    if len(vectors) > FEW_VECTORS:
        members = sparse.csc_array((np.ones(n), index, np.arange(n + 1)), (count, n))
        return np.ascontiguousarray((members @ vectors.T).T).reshape(*lead, count)
    out = np.zeros((len(vectors), count), dtype=values.dtype)
    for sums, vector in zip(out, vectors, strict=True):
        np.add.at(sums, index, vector)
    return out.reshape(*lead, count)
