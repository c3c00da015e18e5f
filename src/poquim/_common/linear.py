"""Small symmetric matrices, (..., n, n): one, or one for each response of a batch."""

from functools import cache

import numpy as np
from scipy.linalg import lapack

from poquim._common.arrays import Array

# With a unit diagonal, an eigenvalue below this share of the largest is rounding error on a zero.
SINGULAR = 1e-12


def symmetric(matrix: Array) -> Array:
    """The mean of the matrix and its transpose."""
    out: Array = (matrix + matrix.mT) / 2
    return out


def diagonal(matrix: Array) -> Array:
    """The diagonal (..., n), as a view that can be written to."""
    out: Array = np.einsum("...ii->...i", matrix)
    return out


def outer(a: Array, b: Array) -> Array:
    """The outer product (..., n, m) of two vectors."""
    out: Array = a[..., :, None] * b[..., None, :]
    return out


def apply(matrix: Array, vector: Array) -> Array:
    """The matrix (..., n, m) times the vector (..., m)."""
    out: Array = (matrix @ vector[..., None])[..., 0]
    return out


_identity = cache(np.eye)


def masked(matrix: Array, held: Array) -> Array:
    """The matrix with the identity's rows and columns for the `held` entries (..., n).

    Solving with it gives the other entries the values that they have when those cannot move.
    """
    return np.where(held[..., :, None] | held[..., None, :], _identity(held.shape[-1]), matrix)


def eigen(matrix: Array) -> tuple[Array, Array]:
    """`np.linalg.eigh`, without the overhead that outweighs the work on one small matrix."""
    if matrix.ndim > 2 or not matrix.size:
        return np.linalg.eigh(matrix)
    values, vectors, failed = lapack.dsyevd(matrix)
    if failed:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return values, vectors


def rebuild(values: Array, vectors: Array) -> Array:
    """The matrix with these eigenvalues and eigenvectors."""
    out: Array = (vectors * values[..., None, :]) @ vectors.mT
    return out


def _inverse_spectrum(matrix: Array) -> tuple[Array, Array]:
    size = np.sqrt(np.abs(diagonal(matrix)))
    scale = 1 / np.where(size > 0, size, np.inf)
    values, vectors = eigen(matrix * outer(scale, scale))
    least = SINGULAR * np.abs(values).max(axis=-1, keepdims=True, initial=0.0)
    return 1 / np.where(np.abs(values) > least, values, np.inf), vectors * scale[..., None]


def pseudo_inverse(matrix: Array) -> Array:
    """Invert whatever the units, leaving out directions that the matrix cannot tell apart."""
    return rebuild(*_inverse_spectrum(matrix))


def inverse_root(matrix: Array) -> Array:
    """R with RR' the pseudo-inverse of a positive semi-definite matrix."""
    values, vectors = _inverse_spectrum(matrix)
    out: Array = vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]
    return out


def floored(matrix: Array, least: float) -> Array:
    """The matrix with each eigenvalue raised to at least `least`."""
    values, vectors = eigen(matrix)
    return rebuild(np.maximum(values, least), vectors)


def positive_definite(matrix: Array, least: float) -> Array:
    """The matrix with the size of each eigenvalue, and at least `least`, on a unit diagonal."""
    sizes = np.sqrt(np.abs(diagonal(matrix)))
    scale = outer(sizes, sizes)
    values, axes = eigen(matrix / np.where(scale > 0, scale, 1.0))
    return np.asarray(rebuild(np.maximum(np.abs(values), least), axes) * scale)
