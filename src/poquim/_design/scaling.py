"""Put columns on a common scale, so that neither units nor offsets cost any digits."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from poquim._common.arrays import Array, slices

# A column is dependent if what the earlier ones leave of it is below this share of its spread, or
# below the second share of its size, which is all that rounding leaves.
DEPENDENT = 1e-8
ROUNDING = 1e-14
# Squares of squares of anything larger, or smaller than its inverse, leave the range of a float.
LARGEST = 1e60
# A new row follows the dependencies among the columns if it misses them by less than this share.
ESTIMABLE = 1e-7
# Rows taken into the decomposition at once, so that it stays in the cache.
ROWS_AT_ONCE = 1 << 13


@dataclass(frozen=True, eq=False)
class Basis:
    """Orthogonal `columns` (r, N) of mean square 1: the `kept` originals are root.T @ columns.

    The `dropped` originals are `aliases` times the kept ones. `sizes` has each original's root mean
    square, and `constant` says that the first is a constant.
    """

    columns: Array
    root: Array
    kept: list[int]
    dropped: list[int]
    aliases: Array
    sizes: Array
    constant: bool

    def estimable(self, rows: Array) -> Array:
        """Whether the data determine each combination (all originals, n) of the coefficients."""
        kept, dropped = rows[self.kept], rows[self.dropped]
        typical = np.abs(self.aliases) @ self.sizes[self.kept]
        reach = np.max(np.abs(kept) / self.sizes[self.kept, None], axis=0, initial=0.0)
        missed: Array = np.abs(dropped - self.aliases @ kept) > ESTIMABLE * np.outer(typical, reach)
        return np.asarray(~missed.any(axis=0))


def orthogonalise(raw: Array, root_weights: Array | None) -> Basis:
    """Orthogonalise (p, N) columns in order, leaving out those that earlier ones explain."""
    p, n = raw.shape
    constant = p > 0 and raw[0, 0] != 0 and bool((raw[0] == raw[0, 0]).all())
    centring, means = np.eye(p), np.zeros((p, 1))
    if constant:
        means[1:, 0] = raw[1:].sum(axis=1) / n
        centring[0, 1:] = means[1:, 0] / raw[0, 0]

    def centred(rows: slice) -> Array:
        work: Array = raw[:, rows] - means
        return work if root_weights is None else np.multiply(work, root_weights[rows], out=work)

    parts = slices(n, max(ROWS_AT_ONCE, 8 * p))
    pieces = [_triangle(centred(rows).T) for rows in parts]
    triangle = (_triangle(np.vstack(pieces)) if len(pieces) > 1 else pieces[0]) / np.sqrt(n)
    sizes = np.hypot.reduce(triangle @ centring, axis=0, initial=0.0)
    spreads = np.hypot.reduce(triangle, axis=0, initial=0.0)
    kept, root = _independent(triangle, np.maximum(DEPENDENT * spreads, ROUNDING * sizes))
    columns, inverse = np.empty((len(kept), n)), invert(root)
    for rows in parts:
        columns[:, rows] = inverse.T @ (centred(rows) if len(kept) == p else centred(rows)[kept])
    dropped = sorted(set(range(p)) - set(kept))
    aliases = np.zeros((len(dropped), len(kept)))
    if dropped:
        aliases = (inverse @ (triangle[:, kept] @ inverse).T @ triangle[:, dropped]).T
        if constant:
            aliases[:, 0] += centring[0, dropped] - aliases[:, 1:] @ centring[0, kept[1:]]
    return Basis(columns, root @ centring[kept][:, kept], kept, dropped, aliases, sizes, constant)


def _independent(triangle: Array, least: Array) -> tuple[list[int], Array]:
    """The columns of which more than `least` is left by the earlier ones, and their triangle."""
    kept, root = list(range(triangle.shape[1])), triangle
    while (small := np.abs(root.diagonal()) <= least[kept[: len(root)]]).any():
        del kept[small.argmax()]
        root = _triangle(triangle[:, kept])
    kept = kept[: len(root)]
    return kept, root[:, : len(kept)] * np.sign(root.diagonal())[:, None]


def _triangle(matrix: Array) -> Array:
    """The triangle R of the matrix's QR decomposition."""
    if not matrix.size:
        return np.zeros((0, matrix.shape[1]))
    out: Array = np.triu(lapack.dgeqrf(matrix, lwork=64 * matrix.shape[1])[0][: matrix.shape[1]])
    return out


def invert(triangle: Array) -> Array:
    """The inverse of an upper triangular matrix."""
    out: Array = lapack.dtrtri(triangle)[0] if triangle.size else triangle
    return out


def binary_unit(values: Array, count: int) -> float:
    """The power of two nearest the root mean square over `count`, which divides exactly."""
    size = blas.dnrm2(values.ravel()) / np.sqrt(count)
    return float(2.0 ** np.round(np.log2(size))) if size else 1.0
