"""A table of any origin, whose columns are read as labels or as values on request."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.memo import lazy
from poquim._common.phrases import composed, nearest
from poquim._reading.labels import factorise


@dataclass(frozen=True)
class Table:
    """`fetch` gives a column as a Series.

    A file's cells are all text (`typed` is False), and `lines` numbers its rows as an editor would.
    `decimal` is the mark that the user named, and `likely_decimal` the one that the file suggests.
    """

    names: Sequence[str]
    fetch: Callable[[str], pd.Series]
    index: pd.Index
    typed: bool = True
    lines: Array | None = None
    decimal: str | None = None
    likely_decimal: str | None = "."
    value_labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @staticmethod
    def of_no_columns(count: int) -> "Table":
        """A table of this many rows, for values that need no reading."""
        return Table((), dict[str, pd.Series]().__getitem__, pd.RangeIndex(count))

    def __len__(self) -> int:
        return len(self.index)

    def where(self, row: int) -> str:
        if self.lines is not None:
            return f"line {self.lines[row]} (data row {row + 1})"
        return f"row {row + 1} (index {self.index[row : row + 1].tolist()[0]!r})"

    @lazy
    def _counts(self) -> Counter[str]:
        return Counter(self.names)

    def check(self, name: str) -> None:
        count = self._counts[name]
        if not count:
            raise PoquimError(f"The data have no column '{name}'. {nearest(name, self.names)}")
        if count > 1:
            raise PoquimError(f"The data have {count} columns named '{name}'. Rename or drop some.")

    def raw(self, name: str) -> pd.Series:
        self.check(composed(name))
        return self.fetch(composed(name))

    def without_columns(self) -> "Table":
        """Just the rows, for messages, with no hold on the user's data."""
        return replace(self, names=(), fetch=dict[str, pd.Series]().__getitem__)

    def labels(self, name: str) -> tuple[Array, pd.Index]:
        """Each row's code, −1 if it is missing, and the distinct labels. Some may be unused."""
        return self.labels_of(name, self.raw(name))

    def labels_of(self, name: str, column: pd.Series) -> tuple[Array, pd.Index]:
        try:
            codes, labels = factorise(column)
        except (TypeError, NotImplementedError):
            raise PoquimError(f"Column '{name}' holds lists or other compound cells.") from None
        if labels.dtype.kind == "f":
            self.finite(name, np.append(labels.to_numpy(float), 0.0)[codes])
        return codes, labels

    def finite(self, name: str, values: Array, check: bool = True) -> Array:
        """The values of a column, if none is infinite."""
        if check and (infinite := np.isinf(values)).any():
            raise PoquimError(
                f"Column '{name}' has {infinite.sum():,} infinite value(s), the first in "
                f"{self.where(int(infinite.argmax()))}. Correct them, or mark them as missing."
            )
        return values


@dataclass(frozen=True, eq=False)
class RowNames:
    """The words for the rows that are used: those `kept` (all rows) of the `table`, or all."""

    table: Table | None = None
    kept: Array | None = None

    def places(self, rows: Array) -> Array:
        """Where these of the rows that are used lie among all the rows."""
        return rows if self.kept is None else np.flatnonzero(self.kept)[rows]

    def __call__(self, row: int) -> str:
        row = int(self.places(np.array(row)))
        return f"row {row + 1}" if self.table is None else self.table.where(row)
