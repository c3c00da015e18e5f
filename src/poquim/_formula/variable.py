"""How one variable of a formula becomes columns."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.memo import remembered
from poquim._common.phrases import listing, nearest
from poquim._formula.call import UnseenLevels
from poquim._formula.syntax import Node
from poquim._formula.values import DATE, FACTOR, LOGICAL, MATRIX, NUMBER, TEXT, Value

_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?|\d\d?[/.]\d\d?[/.]\d{4}")


@dataclass(frozen=True, eq=False)
class Variable:
    """A number, a matrix or a factor. `levels` names a matrix's columns or the factor's levels."""

    node: Node
    is_factor: bool
    levels: pd.Index | None = None
    contrast: Any = None
    spans: bool = False

    @staticmethod
    def of(node: Node, value: Value, rows: Array | slice) -> "Variable":
        """As in R, a factor loses the levels that these rows lack, though a logical keeps both."""
        if value.kind == DATE:
            raise PoquimError(
                f"'{node.source}' has type datetime or date, not numbers. Write "
                f"as.numeric({node.source}) for a trend, or factor({node.source})."
            )
        if value.kind in (NUMBER, MATRIX):
            return Variable(node, False, value.levels, None, value.kind == MATRIX and value.spans)
        factor = value.as_factor() if value.kind == LOGICAL else value.as_factor().used(rows)
        if len(factor.labels) == 1 and factor.spans:
            raise PoquimError(
                f"The factor '{node.source}' has only the level '{factor.labels[0]}' in the rows "
                "used, so it has no effect to estimate. Drop it from the formula."
            )
        return Variable(node, True, factor.labels, factor.contrast, factor.spans)

    @property
    def label(self) -> str:
        return self.node.source

    @property
    def size(self) -> int:
        return 1 if self.levels is None else len(self.levels)

    def date_caution(self, value: Value) -> str | None:
        if value.kind != TEXT or not all(_DATE.fullmatch(word) for word in value.labels[:20]):
            return None
        return (
            f"'{self.label}' holds dates as text, and is taken as a factor with {self.size:,} "
            f"levels. For a trend write as.numeric(as.Date({self.label}))."
        )

    def names(self, reduced: bool) -> list[str]:
        if self.levels is None:
            return [self.label]
        if self.contrast is None:
            prefix = "T." * (reduced and self.is_factor)
            names = [f"{self.label}[{prefix}{level}]" for level in self.levels[int(reduced) :]]
        else:
            pattern = self.contrast.get_factor_format(list(self.levels), reduced)
            fields = self._contrast_table(reduced).columns
            names = [pattern.format(name=self.label, field=field) for field in fields]
        return [name.removesuffix("[T.True]") for name in names]

    @remembered
    def _contrast_table(self, reduced: bool) -> pd.DataFrame:
        assert self.levels is not None
        base = getattr(self.contrast, "base", None)
        if isinstance(base, str) and base not in self.levels:
            raise PoquimError(
                f"'{self.label}' has no level '{base}' to be the base. {nearest(base, self.levels)}"
            )
        try:
            return self.contrast.get_coding_matrix(list(self.levels), reduced)
        except ValueError as error:
            raise PoquimError(
                f"The contrast in '{self.label}' does not suit its levels {listing(self.levels)}: "
                f"{error}"
            ) from None

    def coding(self, reduced: bool) -> Array:
        """The matrix (size, columns) from its levels, or its own columns, to the model's."""
        if self.contrast is None:
            return np.eye(self.size)[:, int(reduced) :]
        return np.asarray(self._contrast_table(reduced), dtype=float)

    def at_levels(self, levels: Array) -> Value:
        """A factor's value in rows that have these levels, by number."""
        return Value(FACTOR, levels, self.levels, per_row=True)

    def levels_of(self, value: Value) -> Array:
        """The number of a factor's level in each row of a value, or −1."""
        assert self.levels is not None
        return value.as_factor().relabelled(self.levels).data

    def columns(self, value: Value, rows: Array | slice, reduced: bool) -> Array:
        """The model's columns (c, n) for some rows that have a value."""
        if self.levels is None or not self.is_factor:
            return np.atleast_2d(value.data)[int(reduced) :, rows]
        factor = value.as_factor()
        codes = self.levels_of(factor)[rows]
        if (codes < 0).any():
            unseen = factor.labels[np.unique(factor.data[rows][codes < 0])]
            subject = f"Column '{self.label}'" if self.node.kind == "column" else f"'{self.label}'"
            raise PoquimError(f"{subject} {UnseenLevels(list(unseen), list(self.levels))}")
        return np.ascontiguousarray(self.coding(reduced).T).take(codes, axis=1)
