"""The typed values that expressions have, and R's coercions between the types."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.partitions import level_counts
from poquim._reading import column
from poquim._reading.column import Column
from poquim._reading.labels import in_order

NUMBER, LOGICAL, DATE = column.NUMBER, column.LOGICAL, column.DATE
TEXT, FACTOR, ORDERED = column.TEXT, column.FACTOR, column.ORDERED
MATRIX, CONTRAST, NULL = "matrix", "contrast", "null"
LABELLED = (TEXT, FACTOR, ORDERED)
_NOUNS = {
    NUMBER: "a number",
    LOGICAL: "TRUE or FALSE",
    TEXT: "text",
    FACTOR: "a factor",
    ORDERED: "an ordered factor",
    DATE: "a date",
    MATRIX: "a matrix of several columns",
    CONTRAST: "a contrast",
    NULL: "NULL",
}


class Unfit(Exception):
    """A value does not suit its use. The evaluator adds where in the formula that is."""


@dataclass(frozen=True, eq=False)
class Value:
    """A column if it is `per_row`, and otherwise a constant of any length.

    Numbers, logicals and dates (in days) are floats, with NaN for missing. Text and factors are
    codes into `levels`, with −1 for missing. A matrix is (columns, n), and `levels` names these.
    If it `spans` the intercept, as a factor does, a column gives way where there is one.
    """

    kind: str
    data: Array
    levels: pd.Index | None = None
    per_row: bool = False
    contrast: Any = None
    spans: bool = True

    @staticmethod
    def of_column(read: Column) -> "Value":
        return Value(read.kind, read.data, read.levels, per_row=True)

    @staticmethod
    def number(values: float | Sequence[float] | Array, kind: str = NUMBER) -> "Value":
        return Value(kind, np.atleast_1d(np.asarray(values, dtype=float)))

    @staticmethod
    def text(words: Sequence[str | None] | Array, per_row: bool = False) -> "Value":
        codes, levels = pd.factorize(np.asarray(words, dtype=object))
        return Value(TEXT, codes, pd.Index(levels, dtype=object), per_row)

    @property
    def noun(self) -> str:
        return _NOUNS[self.kind]

    @property
    def labels(self) -> pd.Index:
        assert self.levels is not None
        return self.levels

    @property
    def missing(self) -> Array:
        if self.kind in LABELLED:
            return self.data < 0
        out: Array = np.isnan(self.data)
        return np.asarray(out.any(axis=0)) if self.kind == MATRIX else out

    def numbers(self) -> Array:
        """As arithmetic takes it: TRUE is 1, and nothing else is coerced."""
        if self.kind not in (NUMBER, LOGICAL, MATRIX):
            advice = {
                DATE: " Write as.numeric() around it for days.",
                TEXT: " Write as.numeric() around it if it holds numbers.",
                FACTOR: " Write as.numeric(as.character()) around it for its labels' values.",
            }
            raise Unfit(f"it needs numbers, but gets {self.noun}.{advice.get(self.kind, '')}")
        return self.data

    def vector(self) -> Array:
        if self.kind == MATRIX:
            raise Unfit(f"it needs one column, but gets {self.noun}.")
        return self.numbers()

    def constants(self, name: str) -> Array:
        if self.per_row or not len(self.data) or np.isnan(self.vector()).any():
            raise Unfit(f"the argument {name} must be given as numbers, not as a column or NA.")
        return self.data

    def scalar(self, name: str) -> float:
        if len(self.constants(name)) != 1:
            raise Unfit(f"the argument {name} must be one number.")
        return float(self.data[0])

    def whole(self, name: str, low: int, high: int) -> int:
        if not low <= (value := self.scalar(name)) <= high or value % 1:
            raise Unfit(f"the argument {name} must be a whole number from {low} to {high}.")
        return int(value)

    def flag(self, name: str) -> bool:
        if self.kind not in (LOGICAL, NUMBER) or self.scalar(name) not in (0, 1):
            raise Unfit(f"the argument {name} must be TRUE or FALSE.")
        return bool(self.data[0])

    def words(self, name: str) -> list[str]:
        """A constant, as text."""
        text = self.as_text()
        if self.per_row or text.missing.any():
            raise Unfit(f"the argument {name} must be written out, not be a column or NA.")
        return list(text.labels[text.data])

    def word(self, name: str) -> str:
        if len(words := self.words(name)) != 1:
            raise Unfit(f"the argument {name} must be one value.")
        return words[0]

    def as_factor(self) -> "Value":
        """With the values that occur as its levels, in R's order. Logicals always have two."""
        if self.kind in (FACTOR, ORDERED):
            return self
        if self.kind == LOGICAL:
            codes, levels = np.nan_to_num(self.data, nan=-1).astype(np.intp), ["False", "True"]
            return Value(FACTOR, codes, pd.Index(levels, dtype=object), self.per_row)
        if self.kind not in (NUMBER, DATE, TEXT):
            raise Unfit(f"{self.noun} cannot be a factor.")
        if self.kind == TEXT:
            return replace(self.used().relabelled(in_order(self.used().labels)), kind=FACTOR)
        codes, values = pd.factorize(self.data, sort=True)
        spell = _spell_date if self.kind == DATE else spell_number
        merged, names = pd.factorize(np.array([spell(v) for v in values.tolist()], dtype=object))
        return Value(
            FACTOR, np.append(merged, -1)[codes], pd.Index(names, dtype=object), self.per_row
        )

    def as_text(self) -> "Value":
        if self.kind == TEXT:
            return self
        factor = self.as_factor()
        labels = factor.labels.str.upper() if self.kind == LOGICAL else factor.labels
        return Value(TEXT, factor.data, labels, self.per_row)

    def used(self, rows: Array | slice = slice(None)) -> "Value":
        """Without the levels that these rows lack."""
        counts = level_counts(self.data[rows], len(self.labels))
        return self if counts.all() else self.relabelled(self.labels[counts > 0])

    def relabelled(self, levels: pd.Index) -> "Value":
        """On other levels. A label that is not among them becomes missing."""
        if levels.equals(self.labels):
            return self
        codes = np.append(levels.get_indexer(self.labels), -1)[self.data]
        return replace(self, data=codes, levels=levels)


def spell_number(value: float) -> str:
    """To 15 digits, as R writes it, and with whole numbers in full."""
    return str(int(value)) if abs(value) < 2**63 and value.is_integer() else f"{value:.15g}"


def _spell_date(days: float) -> str:
    return str(pd.Timestamp(round(days * 86400), unit="s")).removesuffix(" 00:00:00")


def combined(data: Array, kind: str, *operands: Value) -> Value:
    """The result of an operation on these operands, row by row."""
    per_row = any(operand.per_row for operand in operands)
    matrices = [operand for operand in operands if operand.kind == MATRIX]
    if matrices and kind != NUMBER:
        raise Unfit("it needs one column, but gets a matrix of several.")
    if matrices:
        return Value(MATRIX, data, matrices[0].levels, per_row, spans=False)
    return Value(kind, data, per_row=per_row)


def check_lengths(*operands: Value) -> None:
    """R would recycle a short vector along the rows, which is never what a model means."""
    lengths = {len(v.data) for v in operands if not v.per_row} - {1}
    if len(lengths) + any(operand.per_row for operand in operands) > 1:
        raise Unfit("it would recycle a list of values along the rows. For a match, use %in%.")
    if len({len(operand.data) for operand in operands if operand.kind == MATRIX}) > 1:
        raise Unfit("its matrices have different numbers of columns.")
