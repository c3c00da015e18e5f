"""A table of any origin, whose columns are read as labels or as values on request."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from poquim._arrays import Array
from poquim._errors import PoquimError, nearest
from poquim._reading import numbers

# Text with more distinct number-like cells than this is no factor unless the formula says so.
MOST_NUMERIC_LEVELS = 20
_NUMBER_LIKE = re.compile(r"[-+−(<>~]?\s*[$€£¥]?\s*[-+]?[.,]?\d")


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

    def __len__(self) -> int:
        return len(self.index)

    def where(self, row: int) -> str:
        if self.lines is not None:
            return f"line {self.lines[row]} (data row {row + 1})"
        return f"row {row + 1} (index {self.index[row : row + 1].tolist()[0]!r})"

    @cached_property
    def _counts(self) -> Counter[str]:
        return Counter(self.names)

    def check(self, name: str) -> None:
        count = self._counts[name]
        if not count:
            raise PoquimError(f"The data have no column '{name}'. {nearest(name, self.names)}")
        if count > 1:
            raise PoquimError(f"The data have {count} columns named '{name}'. Rename or drop some.")

    def raw(self, name: str) -> pd.Series:
        self.check(name)
        return self.fetch(name)

    def only(self, names: Iterable[str]) -> "Table":
        """Just these columns, without a hold on the others."""
        columns = {name: self.raw(name) for name in names}
        return replace(self, names=list(columns), fetch=columns.__getitem__)

    def labels(self, name: str) -> tuple[Array, pd.Index]:
        """Each row's code, −1 if it is missing, and the distinct labels. Some may be unused."""
        column = self.raw(name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes, labels = column.cat.codes.to_numpy(np.intp), column.cat.categories
        elif isinstance(column.dtype, np.dtype) and column.dtype.kind == "i" and _dense(column):
            low = int(column.min())
            codes = column.to_numpy(np.intp) - low
            labels = pd.RangeIndex(low, int(column.max()) + 1)
        else:
            try:
                codes, labels = pd.factorize(column)
            except TypeError:
                raise PoquimError(f"Column '{name}' holds lists or other compound cells.") from None
        if labels.dtype.kind == "f" and np.isinf(labels).any():
            self._refuse_infinite(name, np.isinf(column.to_numpy(float, na_value=np.nan)))
        if labels.dtype.kind == "O" and "" in labels:
            codes = np.where(codes == labels.get_loc(""), -1, codes)
        return codes, labels

    def numbers(self, name: str) -> Array:
        """A column that must be numeric, as floats."""
        return np.asarray(self.values(name, numeric=True))

    def values(
        self, name: str, numeric: bool = False, factor: bool = False
    ) -> Array | pd.Categorical:
        """Numbers or categories: as the column suggests, unless one of the two is asked for."""
        column = self.raw(name)
        if column.dtype == object:
            column = column.infer_objects()
        kind = column.dtype.kind
        if name in self.value_labels and not numeric:
            named = self.value_labels[name]
            return pd.Categorical(column.map(named), categories=[named[v] for v in sorted(named)])
        if kind in "biuf" and not (factor and kind != "f"):
            return self._finite(name, column.to_numpy(float, na_value=np.nan))
        if kind in "mMc" and not factor:
            raise PoquimError(
                f"Column '{name}' has type {column.dtype}, not real numbers. Convert it, say to "
                f"days since a start, or write factor({name})."
            )
        codes, labels = self.labels(name)
        declared = self.typed and isinstance(column.dtype, pd.CategoricalDtype)
        if kind == "O" and (numeric or not declared):
            values = self._text_numbers(name, codes, labels, numeric, factor)
            if values is not None:
                return self._finite(name, np.append(values, np.nan)[codes])
        out = pd.Categorical.from_codes(codes, labels)
        return out if declared else out.reorder_categories(in_order(labels))

    def is_boolean(self, name: str) -> bool:
        column = self.raw(name)
        if column.dtype.kind != "O":
            return bool(column.dtype.kind == "b")
        return _truth_values(self.labels(name)[1]) is not None

    def _finite(self, name: str, values: Array) -> Array:
        if np.isinf(values).any():
            self._refuse_infinite(name, np.isinf(values))
        return values

    def _refuse_infinite(self, name: str, infinite: Array) -> None:
        raise PoquimError(
            f"Column '{name}' has {infinite.sum():,} infinite value(s), the first in "
            f"{self.where(int(infinite.argmax()))}. Correct them, or mark them as missing."
        )

    def _text_numbers(
        self, name: str, codes: Array, labels: pd.Index, numeric: bool, factor: bool
    ) -> Array | None:
        """The number that each label stands for, or None if the column is one of categories."""
        if (truths := _truth_values(labels)) is not None:
            return truths
        cells = [str(label).strip() for label in labels]
        counts = np.bincount(codes + 1, minlength=len(cells) + 1)[1:]
        present = (counts > 0) & ~(np.isin(cells, numbers.MISSING) & self.typed)
        marks = [self.decimal] if self.decimal else [".", ","]
        readings = {mark: numbers.parse(cells, mark) for mark in marks}
        mark = max(
            marks, key=lambda m: (counts[~np.isnan(readings[m])].sum(), m == self.likely_decimal)
        )
        values = readings[mark]
        stray = np.isnan(values) & present
        text = self.typed and all(isinstance(label, str) for label in labels)
        if factor and (text or stray.any() or len(np.unique(values[present])) < present.sum()):
            return None
        if stray.any():
            parsed = int(np.count_nonzero(present & ~stray))
            alike = sum(bool(_NUMBER_LIKE.match(cell)) for cell in cells)
            if not (
                numeric
                or counts[stray].sum() <= 0.2 * counts[present].sum()
                or parsed > max(4, 2 * int(stray.sum()))
                or alike > max(MOST_NUMERIC_LEVELS, 0.8 * len(cells))
            ):
                return None
            row = int(np.append(stray, False)[codes].argmax())
            advice = "" if numeric else f" If the column holds categories, write factor({name})."
            raise PoquimError(
                f"Column '{name}' should hold numbers, but {self.where(row)} has "
                f"'{cells[codes[row]]}' ({counts[stray].sum():,} such cell(s) in all). Correct it, "
                f"or mark it as missing.{advice}"
            )
        if text and not numeric:
            if present.sum() <= MOST_NUMERIC_LEVELS and not (values[present] % 1).any():
                return None
            raise PoquimError(
                f"Column '{name}' holds {present.sum():,} different numbers stored as text. "
                f"Convert it to numbers, or write factor({name}) if they are categories."
            )
        other = readings.get("," if mark == "." else ".", values)
        differ = present & (other != values)
        if differ.any() and not np.isnan(other[present]).any() and self.likely_decimal is None:
            row = int(np.append(differ, False)[codes].argmax())
            raise PoquimError(
                f"Column '{name}' is ambiguous: '{cells[codes[row]]}' in {self.where(row)} may be "
                f"{values[codes[row]]:g} or {other[codes[row]]:g}. Name the decimal mark with "
                "--decimal . or --decimal ,"
            )
        return values


def _dense(integers: pd.Series) -> bool:
    return len(integers) > 0 and int(integers.max()) - int(integers.min()) < 4 * len(integers)


def _truth_values(labels: pd.Index) -> Array | None:
    if not 0 < len(labels) <= 6:
        return None
    words = [str(label).lower() for label in labels]
    return np.equal(words, "true").astype(float) if set(words) <= {"true", "false"} else None


def in_order(labels: pd.Index) -> pd.Index:
    """Sorted, with text in the case-blind order that R uses, and whole numbers by value."""
    if labels.dtype.kind != "O":
        return labels.sort_values()
    words = [str(label) for label in labels]
    digits = all(word.isdecimal() for word in words)
    keys = [
        (len(w.lstrip("0")), w.lstrip("0"), w) if digits else (0, w.casefold(), w.swapcase())
        for w in words
    ]
    return labels[sorted(range(len(words)), key=keys.__getitem__)]
