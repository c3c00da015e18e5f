"""Comparisons and choices, in R's three-valued logic."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from poquim._common.arrays import Array
from poquim._common.phrases import listing, nearest
from poquim._formula.call import FUNCTIONS, Call, Function, offers
from poquim._formula.functions.conversions import as_date
from poquim._formula.values import (
    DATE,
    LABELLED,
    LOGICAL,
    NUMBER,
    ORDERED,
    TEXT,
    Unfit,
    Value,
    check_lengths,
    combined,
)

Compare = Callable[[Any, Any], Any]


def _shared_codes(x: Value, y: Value) -> tuple[Array, Array]:
    """The two as numbers that are equal where their texts are."""
    x, y = x.as_text(), y.as_text()
    levels = x.labels.append(y.labels).unique()
    return _positions(x.relabelled(levels)), _positions(y.relabelled(levels))


def _positions(factor: Value) -> Array:
    return np.where(factor.missing, np.nan, factor.data)


def _comparable(x: Value, y: Value, order: bool) -> tuple[Array, Array]:
    """The two as numbers that compare as R compares them."""
    kinds = {x.kind, y.kind}
    if DATE in kinds:
        first, second = (v.data if v.kind == NUMBER else as_date(v).data for v in (x, y))
        return first, second
    if not kinds & set(LABELLED):
        return x.vector(), y.vector()
    if not order:
        return _shared_codes(x, y)
    if ORDERED not in kinds:
        raise Unfit(
            "text and plain factors have no order. Take the quotes off a number, or write "
            "factor(f, levels=c(...), ordered=TRUE)."
        )
    levels = (x if x.kind == ORDERED else y).labels
    for value in (x, y):
        if value.kind == ORDERED and not value.labels.equals(levels):
            raise Unfit("the two ordered factors have different levels.")
        if unknown := set(value.as_text().used().labels) - set(levels):
            raise Unfit(f"{listing(unknown)} is not among the levels {listing(levels)}.")
    return _positions(x.as_text().relabelled(levels)), _positions(y.as_text().relabelled(levels))


def _check_occurs(call: Call, x: Value, y: Value, truth: Array, order: bool) -> None:
    """Caution against a misspelt label, or a condition that no row meets."""
    if not (call.training and (x.per_row or y.per_row)):
        return
    column, constant = (x, y) if x.per_row else (y, x)
    if not order and not constant.per_row and column.kind in LABELLED:
        present = column.used().labels
        if absent := [word for word in constant.as_text().used().labels if word not in present]:
            call.cautions.append(
                f"In '{call.node.source}', no row has {listing(absent)}. "
                f"{nearest(absent[0], present)}"
            )
            return
    if not (truth == 1).any():
        call.cautions.append(f"The condition '{call.node.source}' is never true.")


def _comparison(compare: Compare, order: bool) -> Function:
    def run(call: Call, x: Value, y: Value) -> Value:
        check_lengths(x, y)
        first, second = _comparable(x, y, order)
        truth = np.where(np.isnan(first) | np.isnan(second), np.nan, compare(first, second))
        _check_occurs(call, x, y, truth, order)
        return combined(truth, LOGICAL, x, y)

    return Function(run, "compared")


for _symbol, _name in {
    "==": "eq",
    "!=": "ne",
    "<": "lt",
    ">": "gt",
    "<=": "le",
    ">=": "ge",
}.items():
    _function = _comparison(getattr(operator, _name), order=_name not in ("eq", "ne"))
    FUNCTIONS.update({_symbol: _function, f".{_name}": _function})


@offers("%in%", "np.isin", ".isin", reading="compared")
def _is_in(call: Call, x: Value, table: Value) -> Value:
    """As in R, a missing value is in no list, so the answer is never missing."""
    values, members = _comparable(x, call.learn(lambda: table), order=False)
    truth = np.isin(values, members) | (np.isnan(values) & np.isnan(members).any())
    _check_occurs(call, x, table, truth, order=False)
    return combined(truth.astype(float), LOGICAL, x)


def _truth(value: Value) -> Array:
    return np.abs(np.sign(value.vector()))


@offers("!")
def _not(_: Call, x: Value) -> Value:
    return combined(1 - _truth(x), LOGICAL, x)


@offers("&")
def _and(_: Call, x: Value, y: Value) -> Value:
    check_lengths(x, y)
    a, b = _truth(x), _truth(y)
    return combined(np.where((a == 0) | (b == 0), 0.0, a * b), LOGICAL, x, y)


@offers("|")
def _or(call: Call, x: Value, y: Value) -> Value:
    return _not(call, _and(call, _not(call, x), _not(call, y)))


@offers("xor")
def _xor(_: Call, x: Value, y: Value) -> Value:
    check_lengths(x, y)
    return combined(np.abs(_truth(x) - _truth(y)), LOGICAL, x, y)


@offers(".between")
def _between(call: Call, x: Value, left: Value, right: Value) -> Value:
    check_lengths(x, left, right)
    gap = np.minimum(x.vector() - left.vector(), right.vector() - x.vector())
    return combined(np.where(np.isnan(gap), np.nan, gap >= 0), LOGICAL, x, left, right)


@offers("is.na", "np.isnan", ".isna", ".isnull", reading="any")
def _is_missing(_: Call, x: Value) -> Value:
    return combined(x.missing.astype(float), LOGICAL, x)


@offers("ifelse", "np.where", reading="any")
def _if_else(_: Call, test: Value, yes: Value, no: Value) -> Value:
    check_lengths(test, yes, no)
    truth, kinds = _truth(test), {yes.kind, no.kind}
    if kinds & set(LABELLED) - {TEXT}:
        raise Unfit("R would take a factor's positions here. Write as.character() around it.")
    if TEXT in kinds:
        yes, no = yes.as_text(), no.as_text()
        levels = yes.labels.append(no.labels).unique()
        codes = np.where(truth == 1, yes.relabelled(levels).data, no.relabelled(levels).data)
        per_row = test.per_row or yes.per_row or no.per_row
        return Value(TEXT, np.where(np.isnan(truth), -1, codes), levels, per_row)
    chosen = np.where(np.isnan(truth), np.nan, np.where(truth == 1, yes.vector(), no.vector()))
    return combined(chosen, LOGICAL if kinds == {LOGICAL} else NUMBER, test, yes, no)
