"""A residual variance for each level of a factor."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from poquim._common.arrays import ALL, Array, Index
from poquim._common.errors import PoquimError
from poquim._common.memo import lazy
from poquim._common.phrases import listing
from poquim._design.identifiers import Identifiers
from poquim._design.residuals.independent import Independent
from poquim._design.residuals.protocol import ResidualArguments, ResidualColumns
from poquim._formula.values import Value
from poquim._reading.column import read_column
from poquim._reading.table import Table

# A level with fewer rows is refused; below the second, it gets a caution.
LEAST_ROWS = 2
FEW_ROWS = 6


@dataclass(frozen=True, eq=False, kw_only=True)
class ByGroup(Independent):
    """Each of the `labels` of `column` has a parameter, and `codes` (N,) gives each row's."""

    argument = "residual_by"

    column: str
    labels: tuple[str, ...]
    codes: Array

    @classmethod
    def read(cls, arguments: ResidualArguments, table: Table) -> ResidualColumns:
        weights, column = Independent.read(arguments, table), arguments.residual_by
        if not isinstance(column, str):
            raise PoquimError(f"residual_by must be a column's name, not {type(column).__name__}.")
        factor = Value.of_column(read_column(table, column, "labels")).as_factor()
        absent = [*weights.absent, (column, factor.missing)]
        return ResidualColumns(absent, partial(_on_rows, weights, column, factor))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{self.column}={label}" for label in self.labels)

    @property
    def count(self) -> int:
        return len(self.labels)

    @lazy
    def _sizes(self) -> Array:
        """The number of rows (count,) in each level."""
        return np.bincount(self.codes, minlength=self.count)

    @lazy
    def members(self) -> list[Index]:
        return list(np.split(np.argsort(self.codes, kind="stable"), np.cumsum(self._sizes)[:-1]))

    def variances(self, sigma: Array) -> Array:
        return np.asarray(sigma[self.codes])

    def inverse_diagonal(self, ratios: Array) -> Array:
        return np.asarray((1 / ratios[: self.count])[self.codes])

    def log_determinant(self, ratios: Array) -> float:
        return float(self._sizes @ np.log(ratios[: self.count].real))

    def parts_times(self, vectors: Array, rows: Index = ALL) -> Array:
        levels = np.arange(self.count).reshape(-1, *[1] * vectors.ndim)
        return np.asarray(vectors * (self.codes[rows] == levels))

    def subset(self, keep: Array) -> Self:
        return replace(super().subset(keep), codes=self.codes[keep])

    def lost_without(self, keep: Array) -> str | None:
        is_lost = self.subset(keep)._sizes.min() < LEAST_ROWS
        return f"a level of '{self.column}'" if is_lost else super().lost_without(keep)

    def new_row_parts(self, table: Table) -> Array:
        """Each new row's 1/weight at its level's parameter, (count, n), or NaN with no level.

        A level that the fit has not seen is refused.
        """
        sizes, (rows, labels) = super().new_row_parts(table), table.labels(self.column)
        known = Identifiers.of(pd.Index(self.labels)).find(Identifiers.of(labels))
        codes = np.append(known, -1)[rows]
        if (new := (codes < 0) & (rows >= 0)).any():
            where = table.where(int(new.argmax()))
            raise PoquimError(f"'{self.column}' has a level with no residual variance in {where}.")
        return np.where(codes < 0, np.nan, sizes * (codes == np.arange(self.count)[:, None]))

    def describe(self, j: int) -> str:
        return f"The residual variance of '{self.labels[j]}'"

    @property
    def title_options(self) -> list[str]:
        return [f"residual by {self.column}"]

    @property
    def cautions(self) -> list[str]:
        if not len(small := np.array(self.labels)[self._sizes < FEW_ROWS]):
            return super().cautions
        return [
            *super().cautions,
            f"The level(s) {listing(small)} of '{self.column}' have fewer than {FEW_ROWS} rows, "
            "too few to estimate a residual variance well.",
        ]


def _on_rows(weights: ResidualColumns, column: str, factor: Value, rows: Index) -> ByGroup:
    """The structure on the rows that are used, with a variance for each level that they have."""
    plain, factor = weights.on_rows(rows), factor.used(rows)
    labels, codes = factor.labels.tolist(), factor.data[rows]
    if len(labels) < 2:
        raise PoquimError(
            f"residual_by needs two or more levels, and '{column}' has '{labels[0]}'."
        )
    if len(single := np.array(labels)[np.bincount(codes) < LEAST_ROWS]):
        raise PoquimError(
            f"The level(s) {listing(single)} of '{column}' have only one row, too few for a "
            "residual variance of their own. Pool them with others."
        )
    return ByGroup(
        mean_weight=plain.mean_weight,
        root_weights=plain.root_weights,
        capped=plain.capped,
        source=plain.source,
        column=column,
        labels=tuple(labels),
        codes=codes,
    )
