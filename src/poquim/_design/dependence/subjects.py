"""The rows, laid out by subject. See "Correlated residuals" on the method page.

A *subject* is a set of rows whose residuals are correlated: a patient, a series or a study. A
*panel* holds S subjects of about one size as a table (S, n), so that NumPy takes them all at once.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array, slices
from poquim._common.memo import lazy

# A panel takes subjects down to this share of its largest.
FILLED = 0.7
# It takes all the rest if they would fill no more cells than this.
FEW_CELLS = 4000
# A panel of more cells than this is cut, so that its scratch arrays stay in the cache.
MOST_CELLS = 1 << 15


@dataclass(frozen=True, eq=False)
class Panel:
    """The `rows` (S, n) of some `subjects` (S,), with −1 in each empty cell."""

    subjects: Array
    rows: Array

    @lazy
    def present(self) -> Array:
        """Which cells (S, n) hold a row."""
        return self.rows >= 0

    @lazy
    def _is_full(self) -> bool:
        return bool(self.present.all())

    @lazy
    def _run(self) -> slice | None:
        """The rows as a slice if they follow each other with no empty cell, and otherwise None."""
        flat = self.rows.ravel()
        is_run = self._is_full and (np.diff(flat) == 1).all()
        return slice(flat[0], flat[-1] + 1) if is_run else None

    def take(self, values: Array) -> Array:
        """The rows' `values` (..., N) in their cells (..., S, n), with 0 in the empty ones.

        The result may be a view of the values.
        """
        if self._run is not None:
            return values[..., self._run].reshape(*values.shape[:-1], *self.rows.shape)
        out: Array = values.take(self.rows, axis=-1)
        return out if self._is_full else np.multiply(out, self.present, out=out)


@dataclass(frozen=True, eq=False)
class Subjects:
    """Row i is in the subject codes[i], one of `count`, and in column places[i] of its panel.

    With a `width`, all the subjects are in one panel of that many columns.
    """

    codes: Array
    count: int
    places: Array
    width: int | None = None

    @staticmethod
    def in_order(codes: Array, times: Array | None = None) -> "Subjects":
        """The subjects with these `codes` (N,), each with its rows in the order of any `times`."""
        # One key sorts several times faster than two.
        ranks = np.arange(len(codes)) if times is None else np.unique(times, return_inverse=True)[1]
        order = np.argsort(codes.astype(np.int64) * len(codes) + ranks)
        sizes, places = np.bincount(codes), np.empty(len(codes), dtype=np.intp)
        places[order] = np.arange(len(codes)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        return Subjects(codes, len(sizes), places)

    @lazy
    def sizes(self) -> Array:
        """The number of rows (count,) in each subject."""
        return np.bincount(self.codes, minlength=self.count)

    @lazy
    def panels(self) -> list[Panel]:
        """The panels, which between them hold each subject once."""
        widths = self.sizes if self.width is None else np.full(self.count, self.width)
        left, out = np.ones(self.count, dtype=bool), []
        while left.any():
            width = int(widths[left].max())
            is_last = width * np.count_nonzero(left) <= FEW_CELLS
            chosen = left & (is_last | (widths >= FILLED * width))
            rows = np.flatnonzero(chosen[self.codes])
            cells = np.full((np.count_nonzero(chosen), width), -1)
            cells[(np.cumsum(chosen) - 1)[self.codes[rows]], self.places[rows]] = rows
            at_once = len(cells) if self.width else max(MOST_CELLS // width, 1)
            members = np.flatnonzero(chosen)
            out += [Panel(members[some], cells[some]) for some in slices(len(cells), at_once)]
            left &= ~chosen
        return out

    @lazy
    def _cells(self) -> Array | None:
        """Each row's place (N,) among all the panels' cells, or None if they are in that order."""
        rows = np.concatenate([panel.rows.ravel() for panel in self.panels])
        out, filled = np.empty(len(self.codes), dtype=np.intp), np.flatnonzero(rows >= 0)
        out[rows[filled]] = filled
        return None if np.array_equal(rows, np.arange(len(out))) else out

    def on_rows(self, cells: Iterable[Array]) -> Array:
        """Each row's value (..., N), from the `cells` (..., S, n) of each panel in turn."""
        flat = [own.reshape(*own.shape[:-2], math.prod(own.shape[-2:])) for own in cells]
        if self._cells is None:
            return np.concatenate(flat, axis=-1)
        joined = flat[0] if len(flat) == 1 else np.concatenate(flat, axis=-1)
        return joined.take(self._cells, axis=-1)

    def pairs(self, steps: int = 1) -> tuple[Array, Array]:
        """The earlier and the later row of each pair that is this many columns apart in a panel."""
        earlier = np.concatenate([panel.rows[:, :-steps].ravel() for panel in self.panels])
        later = np.concatenate([panel.rows[:, steps:].ravel() for panel in self.panels])
        both = (earlier >= 0) & (later >= 0)
        return earlier[both], later[both]


def by_subject(matrices: Array, vectors: Array) -> Array:
    """Each subject's matrix (S, m, n) times its part of the vectors (..., S, n): (..., S, m)."""
    flat = (
        vectors.reshape(math.prod(vectors.shape[:-2]), *vectors.shape[-2:]).swapaxes(0, 1)
        @ matrices.mT
    )
    return np.asarray(flat.swapaxes(0, 1).reshape(*vectors.shape[:-1], matrices.shape[1]))
