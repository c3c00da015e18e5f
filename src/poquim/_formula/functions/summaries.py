"""Summaries of the training rows. Each passes over missing values, and is kept for later."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from poquim._common.arrays import Array
from poquim._formula.call import FALSE, FUNCTIONS, TRUE, Call, Function, offers
from poquim._formula.values import DATE, LOGICAL, MATRIX, NUMBER, Unfit, Value


def _summary(
    call: Call, compute: Callable[[Array], Any], *values: Value, dates: bool = False
) -> Value:
    def learn() -> Value:
        is_date = dates and all(value.kind == DATE for value in values)
        data = np.concatenate([(v.data if is_date else v.numbers()).ravel() for v in values])
        if np.isnan(data).all():
            raise Unfit("there are no values to summarise.")
        return Value.number(compute(data[~np.isnan(data)]), DATE if is_date else NUMBER)

    return call.learn(learn)


def _of_all(compute: Callable[[Array], Any], dates: bool) -> Function:
    def run(call: Call, x: Value, *others: Value, na_rm: Value = TRUE) -> Value:
        return _summary(call, compute, x, *others, dates=dates)

    return Function(run, "number")


def _of_one(compute: Callable[[Array], Any], dates: bool = False) -> Function:
    def run(call: Call, x: Value, *, na_rm: Value = TRUE) -> Value:
        return _summary(call, compute, x, dates=dates)

    return Function(run, "number")


def _variance(values: Array, lost: float) -> float:
    return float(((values - values.mean()) ** 2).sum() / np.float64(len(values) - lost))


def _spread(power: float, default: Value) -> Function:
    def run(call: Call, x: Value, *, na_rm: Value = TRUE, ddof: Value = default) -> Value:
        return _summary(call, lambda values: _variance(values, ddof.scalar("ddof")) ** power, x)

    return Function(run, "number")


for _name in ("min", "max", "sum", "mean", "median"):
    _function = _of_one(getattr(np, _name), dates=_name != "sum")
    FUNCTIONS.update(
        dict.fromkeys((_name, f".{_name}", f"np.{_name}", f"np.nan{_name}"), _function)
    )
for _name in ("min", "max", "sum"):
    FUNCTIONS[_name] = _of_all(getattr(np, _name), dates=_name != "sum")
# R and pandas divide by n − 1, and NumPy by n.
for _name, _own, _power in (("std", "sd", 0.5), ("var", "var", 1.0)):
    FUNCTIONS.update(dict.fromkeys((_own, f".{_name}"), _spread(_power, TRUE)))
    FUNCTIONS.update(dict.fromkeys((f"np.{_name}", f"np.nan{_name}"), _spread(_power, FALSE)))
FUNCTIONS["np.ptp"] = _of_one(np.ptp)
FUNCTIONS["IQR"] = _of_one(lambda values: np.diff(np.quantile(values, [0.25, 0.75])))


@offers("mean")
def _mean(call: Call, x: Value, trim: Value = FALSE, na_rm: Value = TRUE) -> Value:
    def trimmed(values: Array) -> Any:
        if (share := trim.scalar("trim")) >= 0.5:
            return np.median(values)
        cut = int(len(values) * max(share, 0.0))
        return np.sort(values)[cut:-cut].mean() if cut else values.mean()

    return _summary(call, trimmed, x, dates=True)


@offers("quantile", ".quantile", "np.quantile", "np.nanquantile")
def _quantile(call: Call, x: Value, probs: Value | None = None, na_rm: Value = TRUE) -> Value:
    shares = probs.constants("probs") if probs else np.linspace(0, 1, 5)
    if not ((shares >= 0) & (shares <= 1)).all():
        raise Unfit("the probabilities must be from 0 to 1.")
    return _summary(call, lambda values: np.quantile(values, shares), x)


@offers("np.percentile", "np.nanpercentile")
def _percentile(call: Call, x: Value, q: Value) -> Value:
    return _quantile(call, x, Value.number(q.constants("q") / 100))


@offers("length", "len", reading="any")
def _length(call: Call, x: Value) -> Value:
    return call.learn(lambda: Value.number(x.data.size))


@offers("scale")
def _scale(
    call: Call, x: Value, center: Value = TRUE, scale: Value = TRUE, ddof: Value = TRUE
) -> Value:
    """Each column of a matrix has its own centre and scale."""
    values = np.atleast_2d(x.numbers())

    def given(argument: Value, name: str, neutral: float) -> Array | None:
        if argument.kind == LOGICAL:
            return None if argument.flag(name) else np.array([[neutral]])
        if len(argument.constants(name)) != len(values):
            raise Unfit(f"the argument {name} must have one number for each column.")
        return argument.data[:, None]

    def learn() -> tuple[Array, Array]:
        counts = (~np.isnan(values)).sum(axis=1, keepdims=True)
        shift, unit = given(center, "center", 0.0), given(scale, "scale", 1.0)
        shift = np.nansum(values, axis=1, keepdims=True) / counts if shift is None else shift
        squares = np.nansum((values - shift) ** 2, axis=1, keepdims=True)
        return shift, np.sqrt(squares / (counts - ddof.scalar("ddof"))) if unit is None else unit

    shift, unit = call.learn(learn)
    out = (values - shift) / unit
    return (
        replace(x, data=out, spans=False)
        if x.kind == MATRIX
        else Value(NUMBER, out[0], None, x.per_row)
    )


@offers("center")
def _center(call: Call, x: Value) -> Value:
    return _scale(call, x, scale=FALSE)


@offers("standardize")
def _standardize(
    call: Call, x: Value, center: Value = TRUE, rescale: Value = TRUE, ddof: Value = FALSE
) -> Value:
    return _scale(call, x, center, rescale, ddof)
