"""A column of times: numbers, dates, or the levels of an ordered factor."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.phrases import listing
from poquim._design.groups import Grouping
from poquim._design.identifiers import Identifiers
from poquim._formula.values import Value
from poquim._reading import numbers
from poquim._reading.column import (
    DATE,
    NUMBER,
    ORDERED,
    days_since_1970,
    read_column,
    read_numbers,
)
from poquim._reading.table import Table

_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True, eq=False)
class Clock:
    """How the `column` gives times. Its `kind` is a number, a date, or an order of `levels`."""

    column: str
    kind: str
    levels: tuple[str, ...] = ()

    @property
    def unit(self) -> str:
        """A lag of 1, in words."""
        noun = {NUMBER: "unit", DATE: "day", ORDERED: "level"}[self.kind]
        return f"one {noun} of '{self.column}'"

    def spelled(self, time: float) -> str:
        """A time as the user would write it."""
        if self.kind == ORDERED:
            return self.levels[int(time)]
        if self.kind == DATE:
            return str((pd.Timestamp(0) + time * _DAY).round("ms")).removesuffix(" 00:00:00")
        return f"{time:.12g}"

    def read(self, table: Table) -> Array:
        """The times (n,) of new rows, with NaN where one is missing."""
        if self.kind == ORDERED:
            return level_numbers(table, self.column, self.levels)
        clock, times = read_times(table, self.column)
        if clock.kind != self.kind and not np.isnan(times).all():
            raise PoquimError(f"Column '{self.column}' held {self.kind}s in the fit, but not here.")
        return times


def read_times(table: Table, name: str) -> tuple[Clock, Array]:
    """How a column gives times, and each row's (N,), with NaN where it is missing.

    Dates are in days. Text is refused unless it spells numbers or dates, since it has no lags.
    """
    series = table.raw(name)
    if series.dtype.kind == "m":
        return Clock(name, NUMBER), (series / _DAY).to_numpy(float, na_value=np.nan)
    if series.dtype.kind == "M":
        return Clock(name, DATE), _days(pd.DatetimeIndex(series))
    try:
        return Clock(name, NUMBER), read_numbers(table, name)
    except PoquimError:
        column = read_column(table, name, "labels")
        # The error stands if the column is one of numbers, with a slip among them.
        if column.kind == NUMBER or (column.kind != ORDERED and _has_numbers(column.levels)):
            raise
    if column.levels is None:
        return Clock(name, DATE), column.data
    dates = pd.to_datetime(column.levels, format="ISO8601", errors="coerce", utc=True)
    if not dates.hasnans:
        return Clock(name, DATE), np.append(_days(dates), np.nan)[column.data]
    if column.kind != ORDERED:
        examples = listing(column.levels[dates.isna()], 3)
        raise PoquimError(
            f"ar1 needs times, but '{name}' holds text ({examples}), which has no order or "
            "spacing. Give numbers, dates written like 2024-01-31, or an ordered factor. For "
            f"visits that are only labels, use us({name} | ...)."
        )
    steps = np.where(column.data < 0, np.nan, column.data)
    return Clock(name, ORDERED, tuple(column.levels)), steps


def _has_numbers(labels: pd.Index | None) -> bool:
    """Whether any of the labels spells a number, with either decimal mark."""
    cells = [] if labels is None else labels.tolist()
    return any(np.isfinite(numbers.parse(cells, mark)).any() for mark in ".,")


def _days(dates: pd.DatetimeIndex) -> Array:
    """The dates in days (n,). Times of day are taken in UTC, so that summer time makes no gaps."""
    has_hours = dates.tz is not None and not dates.dropna().is_normalized
    return days_since_1970(dates.tz_convert("UTC") if has_hours else dates)


def level_numbers(table: Table, name: str, levels: tuple[str, ...]) -> Array:
    """Each new row's place (n,) among the fitted `levels` of a column, or NaN if it is missing."""
    factor = Value.of_column(read_column(table, name, "any")).as_factor()
    codes, labels = factor.data, factor.labels
    places = np.append(Identifiers.of(pd.Index(levels)).find(Identifiers.of(labels)), -1)[codes]
    if (new := (places < 0) & (codes >= 0)).any():
        row = int(new.argmax())
        raise PoquimError(
            f"'{name}' has the level '{labels[codes[row]]}' in {table.where(row)}, "
            f"but the residuals were fitted only at {listing(levels, 12)}."
        )
    return np.where(codes < 0, np.nan, places)


def repeated(text: str, grouping: Grouping, subjects: Array, time: str) -> PoquimError:
    """The error for `subjects` that have two rows at one time, the first of them at this `time`."""
    if not grouping.columns:
        return PoquimError(
            f"{text} takes all the rows as one series, but two are at {time}. If they belong to "
            "different subjects, name those after a bar, as in ar1(time | g)."
        )
    group, others = ":".join(grouping.columns), len(np.unique(subjects)) - 1
    more = f", and {others:,} other level(s) repeat a time too" * bool(others)
    return PoquimError(
        f"{text} needs one row for each time within a level of '{group}', but the level "
        f"'{grouping.label(int(subjects[0]))}' has two at {time}{more}. Remove or average the "
        f"repeats. If they belong to different series, name both columns, as in {group}:series."
    )
