"""The functions that a formula may call, with the meaning that they have in R."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, C, stateful_transform


def _categories(data: Any) -> pd.Series:
    """As categories, with whole numbers labelled 2 rather than 2.0."""
    column = pd.Series(getattr(data, "__wrapped__", data))
    if column.dtype.kind == "f" and (column.dropna() % 1 == 0).all() and column.abs().max() < 2**62:
        return column.astype("Int64").astype(object).where(column.notna(), None)
    return column


def _contrast(data: Any, *args: Any, **kwargs: Any) -> Any:
    return C(_categories(data), *args, **kwargs)


def _factor(x: Any, levels: Any = None) -> Any:
    return _contrast(x, levels=levels)


def _relevel(x: Any, ref: Any) -> Any:
    column = _categories(x)
    if not isinstance(ref, str):
        raise ValueError('give the reference level in quotes, as in relevel(f, ref="b")')
    matches = [level for level in column.dropna().unique() if str(level) == ref]
    return C(column, TRANSFORMS["contr"].treatment(base=matches[0] if matches else ref))


def _as_numeric(x: Any) -> Any:
    column = pd.Series(x)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return (column.cat.codes + 1.0).where(column.notna())
    return column.astype(float)


def _scale(
    x: Any, center: Any = True, scale: Any = True, ddof: float = 1, _state: Any = None
) -> Any:
    """Unlike formulaic's, this passes over missing values, as R does."""
    values = np.asarray(x, dtype=float)
    if not _state:
        shift = np.nanmean(values) if center is True else float(center)
        squares, count = np.nansum((values - shift) ** 2), np.count_nonzero(~np.isnan(values))
        unit = np.sqrt(squares / (count - ddof)) if scale is True else float(scale) or 1.0
        _state.update(shift=shift, unit=unit)
    return (values - _state["shift"]) / _state["unit"]


def _center(x: Any, _state: Any = None) -> Any:
    return _scale(x, scale=False, _state=_state)


def _remembered(summary: Callable[[Any], Any]) -> Any:
    """A summary that keeps its training value when predicting."""

    def transform(x: Any, na_rm: bool = True, _state: Any = None) -> Any:
        return _state.setdefault("value", float(summary(np.asarray(x, dtype=float))))

    return stateful_transform(transform)


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _polynomial(x: Any, degree: int = 1, *more: Any, raw: bool = False, _state: Any = None) -> Any:
    if more or np.ndim(degree):
        raise ValueError("poly takes one variable and a degree, as in poly(x, 2, raw=TRUE)")
    if not 1 <= degree <= 30 or (not _state and not raw and degree >= pd.Series(x).nunique()):
        raise ValueError("the degree must be from 1 to 30, and below the number of distinct values")
    return TRANSFORMS["poly"](x, int(degree), raw=raw, _state=_state)


FUNCTIONS: dict[str, Any] = {
    "C": _contrast,
    "factor": _factor,
    "as_factor": _factor,
    "as_character": _factor,
    "relevel": _relevel,
    "as_numeric": _as_numeric,
    "scale": stateful_transform(_scale),
    "center": stateful_transform(_center),
    "poly": stateful_transform(_polynomial),
    "mean": _remembered(np.nanmean),
    "median": _remembered(np.nanmedian),
    "sd": _remembered(lambda x: np.nanstd(x, ddof=1)),
    "min": _remembered(np.nanmin),
    "max": _remembered(np.nanmax),
    "log": _log,
    "c": lambda *items: list(items),
    "ifelse": lambda test, yes, no: pd.Series(np.where(test, yes, no)),
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ceiling": np.ceil,
    **{
        name: getattr(np, name)
        for name in (
            "abs",
            "sqrt",
            "log1p",
            "expm1",
            "sin",
            "cos",
            "tan",
            "tanh",
            "floor",
            "round",
            "sign",
        )
    },
}
# These take their first argument as categories, whatever it looks like.
FACTOR_FUNCTIONS = {"C", "factor", "as_factor", "as_character", "relevel"}
CONSTANTS = {"TRUE": "True", "FALSE": "False", "T": "True", "F": "False", "pi": "np.pi"}
KNOWN = {*FUNCTIONS, *TRANSFORMS, "int", "float", "str", "bool", "range", "list", "len"} - {"lag"}

_COLUMN_FIRST = "Compute it as a column first."
# What to write instead of R's functions that are not offered.
ADVICE = {
    "ns": "For a natural spline write cr(x, df=4, constraints='center').",
    "interaction": "Write a:b.",
    "ordered": "For polynomial contrasts write C(x, contr.poly).",
    "as.ordered": "For polynomial contrasts write C(x, contr.poly).",
    "as.integer": "Write as.numeric(x), or floor(x).",
    "cbind": "A model has one response; poquim.fit_many takes several.",
    "offset": "An offset must be added as a term of its own: y ~ x + offset(z) + (1 | g).",
    "cut": _COLUMN_FIRST,
    "lag": _COLUMN_FIRST,
    **dict.fromkeys(
        ("is.na", "isna", "isnull", "notna", "fillna", "isnan", "nan_to_num"),
        "Rows with a missing value in any column of the formula are left out. " + _COLUMN_FIRST,
    ),
}
