"""A column with its type: number, logical, text, factor, ordered factor or date."""

import datetime
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._reading.table import Table
from poquim._reading.text_numbers import text_numbers, truth_values

NUMBER, LOGICAL, TEXT, FACTOR, ORDERED, DATE = (
    "number",
    "logical",
    "text",
    "factor",
    "ordered",
    "date",
)

# What the column is wanted for, which settles text that could be read in two ways.
#   any: as it suggests.                     number: text must be numbers, but a factor stays one.
#   labels: text stays as it was written.    response: numbers, even from a factor's labels.
#   converted: as for "labels" in a frame, and as for "codes" in a file.
#   codes: as for "any", but a variable with value labels gives its codes.
# "compared" and "inherited" are settled by the evaluator, as one of those.
Reading = Literal[
    "any", "number", "labels", "response", "converted", "codes", "compared", "inherited"
]


@dataclass(frozen=True, eq=False)
class Column:
    """Floats with NaN for missing, or codes with −1 for missing into the text `levels`."""

    kind: str
    data: Array
    levels: pd.Index | None = None


def days_since_1970(dates: Any) -> Array:
    index = pd.DatetimeIndex(dates).tz_localize(None)
    return np.asarray((index - np.datetime64(0, "s")) / np.timedelta64(1, "D"), dtype=float)


def read_numbers(table: Table, name: str, finite: bool = True) -> Array:
    """A column that must be numeric, as floats."""
    return _read(table, name, "response", finite).data


def read_column(table: Table, name: str, reading: Reading, expected: str | None = None) -> Column:
    """`expected` is the type that the column had when the model was fitted."""
    if expected in (NUMBER, LOGICAL):
        return Column(expected, _as_expected(table, name, expected))
    if expected is None:
        return _read(table, name, reading)
    column = _read(table, name, "labels")
    if expected == DATE and column.kind != DATE:
        return _dates_from_text(name, column)
    return column


def _as_expected(table: Table, name: str, kind: str) -> Array:
    values = read_numbers(table, name)
    if kind == LOGICAL and not np.isin(values[~np.isnan(values)], (0, 1)).all():
        raise PoquimError(f"Column '{name}' held TRUE and FALSE in the fit, but not here.")
    return values


def _dates_from_text(name: str, column: Column) -> Column:
    if column.levels is not None:
        dates = pd.to_datetime(column.levels, format="ISO8601", errors="coerce")
        if not dates.isna().any():
            return Column(DATE, np.append(days_since_1970(dates), np.nan)[column.data])
    raise PoquimError(f"Column '{name}' held dates in the fit, but not here.")


def _read(table: Table, name: str, reading: Reading, finite: bool = True) -> Column:
    """A column with the type that its dtype gives it, under this `reading`."""
    series = table.raw(name)
    series = series.infer_objects() if series.dtype == object else series
    kind = series.dtype.kind
    if name in table.value_labels and reading in ("any", "labels"):
        named = table.value_labels[name]
        series = pd.Series(pd.Categorical(series.map(named), [named[v] for v in sorted(named)]))
        return _labelled(FACTOR, *table.labels_of(name, series))
    if kind in "iu" and reading == "labels" and len(series) and series.abs().max() > 2**53:
        # As floats, long ids would merge.
        return _labelled(TEXT, *table.labels(name))
    if kind in "biuf":
        values = series.to_numpy(float, na_value=np.nan)
        return Column(LOGICAL if kind == "b" else NUMBER, table.finite(name, values, finite))
    if kind == "M" and reading != "response":
        return Column(DATE, days_since_1970(pd.to_datetime(series)))
    if kind in "mMc" and reading != "labels":
        raise PoquimError(
            f"Column '{name}' has type {series.dtype}, not real numbers. Convert it, say to days, "
            f"or write factor({name})."
        )
    return _from_labels(table, name, series, reading, finite)


def _from_labels(
    table: Table, name: str, series: pd.Series, reading: Reading, finite: bool
) -> Column:
    """A column of text or categories, as the factor, logical, dates or numbers that it spells."""
    codes, labels = table.labels(name)
    declared = table.typed and isinstance(series.dtype, pd.CategoricalDtype)
    if declared and reading != "response":
        return _labelled(ORDERED if series.dtype.ordered else FACTOR, codes, labels)
    if (truths := truth_values(labels)) is not None:
        return Column(LOGICAL, np.append(truths, np.nan)[codes])
    if len(labels) and isinstance(labels[0], datetime.date) and reading != "response":
        dates = pd.to_datetime(labels, errors="coerce")
        if not dates.isna().any():
            return Column(DATE, np.append(days_since_1970(dates), np.nan)[codes])
    as_labels = reading == "labels" or (reading == "converted" and table.typed)
    values = text_numbers(table, name, codes, labels, reading in ("number", "response"), as_labels)
    if values is None:
        return _labelled(TEXT, codes, labels)
    return Column(NUMBER, table.finite(name, np.append(values, np.nan)[codes], finite))


def _labelled(kind: str, codes: Array, labels: pd.Index) -> Column:
    merged, words = pd.factorize(np.array(list(map(_spelled, labels.tolist())), dtype=object))
    codes = codes if len(words) == len(labels) else np.append(merged, -1)[codes]
    return Column(kind, codes, pd.Index(words, dtype=object))


def _spelled(label: object) -> str:
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)
