"""The two inversions that the factorisation is made of: many small matrices, or one large one."""

import numpy as np
from scipy.linalg import lapack

from poquim._common.arrays import Array, slices
from poquim._common.linear import diagonal, outer
from poquim._common.stacks import on_columns, on_rows

# Rows of a triangle that are copied across at once, so that they stay in the cache.
BAND = 128


class NotPositiveDefinite(ArithmeticError):
    """The variances do not give a covariance matrix that can be factored."""


def shrinkage(gamma: Array, gram: Array) -> tuple[Array, Array, Array]:
    """F = (I + ΓA)⁻¹ and W = FΓ, each (..., k, k, n), and Σ log det(I + ΓA), (...).

    Γ is (..., k, k), and `gram` has an A for each of n levels. Γ is diagonal and falling, so the
    pivots are positive exactly when V is, with no row swaps. See "Rounds".
    """
    k = gamma.shape[-1]
    if k == 1:
        pivots = _positive(1.0 + gamma[..., None] * gram)
        shrink = 1.0 / pivots
        return shrink, shrink * gamma[..., None], np.log(pivots.real).sum(axis=(-3, -2, -1))
    work = on_rows(gamma, gram)
    logdet = np.zeros(gram.shape[:-3])
    for a in range(k):
        work[..., a, a, :] += 1.0
    for a in range(k):
        pivots = _positive(work[..., a, a, :])
        logdet += np.log(pivots.real).sum(axis=-1)
        reciprocal = 1.0 / pivots
        work[..., a, a, :] = 1.0
        work[..., a, :, :] *= reciprocal[..., None, :]
        for b in set(range(k)) - {a}:
            taken = work[..., b, a, None, :] * work[..., a, :, :]
            work[..., b, a, :] = 0.0
            work[..., b, :, :] -= taken
    return work, on_columns(gamma.mT, work), logdet


def _positive(pivots: Array) -> Array:
    """The pivots as they are, or NotPositiveDefinite unless all are positive."""
    if not pivots.real.min() > 0:
        raise NotPositiveDefinite
    return pivots


def mirror(matrix: Array) -> Array:
    """The matrix (..., n, n), after its upper triangle is copied over the lower in place."""
    for band in slices(matrix.shape[-1], BAND):
        corner, size = matrix[..., band, band], band.stop - band.start
        np.copyto(corner, corner.mT, where=_BELOW[:size, :size])
        if band.start:
            matrix[..., band, : band.start] = matrix[..., : band.start, band].mT
    return matrix


_BELOW = np.tri(BAND, k=-1, dtype=bool)


def invert(matrix: Array, negative: int = 0) -> Array:
    """Invert a symmetric matrix (..., n, n) in place, and return the log of |determinant|.

    It must have just `negative` negative eigenvalues, or NotPositiveDefinite is raised.
    """
    if not matrix.shape[-1]:
        return np.zeros(matrix.shape[:-2])
    if negative or matrix.ndim > 2 or matrix.dtype.kind == "c":
        return _invert_scaled(matrix, negative)
    root, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
    if failed:
        raise NotPositiveDefinite
    logdet: Array = 2 * np.log(root.diagonal()).sum()
    lapack.dpotri(root, lower=True, overwrite_c=True)
    mirror(matrix)
    return logdet


def _invert_scaled(matrix: Array, negative: int) -> Array:
    """Invert in place a batch, or a complex or indefinite matrix, and return log |determinant|.

    LAPACK's Cholesky does not take these. The routines that do are accurate only with a unit
    diagonal, so the matrix is scaled to one.
    """
    size = np.sqrt(np.abs(diagonal(matrix).real))
    if not (size > 0).all():
        raise NotPositiveDefinite
    scale = outer(size, size)
    matrix /= scale
    try:
        if negative:
            pivots = np.linalg.eigvalsh(matrix.real)
            if np.count_nonzero(pivots < 0) != negative or not pivots.all():
                raise NotPositiveDefinite
        else:
            pivots = diagonal(np.linalg.cholesky(matrix.real)) ** 2
        np.divide(np.linalg.inv(matrix), scale, out=matrix)
    except np.linalg.LinAlgError:
        raise NotPositiveDefinite from None
    logdet: Array = np.log(np.abs(pivots) * size**2).sum(axis=-1)
    return logdet
