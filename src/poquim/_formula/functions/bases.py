"""Polynomials and splines, which make several columns of one."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._formula.call import FALSE, FUNCTIONS, TRUE, Call, Function, offers
from poquim._formula.values import MATRIX, Unfit, Value

MOST_DEGREE = 30
MOST_COLUMNS = 1000
CUBIC = Value.number(3)


def _present(x: Value) -> Array:
    values: Array = x.vector()[~x.missing]
    if not x.per_row or np.isinf(values).any():
        raise Unfit("it needs a column of finite numbers.")
    return values


def _matrix(x: Value, columns: Array, first: int = 1, spans: bool = False) -> Value:
    """From the columns (c, rows that have a value). They are numbered from `first`."""
    out = np.full((len(columns), len(x.data)), np.nan)
    out[:, ~x.missing] = columns
    return Value(MATRIX, out, pd.RangeIndex(first, first + len(out)), per_row=True, spans=spans)


def _stateful(call: Call, transform: Callable[..., Any], values: Array, **options: Any) -> Array:
    """One of formulaic's transforms, with its state kept in the formula's memory."""

    def learn() -> tuple[dict[str, Any], float]:
        state: dict[str, Any] = {}
        transform(values, **options, _state=state)
        return state, float(values[0])

    try:
        state, example = call.learn(learn)
        # The example row lets the transform run when every new row is missing.
        result = transform(np.append(values, example), **options, _state=copy.deepcopy(state))
    except (ValueError, IndexError, np.linalg.LinAlgError) as error:
        raise Unfit(f"{str(error).rstrip('.')}.") from None
    result = getattr(result, "__wrapped__", result)
    return np.array(list(result.values()) if isinstance(result, dict) else result.T)[:, :-1]


@offers("poly")
def _polynomial(
    call: Call, x: Value, *more: Value, degree: Value | None = None, raw: Value = FALSE
) -> Value:
    if len(more) + (degree is not None) > 1 or any(value.per_row for value in more):
        raise Unfit("it takes one variable and a degree, as in poly(x, 2, raw=TRUE).")
    order = (degree or (more[0] if more else TRUE)).whole("degree", 1, MOST_DEGREE)
    values = _present(x)
    if raw.flag("raw"):
        return _matrix(x, values ** np.arange(1, order + 1)[:, None], first=0)
    if call.training and order >= len(np.unique(values)):
        raise Unfit("the degree must be below the number of distinct values.")
    from formulaic.transforms import poly

    return _matrix(x, _stateful(call, poly, values, degree=order))


def _knots(
    values: Array, inner: int | None, given: Value | None, ends: list[float | None]
) -> tuple[Array, float, float]:
    """The inner knots, which as in R are quantiles unless they are given, and the two ends."""
    if len(np.unique(values)) < 2:
        raise Unfit("the column must have two or more distinct values.")
    low = float(values.min()) if ends[0] is None else ends[0]
    high = float(values.max()) if ends[1] is None else ends[1]
    inside = values[(low <= values) & (values <= high)]
    if inner is not None and inner < 0:
        raise Unfit("df is too small for a spline of this degree.")
    knots = np.sort(given.constants("knots")) if given else np.zeros(0)
    if inner and given is None and len(inside):
        knots = np.quantile(inside, np.linspace(0, 1, inner + 2)[1:-1])
    if not (
        low < high and np.isfinite([low, high]).all() and ((low < knots) & (knots < high)).all()
    ):
        raise Unfit(
            "the knots must lie strictly between the boundaries. With many tied values, lower df "
            "or give the knots."
        )
    return knots, low, high


def _ends(both: Value | None, lower: Value | None, upper: Value | None) -> list[float | None]:
    if both is None:
        return [bound.scalar("bound") if bound else None for bound in (lower, upper)]
    if len(both.constants("Boundary.knots")) != 2:
        raise Unfit("Boundary.knots must be two numbers.")
    return sorted(both.data.tolist())


def _b_splines(knots: Array, low: float, high: float, degree: int) -> Any:
    from scipy.interpolate import BSpline  # Slow to import, and needed only here.

    padded = np.concatenate([[low] * (degree + 1), knots, [high] * (degree + 1)])
    return BSpline(padded, np.eye(len(padded) - degree - 1), degree)


def _caution_beyond(call: Call, values: Array, low: float, high: float, how: str) -> None:
    if count := np.count_nonzero((values < low) | (values > high)):
        call.cautions.append(
            f"{count:,} value(s) lie outside the range of '{call.node.source}', {low:g} to "
            f"{high:g}. The spline is continued {how} there, which the data do not support."
        )


@offers("bs")
def _basis_spline(
    call: Call,
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    degree: Value = CUBIC,
    intercept: Value = FALSE,
    Boundary_knots: Value | None = None,
    *,
    include_intercept: Value | None = None,
    lower_bound: Value | None = None,
    upper_bound: Value | None = None,
    extrapolation: Value | None = None,
) -> Value:
    order, whole = (
        degree.whole("degree", 0, MOST_DEGREE),
        (include_intercept or intercept).flag("intercept"),
    )
    inner = df.whole("df", 1, MOST_COLUMNS) - order - whole if df else None
    values, ends = _present(x), _ends(Boundary_knots, lower_bound, upper_bound)
    inside, low, high = call.learn(lambda: _knots(values, inner, knots, ends))
    beyond = extrapolation.word("extrapolation") if extrapolation else "extend"
    if beyond not in ("extend", "raise", "clip", "zero", "na"):
        raise Unfit("extrapolation must be 'extend', 'raise', 'clip', 'zero' or 'na'.")
    outside = (values < low) | (values > high)
    if beyond == "raise" and outside.any():
        raise Unfit(f"a value lies outside its range, {low:g} to {high:g}.")
    if beyond == "extend":
        _caution_beyond(call, values, low, high, "by its last piece")
    points = np.clip(values, low, high) if beyond == "clip" else values
    columns = _b_splines(inside, low, high, order)(points).T
    if beyond in ("zero", "na"):
        columns[:, outside] = 0.0 if beyond == "zero" else np.nan
    return _matrix(x, columns, first=0, spans=True) if whole else _matrix(x, columns[1:])


@offers("ns")
def _natural_spline(
    call: Call,
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    intercept: Value = FALSE,
    Boundary_knots: Value | None = None,
) -> Value:
    """The cubic B-splines that have no curvature at the two ends, and are straight beyond them."""
    whole, values = intercept.flag("intercept"), _present(x)
    inner = df.whole("df", 1, MOST_COLUMNS) - 1 - whole if df else None
    ends = _ends(Boundary_knots, None, None)
    inside, low, high = call.learn(lambda: _knots(values, inner, knots, ends))
    _caution_beyond(call, values, low, high, "in a straight line")
    splines, nearest = _b_splines(inside, low, high, 3), np.clip(values, low, high)
    columns = splines(nearest) + (values - nearest)[:, None] * splines(nearest, 1)
    used = slice(0 if whole else 1, None)
    straight = np.linalg.qr(splines([low, high], 2)[:, used].T, mode="complete")[0][:, 2:]
    return _matrix(x, (columns[:, used] @ straight).T)


def _cubic_regression(cyclic: bool) -> Function:
    def run(
        call: Call,
        x: Value,
        df: Value | None = None,
        knots: Value | None = None,
        lower_bound: Value | None = None,
        upper_bound: Value | None = None,
        constraints: Value | None = None,
        *,
        extrapolation: Value | None = None,
    ) -> Value:
        from formulaic.transforms.cubic_spline import cubic_spline

        values, (lower, upper) = _present(x), _ends(None, lower_bound, upper_bound)
        _, low, high = call.learn(lambda: _knots(values, None, None, [lower, upper]), "range")
        if not (cyclic or extrapolation):
            _caution_beyond(call, values, low, high, "in a straight line")
        options = {
            "df": df and df.whole("df", 1, MOST_COLUMNS),
            "knots": knots and knots.constants("knots").tolist(),
            "lower_bound": lower,
            "upper_bound": upper,
            "constraints": constraints and constraints.word("constraints"),
            "extrapolation": extrapolation.word("extrapolation") if extrapolation else "extend",
        }
        return _matrix(x, _stateful(call, cubic_spline, values, cyclic=cyclic, **options))

    return Function(run, "number")


FUNCTIONS.update(
    cr=_cubic_regression(False), cs=_cubic_regression(False), cc=_cubic_regression(True)
)
