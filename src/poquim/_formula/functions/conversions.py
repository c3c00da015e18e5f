"""Functions that change a value's type."""

from dataclasses import replace

import numpy as np
import pandas as pd

from poquim._common.phrases import listing
from poquim._formula.call import Call, offers
from poquim._formula.values import (
    DATE,
    FACTOR,
    LABELLED,
    LOGICAL,
    MATRIX,
    NUMBER,
    ORDERED,
    TEXT,
    Unfit,
    Value,
    combined,
)
from poquim._reading import numbers
from poquim._reading.column import days_since_1970

SECONDS_A_DAY = 86400


@offers("(", "I", ".values", ".to_numpy", "np.array", "np.asarray", "list", reading="inherited")
def _as_it_is(_: Call, x: Value) -> Value:
    return x


@offers("c")
def _concatenate(_: Call, *values: Value) -> Value:
    kinds = {value.kind for value in values}
    if not values or any(value.per_row for value in values):
        raise Unfit("it lists one or more values, and cannot take a column.")
    if kinds & set(LABELLED):
        texts = [value.as_text() for value in values]
        return Value.text([None if c < 0 else text.labels[c] for text in texts for c in text.data])
    kind = kinds.pop() if kinds in ({LOGICAL}, {DATE}) else NUMBER
    return Value(kind, np.concatenate([v.data if kind == DATE else v.vector() for v in values]))


def _parsed(text: Value) -> Value:
    text = text.used()
    values = numbers.parse([word.strip() for word in text.labels], ".")
    if (stray := np.isnan(values) & ~text.labels.isin(numbers.MISSING)).any():
        raise Unfit(
            f"the text {listing(text.labels[stray])} is not a number. For the positions of levels, "
            "write as.numeric(factor(f, levels=c(...)))."
        )
    return combined(np.append(values, np.nan)[text.data], NUMBER, text)


@offers("as.numeric", "as.double", "as_numeric", reading="converted")
def _as_numeric(call: Call, x: Value) -> Value:
    """A factor gives the position of its level. A date gives days, or seconds if it has a time."""
    if x.kind in (FACTOR, ORDERED):
        x = call.on_learned_levels(x)
        return combined(np.where(x.missing, np.nan, x.data + 1.0), NUMBER, x)
    if x.kind == DATE:
        unit = call.learn(lambda: SECONDS_A_DAY if (x.data % 1 > 0).any() else 1)
        return combined(x.data * unit, NUMBER, x)
    if x.kind == MATRIX and len(x.data) > 1:
        raise Unfit(f"it needs one column, but gets {x.noun}.")
    return _parsed(x) if x.kind == TEXT else Value(NUMBER, x.numbers().ravel(), per_row=x.per_row)


@offers("as.integer", reading="converted")
def _as_integer(call: Call, x: Value) -> Value:
    number = _as_numeric(call, x)
    return replace(number, data=np.trunc(number.data))


@offers(".cat.codes", reading="any")
def _codes(call: Call, x: Value) -> Value:
    positions = _as_numeric(call, x.as_factor())
    return replace(positions, data=positions.data - 1)


@offers("as.character", reading="labels")
def _as_character(_: Call, x: Value) -> Value:
    return x.as_text()


@offers("as.logical")
def _as_logical(_: Call, x: Value) -> Value:
    return combined(np.abs(np.sign(x.vector())), LOGICAL, x)


@offers(".astype", reading="converted")
def _as_type(call: Call, x: Value, dtype: Value) -> Value:
    """As in pandas, a factor gives the values of its labels."""
    name = dtype.word("dtype").rstrip("0123456789")
    if name in ("str", "category"):
        return x.as_text() if name == "str" else x.as_factor()
    converters = {"float": _as_numeric, "int": _as_integer, "bool": _as_logical}
    if name not in converters or x.kind == DATE:
        raise Unfit("it converts numbers and text to float, int, bool, str or 'category'.")
    return converters[name](call, x.as_text() if x.kind in LABELLED else x)


def as_date(x: Value, pattern: str = "ISO8601") -> Value:
    if x.kind == DATE:
        return x
    if x.kind not in LABELLED:
        raise Unfit(f"{x.noun} is not a date.")
    x = x.used()
    try:
        dates = pd.to_datetime(x.labels, format=pattern, errors="coerce")
    except ValueError:
        raise Unfit(f"the dates cannot be read with the format '{pattern}'.") from None
    if dates.isna().any():
        raise Unfit(
            f"{listing(x.labels[dates.isna()])} is not a date such as 2021-03-01. For another "
            'order, write as.Date(x, format="%d/%m/%Y").'
        )
    return combined(np.append(days_since_1970(dates), np.nan)[x.data], DATE, x)


@offers("as.Date", reading="labels")
def _as_date(_: Call, x: Value, format: Value | None = None) -> Value:
    date = as_date(x, format.word("format")) if format else as_date(x)
    return replace(date, data=np.floor(date.data))
