"""Put columns on a common scale, so that neither units nor offsets cost any digits."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from poquim._arrays import Array, slices

# A column is dependent if what the earlier ones leave of it is below this share of its spread, or
# below the second share of its size, which is all that rounding leaves.
DEPENDENT = 1e-8
ROUNDING = 1e-14
# Rows taken into the decomposition at once, so that it stays in the cache.
BLOCK = 1 << 13


@dataclass(frozen=True, eq=False)
class Basis:
    """Orthogonal `columns` (r, N) of mean square 1: the `kept` originals are root.T @ columns.

    `constant` says that the first original is a constant.
    """

    columns: Array
    root: Array
    kept: list[int]
    constant: bool


def orthogonalise(raw: Array, root_weights: Array | None) -> Basis:
    """Orthogonalise (p, N) columns in order, leaving out those that earlier ones explain."""
    p, n = raw.shape
    constant = p > 0 and raw[0, 0] != 0 and bool((raw[0] == raw[0, 0]).all())
    centring = np.eye(p)
    means = np.zeros((p, 1))
    if constant:
        means[1:, 0] = raw[1:].mean(axis=1)
        centring[0, 1:] = means[1:, 0] / raw[0, 0]
    work = raw - means
    if root_weights is not None:
        work *= root_weights
    pieces = [_triangle(work[:, part].T) for part in slices(n, max(BLOCK, 8 * p))]
    triangle = _triangle(np.vstack(pieces)) / np.sqrt(n)
    least = np.maximum(
        DEPENDENT * np.hypot.reduce(triangle, axis=0, initial=0.0),
        ROUNDING * np.hypot.reduce(triangle @ centring, axis=0, initial=0.0),
    )
    kept = list(range(p))
    while True:
        root = _triangle(triangle[:, kept])
        small = np.flatnonzero(np.abs(root.diagonal()) <= least[kept[: len(root)]])
        if not len(small):
            break
        del kept[small[0]]
    kept = kept[: len(root)]
    root = root[:, : len(kept)] * np.sign(root.diagonal())[:, None]
    columns = invert(root).T @ (work if len(kept) == p else work[kept])
    return Basis(columns, root @ centring[np.ix_(kept, kept)], kept, constant)


def _triangle(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def invert(triangle: Array) -> Array:
    out: Array = linalg.solve_triangular(triangle, np.eye(len(triangle)))
    return out


def binary_unit(values: Array, count: int) -> float:
    """The power of two nearest the root mean square over `count`, which divides exactly."""
    size = linalg.norm(values.ravel(), check_finite=False) / np.sqrt(count)
    return float(2.0 ** np.round(np.log2(size))) if size else 1.0
