"""Rows that the fixed effects fit exactly as coefficients go to infinity. See "Separation"."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from poquim._common.arrays import Array

# A vector has no part along some directions if that is below this share of its length.
NEGLIGIBLE = 1e-7
# A row is clear of a plane if its unit vector's product with the plane's normal is above this.
CLEAR = 1e-6
# The linear programme takes in this many more of the rows at a time.
ROWS_AT_ONCE = 500


@dataclass(frozen=True, eq=False)
class Separation:
    """The separated `rows` (N,), and the orthonormal `directions` (d, p) that only they inform.

    On those directions, each separated row's η goes to infinity along one of the unit vectors in
    `rays` (m, d).
    """

    rows: Array
    directions: Array
    rays: Array

    def __bool__(self) -> bool:
        return bool(len(self.directions))

    def is_undetermined(self, combinations: Array) -> Array:
        """Whether (...) each of the `combinations` (..., p) of β has no finite estimate."""
        if not self:
            return np.zeros(combinations.shape[:-1], dtype=bool)
        along = np.linalg.norm(combinations @ self.directions.T, axis=-1)
        return np.asarray(along > NEGLIGIBLE * np.linalg.norm(combinations, axis=-1))

    def ends(self, combinations: Array) -> Array:
        """What to add (...) to each combination's value to give its limit: 0, ±∞, or NaN for none.

        By Farkas's lemma, it must rise without limit if it is a positive sum of the rays.
        """
        lost, out = self.is_undetermined(combinations), np.zeros(combinations.shape[:-1])
        if lost.any():
            wanted, which = _distinct_directions(combinations[lost] @ self.directions.T)
            known = {ray.tobytes() for ray in self.rays}
            out[lost] = np.array([self._end(each, known) for each in wanted])[which]
        return out

    def _end(self, direction: Array, known: set[bytes]) -> float:
        """The limit of a combination along this unit vector (d,). `known` has the rays' bytes."""
        from scipy.optimize import nnls  # Slow to import, and seldom needed.

        sides = {np.inf: direction, -np.inf: 0.0 - direction}
        for end, side in sides.items():
            if side.tobytes() in known:
                return end
        return next((end for end, v in sides.items() if nnls(self.rays.T, v)[1] < CLEAR), np.nan)


NO_SEPARATION = Separation(np.zeros(0, dtype=bool), np.zeros((0, 0)), np.zeros((0, 0)))


def find_separation(x: Array, edges: Array) -> Separation:
    """The separation of rows whose response is at its least (`edges` −1) or greatest (1), or not.

    A direction of β separates if it moves no row's η but towards that row's own edge. X (p, N) has
    orthogonal columns.
    """
    free = _null_directions(x[:, edges == 0])
    signed, sizes = (free @ x * edges).T, np.linalg.norm(x, axis=0)
    lengths = np.linalg.norm(signed, axis=1)
    left = np.flatnonzero(lengths > NEGLIGIBLE * sizes)
    rows = np.zeros(len(edges), dtype=bool)
    # A direction need not separate all the rows that can be, so the rest are tried again.
    while len(left) and (clear := _clear_rows(signed[left] / lengths[left, None])).any():
        rows[left[clear]], left = True, left[~clear]
    if not len(directions := _null_directions(x[:, ~rows])):
        return NO_SEPARATION
    rays, _ = _distinct_directions((directions @ x[:, rows] * edges[rows]).T)
    return Separation(rows, directions, rays)


def _clear_rows(vectors: Array) -> Array:
    """Which unit `vectors` (m, d) lie clear of a plane that has none of them on its other side."""
    from scipy.optimize import linprog  # Slow to import, and seldom needed.

    taken = np.zeros(len(vectors), dtype=bool)
    taken[:: len(vectors) // ROWS_AT_ONCE + 1] = True
    while True:
        found = linprog(
            -vectors.mean(axis=0), -vectors[taken], np.zeros(taken.sum()), bounds=(-1, 1)
        )
        margins = vectors @ found.x
        if not len(wrong := np.flatnonzero((margins < -NEGLIGIBLE) & ~taken)):
            return np.asarray(margins > CLEAR)
        taken[wrong[np.argsort(margins[wrong])[:ROWS_AT_ONCE]]] = True


def _null_directions(x: Array) -> Array:
    """An orthonormal basis (d, p) of the directions of β that move none of these rows (p, n)."""
    if not x.size:
        return np.eye(len(x))
    return np.asarray(linalg.null_space(np.linalg.qr(x.T, mode="r"), NEGLIGIBLE / 100).T)


def _distinct_directions(vectors: Array) -> tuple[Array, Array]:
    """The distinct unit vectors along the `vectors` (n, d), and which of them (n,) each has."""
    units = (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).round(10) + 0.0
    distinct, which = np.unique(units, axis=0, return_inverse=True)
    return distinct, which.ravel()
