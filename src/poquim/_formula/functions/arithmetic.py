"""Functions of numbers, row by row."""

from collections.abc import Callable
from functools import reduce

import numpy as np
from scipy import special

from poquim._common.arrays import Array
from poquim._formula.call import FALSE, FUNCTIONS, Call, Function, offers
from poquim._formula.values import DATE, LOGICAL, NUMBER, Unfit, Value, check_lengths, combined

# A range such as 1:3 lists levels or knots, so a longer one is a slip.
LONGEST_RANGE = 10_000


def _elementwise(function: Callable[..., Array], *operands: Value) -> Value:
    check_lengths(*operands)
    result = function(*(operand.numbers() for operand in operands))
    if result.dtype != bool:
        return combined(result.astype(float, copy=False), NUMBER, *operands)
    missing = reduce(np.logical_or, (np.isnan(operand.data) for operand in operands))
    return combined(np.where(missing, np.nan, result), LOGICAL, *operands)


def _of_one(function: Callable[[Array], Array]) -> Function:
    return Function(lambda _, x: _elementwise(function, x), "number")


def _of_two(function: Callable[[Array, Array], Array]) -> Function:
    return Function(lambda _, x, y: _elementwise(function, x, y), "number")


def numpy_function(name: str) -> Function | None:
    """Any of NumPy's row-by-row functions of floats, spelled as np.log is."""
    function = getattr(np, name[3:], None) if name.startswith("np.") else None
    if not isinstance(function, np.ufunc) or function.nout > 1 or function.signature:
        return None
    if not any(types.startswith("d" * function.nin + "->") for types in function.types):
        return None
    return _of_one(function) if function.nin == 1 else _of_two(function)


_NUMPY_NAMES = (
    "abs sqrt exp expm1 exp2 log1p log2 log10 sin cos tan sinh cosh tanh floor trunc sign"
)
_OF_ONE: dict[str, Callable[[Array], Array]] = {
    **{name: getattr(np, name) for name in _NUMPY_NAMES.split()},
    **{f"a{f}": getattr(np, f"arc{f}") for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "u-": np.negative,
    "u+": np.positive,
    ".abs": np.abs,
    "ceiling": np.ceil,
    "exp10": lambda x: 10.0**x,
    "qlogis": special.logit,
    "plogis": special.expit,
    "qnorm": special.ndtri,
    "pnorm": special.ndtr,
    "lgamma": special.gammaln,
}
_OF_TWO: dict[str, Callable[[Array, Array], Array]] = {
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    ".pow": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
    "atan2": np.arctan2,
}
FUNCTIONS.update({name: _of_one(function) for name, function in _OF_ONE.items()})
FUNCTIONS.update({name: _of_two(function) for name, function in _OF_TWO.items()})


def _days(value: Value) -> Value:
    return Value(NUMBER, value.data, per_row=value.per_row) if value.kind == DATE else value


@offers("+")
def _plus(_: Call, x: Value, y: Value) -> Value:
    if (x.kind == DATE) == (y.kind == DATE):
        return _elementwise(np.add, x, y)
    return combined(_elementwise(np.add, _days(x), _days(y)).data, DATE, x, y)


@offers("-")
def _minus(_: Call, x: Value, y: Value) -> Value:
    if x.kind != DATE:
        return _elementwise(np.subtract, x, y)
    gap = _elementwise(np.subtract, _days(x), _days(y))
    return gap if y.kind == DATE else combined(gap.data, DATE, x, y)


@offers("log")
def _log(_: Call, x: Value, base: Value | None = None) -> Value:
    if base is None:
        return _elementwise(np.log, x)
    return _elementwise(lambda a, b: np.log(a) / np.log(b), x, base)


@offers("round", "np.round", "np.around", ".round")
def _round(_: Call, x: Value, digits: Value = FALSE, *, decimals: Value | None = None) -> Value:
    places = (decimals or digits).whole("digits", -15, 15)
    if places <= 0:
        return _elementwise(lambda values: np.asarray(np.round(values, places)), x)

    def nearest(values: Array) -> Array:
        # R takes the nearer of the two candidates as stored, and the even one only on a true tie.
        scale = 10.0**places
        low, high = np.floor(values * scale), np.ceil(values * scale)
        below, above = values - low / scale, high / scale - values
        return np.where((below < above) | ((below == above) & (low % 2 == 0)), low, high) / scale

    return _elementwise(nearest, x)


def _extreme(plain: np.ufunc, skipping: np.ufunc) -> Function:
    def run(_: Call, first: Value, *others: Value, na_rm: Value = FALSE) -> Value:
        function = skipping if na_rm.flag("na.rm") else plain
        return _elementwise(lambda *values: reduce(function, values), first, *others)

    return Function(run, "number")


FUNCTIONS.update(pmin=_extreme(np.minimum, np.fmin), pmax=_extreme(np.maximum, np.fmax))


@offers("np.clip", ".clip")
def _clip(
    _: Call,
    x: Value,
    lower: Value | None = None,
    upper: Value | None = None,
    *,
    a_min: Value | None = None,
    a_max: Value | None = None,
) -> Value:
    for bound, function in ((lower or a_min, np.maximum), (upper or a_max, np.minimum)):
        if bound is not None and bound.kind != "null":
            x = _elementwise(function, x, bound)
    return x


@offers("np.digitize", "findInterval")
def _find_interval(_: Call, x: Value, vec: Value) -> Value:
    if (np.diff(bounds := vec.constants("vec")) < 0).any():
        raise Unfit("the bounds must be in rising order.")
    return _elementwise(lambda v: np.where(np.isnan(v), np.nan, np.digitize(v, bounds)), x)


def _steps(start: float, stop: float, step: float) -> Value:
    if not (step and 0 <= (stop - start) / step <= LONGEST_RANGE):
        raise Unfit(f"a range must have from 1 to {LONGEST_RANGE:,} values.")
    return Value.number(start + step * np.arange(int((stop - start) / step + 1e-10) + 1))


@offers(":", "seq")
def _sequence(_: Call, start: Value, to: Value, by: Value | None = None) -> Value:
    if start.per_row or to.per_row:
        raise Unfit("inside a call, a:b is a range of numbers. For a product write a * b.")
    first, last = start.scalar("from"), to.scalar("to")
    return _steps(first, last, by.scalar("by") if by else 1.0 if last >= first else -1.0)


@offers("range", "np.arange")
def _range(_: Call, start: Value, stop: Value | None = None, step: Value | None = None) -> Value:
    if start.per_row:
        raise Unfit("for the range of a column, write c(min(x), max(x)).")
    first, last = (
        (start.scalar("start"), stop.scalar("stop")) if stop else (0, start.scalar("stop"))
    )
    size = step.scalar("step") if step else 1.0
    return _steps(first, last - 1e-6 * size, size)
