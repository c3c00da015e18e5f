"""An unstructured covariance: a variance for each visit, and a covariance for each pair."""

import re
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from poquim._common.arrays import Array, Index
from poquim._common.errors import PoquimError
from poquim._common.linear import diagonal, eigen, floored, outer
from poquim._common.memo import lazy
from poquim._common.partitions import renumbered
from poquim._common.phrases import listing
from poquim._common.stacks import sum_by
from poquim._common.symmetric import basis, diagonal_places, pack, triangle, unpack
from poquim._design.dependence.covariance import Covariance, PanelCovariance
from poquim._design.dependence.factored import Factored
from poquim._design.dependence.protocol import Builder, Carried, Dependence, NewRows
from poquim._design.dependence.subjects import Subjects
from poquim._design.dependence.times import level_numbers, repeated
from poquim._design.groups import Grouping
from poquim._formula.correlation import CorrelationPart
from poquim._formula.values import Value
from poquim._reading.column import TEXT, read_column
from poquim._reading.table import Table

MOST_VISITS = 24
# A start's correlation matrix has no eigenvalue below this.
LEAST_START = 0.02
# No variance starts below this share of the largest.
LEAST_VARIANCE = 1e-12
# A visit with less than this share of the largest variance may be one that X fits exactly.
SMALL_VARIANCE = 1e-4
# Residuals below this share of the largest are rounding error.
EXACT = 1e-9
# A correlation matrix with an eigenvalue below this is singular.
SINGULAR = 1e-6
# A visit with more than this part in a singular direction is involved in it.
INVOLVED = 0.05
# Passes over the unseen covariances. Any number leaves a valid matrix, and these nearly the best.
SWEEPS = 10
# A pair of visits that fewer subjects have than this gets a caution.
FEW_SUBJECTS = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class Unstructured(Dependence):
    """The structure us(visit | g), over the `labels` of a `column`.

    A row's place in the one panel is its visit. `apart` has the pairs that no subject has.
    """

    is_linear = True
    # A visit's variance has vanished below this share of the largest, or of the response's.
    vanished: ClassVar[float] = 10 * LEAST_VARIANCE

    column: str
    labels: tuple[str, ...]
    apart: tuple[tuple[int, int], ...] = ()

    @staticmethod
    def read(part: CorrelationPart, table: Table) -> tuple[list[tuple[str, Array]], Builder]:
        """The column of visits, with the rows that lack one, and the structure's builder."""
        column = read_column(table, str(part.time), "any")
        factor = Value.of_column(column).as_factor()
        if column.kind == TEXT:
            factor = factor.relabelled(
                pd.Index(sorted(factor.labels, key=_by_numbers), dtype=object)
            )
        return [(str(part.time), factor.missing)], partial(Unstructured._of, part, factor)

    @staticmethod
    def _of(
        part: CorrelationPart, factor: Value, rows: Index, grouping: Grouping, codes: Array
    ) -> "Unstructured":
        """The structure of `rows` in the subjects `codes` (N,), no two of one at the same visit."""
        text, column, factor = part.text, str(part.time), factor.used(rows)
        labels, visits = tuple(factor.labels), factor.data[rows]
        k, group = len(labels), ":".join(grouping.columns)
        advice = (
            f"For many times, or times that differ between subjects, use ar1({column} | {group})."
        )
        if grouping.levels < min(k, MOST_VISITS + 1):
            advice = (
                f"If '{column}' is the subject, write us({group} | {column}). Or use ar1 or cs."
            )
        if k > MOST_VISITS:
            raise PoquimError(
                f"{text} has {k:,} visits, and so {k * (k + 1) // 2:,} variances and covariances. "
                f"The limit is {MOST_VISITS} visits. {advice}"
            )
        if grouping.levels < k:
            raise PoquimError(
                f"{text} has {k} visits, but only {grouping.levels} level(s) of '{group}': too "
                f"few to estimate their covariances. {advice}"
            )
        if len(twice := np.flatnonzero(np.bincount(codes * k + visits) > 1)):
            raise repeated(text, grouping, twice // k, labels[twice[0] % k])
        subjects = Subjects(codes, grouping.levels, visits, k)
        return Unstructured(
            text=text,
            grouping=grouping,
            subjects=subjects,
            column=column,
            labels=labels,
            apart=never_together(subjects),
        )

    # The parameters

    @property
    def visits(self) -> tuple[str, ...]:
        return tuple(f"{self.column}={label}" for label in self.labels)

    @property
    def unseen(self) -> tuple[int, ...]:
        return tuple(map(triangle(len(self.labels)).index, self.apart))

    def _matrix(self, sigma: Array) -> Array:
        """The covariance (k, k) of the visits."""
        return unpack(sigma, len(self.labels))

    def _correlations(self, sigma: Array) -> Array:
        """The correlation matrix (k, k) of the visits."""
        sizes = np.sqrt((matrix := self._matrix(sigma)).diagonal())
        return matrix / outer(sizes, sizes)

    def starts(self, variances: Array, y: Array) -> list[Array]:
        """The one start: each pair's correlation in the subjects that have both."""
        panel = self.subjects.panels[0]
        cells = panel.take(y)
        squares = (cells**2).T @ panel.present
        correlations = cells.T @ cells / np.sqrt(squares * squares.T + 1e-300)
        diagonal(correlations)[:] = 1.0
        own = squares.diagonal() / panel.present.sum(axis=0)
        sizes = np.sqrt(variances[0] * np.maximum(own, LEAST_VARIANCE * own.max()))
        return [pack(floored(correlations, LEAST_START) * outer(sizes, sizes))]

    def tangent_point(self, variances: Array, other: Dependence | None, sigma: Array) -> Array:
        return pack(variances[0] * np.eye(len(self.labels)))

    def completed(self, sigma: Array) -> Array:
        """σ with the largest determinant: two visits apart are unrelated, given the others."""
        if not self.apart:
            return sigma
        matrix = self._matrix(sigma)
        for a, b in self.apart * SWEEPS:
            rest = np.delete(np.arange(len(matrix)), [a, b])
            slopes = np.linalg.solve(matrix[np.ix_(rest, rest)], matrix[rest, b])
            matrix[a, b] = matrix[b, a] = matrix[a, rest] @ slopes
        return pack(matrix)

    # The matrix

    @lazy
    def _patterns(self) -> tuple[Array, Array]:
        """The distinct patterns (P, k) of visits, and which of them (S,) each subject has."""
        present = self.subjects.panels[0].present
        keys = present @ (1 << np.arange(present.shape[1]))
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        return present[first], which

    def covariance(self, sigma: Array, groups: Array) -> Covariance:
        return Covariance(self.subjects, [_Matrices(self._matrix(sigma), *self._patterns)])

    def variance_parts(self, parts: Array, new: NewRows | None) -> Array:
        return self.at_visits(parts, self.subjects.places if new is None else new.times)

    def at_visits(self, parts: Array, visits: Array) -> Array:
        """The multiples (J_R, n) of σ that make `parts` (1, n) of the `visits`' variances."""
        k = len(self.labels)
        out = np.zeros((len(triangle(k)), len(visits)))
        out[diagonal_places(k)] = parts * (visits == np.arange(k)[:, None])
        return np.where(np.isnan(visits), np.nan, out)

    # The rows

    def subset(self, keep: Array) -> Self:
        codes, places = renumbered(self.subjects.codes[keep]), self.subjects.places[keep]
        return replace(self, subjects=Subjects(codes, codes.max() + 1, places, len(self.labels)))

    def lost_without(self, keep: Array) -> str | None:
        lost = (_together(self.subset(keep).subjects) == 0) & (_together(self.subjects) > 0)
        return f"a pair of the visits of '{self.column}'" if lost.any() else None

    @property
    def lag_name(self) -> str:
        return f"levels of {self.column} apart"

    @property
    def time_column(self) -> str:
        return self.column

    def read_times(self, table: Table) -> Array:
        return level_numbers(table, self.column, self.labels)

    def _own_rows(self, new: NewRows) -> Array:
        """The fitted rows (n, k) of each new row's subject, with −1 at a visit that it lacks."""
        return np.where(new.subjects[:, None] < 0, -1, self.subjects.panels[0].rows[new.subjects])

    def is_observed(self, new: NewRows) -> Array:
        at_visit = new.times[:, None] == np.arange(len(self.labels))
        return np.asarray((at_visit & (self._own_rows(new) >= 0)).any(axis=1))

    def carried(self, sigma: Array, new: NewRows) -> Carried:
        (patterns, which), visits = self._patterns, new.times.astype(np.intp)
        correlations = self._correlations(sigma)
        slopes = correlations @ Factored(correlations, patterns, which).inverses
        weights, count = slopes[which[new.subjects], visits], len(self.subjects.codes)
        return Carried.of_rows(self._own_rows(new), weights, correlations[visits], count)

    # The wording

    @property
    def description(self) -> str:
        return f"an unstructured covariance across {self.column} within each level of {self.group}"

    def _spelled(self, pairs: list[tuple[int, int]]) -> str:
        """Some pairs of visits, in words."""
        return listing(f"{self.labels[a]}' and '{self.labels[b]}" for a, b in pairs)

    @property
    def _seldom_together(self) -> list[tuple[int, int]]:
        """The pairs of visits that some subjects have, but few."""
        counts, pairs = _together(self.subjects), triangle(len(self.labels))
        return [(a, b) for a, b in pairs if a < b and 0 < counts[a, b] < FEW_SUBJECTS]

    @property
    def cautions(self) -> list[str]:
        out = []
        if self.apart:
            out.append(
                f"No level of '{self.group}' has both of the visits {self._spelled([*self.apart])} "
                f"of '{self.column}', so their covariance is not estimable, and is left out."
            )
        if few := self._seldom_together:
            out.append(
                f"Fewer than {FEW_SUBJECTS} levels of '{self.group}' have both of the visits "
                f"{self._spelled(few)} of '{self.column}', too few to estimate a covariance well."
            )
        return out

    def singular_fault(self, sigma: Array, x: Array, y: Array) -> str | None:
        variances = self._matrix(sigma).diagonal()
        values, axes = eigen(self._correlations(sigma))
        involved = np.abs(axes[:, 0]) > INVOLVED
        if values[0] > SINGULAR:
            involved = variances < self.vanished * max(variances.max(), 1.0)
            # Rounding may stop the climb long before that.
            for visit in np.flatnonzero(variances < SMALL_VARIANCE * variances.max()):
                rows = self.subjects.places == visit
                involved[visit] |= _fits_exactly(x[:, rows], y[rows], np.abs(y).max())
        if not involved.any():
            return None
        count = self.subjects.panels[0].present[:, involved].all(axis=1).sum()
        return self._exactly_fitted(np.array(self.labels)[involved].tolist(), int(count))

    def _exactly_fitted(self, labels: list[str], count: int) -> str:
        """The clause of `singular_fault`, for the visits that this `count` of subjects all have."""
        return (
            f"the residuals at the visit(s) {listing(labels, 12)} of "
            f"'{self.column}', which {count:,} level(s) of '{self.group}' have in full, can be "
            "fitted exactly, by each other and the model's effects"
        )


def _by_numbers(label: str) -> list[str | int]:
    """A key that sorts "Week 2" before "Week 10"."""
    return [int(run) if i % 2 else run for i, run in enumerate(re.split(r"(\d{1,18})", label))]


def _fits_exactly(x: Array, y: Array, size: float) -> bool:
    """Whether least squares on x (p, n) leaves nothing of y (n,), beside a response's `size`."""
    return bool(np.abs(y - np.linalg.lstsq(x.T, y)[0] @ x).max() < EXACT * size)


def _together(subjects: Subjects) -> Array:
    """The number of subjects (k, k) that have each pair of visits."""
    present = 1.0 * subjects.panels[0].present
    return np.asarray(present.T @ present)


def never_together(subjects: Subjects) -> tuple[tuple[int, int], ...]:
    """The pairs of visits that no subject has."""
    counts = _together(subjects)
    return tuple((a, b) for a, b in triangle(len(counts)) if not counts[a, b])


def _outer_sums(left: Array, right: Array) -> Array:
    """Σ_c left[c] right[c]' for each subject, (S, k, k), from vectors (c, S, k)."""
    return np.asarray(left.transpose(1, 2, 0) @ right.swapaxes(0, 1))


class _Matrices(Factored, PanelCovariance):
    """The one `matrix` (k, k), cut to each of the `patterns` (P, k) of visits."""

    def __init__(self, matrix: Array, patterns: Array, which: Array) -> None:
        super().__init__(matrix, patterns, which)
        self.present, self.basis = patterns[which], basis(len(matrix))
        self.size = len(self.basis)

    def part_times(self, j: int, vectors: Array) -> Array:
        a, b = triangle(self.present.shape[1])[j]
        out, weight = np.zeros_like(vectors), self.basis[j, a, b]
        out[..., a] = weight * vectors[..., b] * self.present[:, a]
        out[..., b] = weight * vectors[..., a] * self.present[:, b]
        return out

    def _diagonals(self, matrices: Array) -> Array:
        """The diagonal (J_R, S, k) of R_j times each of the transposed `matrices` (S, k, k)."""
        return np.asarray(matrices.swapaxes(0, 1) @ self.basis.transpose(1, 2, 0)).T

    def row_products(self, left: Array, right: Array) -> Array:
        return self._diagonals(_outer_sums(left, right))

    def later_sandwiches(self, left: Array, right: Array) -> Array:
        sums = sum_by(self.which, len(self.counts), _outer_sums(left, right).T).T
        return pack((self.inverses @ sums @ self.inverses).sum(axis=0))[1:]

    @property
    def row_traces(self) -> Array:
        return np.asarray(self._diagonals(self.inverses)[:, self.which])

    @property
    def traces(self) -> Array:
        return pack(np.tensordot(self.counts, self.inverses, 1))

    @property
    def sandwich_diagonals(self) -> Array:
        return np.moveaxis(pack(outer(self.inverses, self.inverses)), -1, 0)[:, self.which]

    @property
    def information(self) -> Array:
        k, flat = self.present.shape[1], self.inverses.reshape(len(self.inverses), -1)
        squares = (flat.T * self.counts @ flat).reshape(k, k, k, k).swapaxes(1, 2)
        return pack(np.moveaxis(pack(squares), -1, 0)) / 2

    @property
    def row_information(self) -> Array:
        return 1.0 * self.present[None]

    @property
    def inflation(self) -> float:
        return float(self.counts @ np.vecdot(diagonal(self.matrices), diagonal(self.inverses)))
