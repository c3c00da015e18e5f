"""Checks of the arguments that users pass."""

import numbers
import reprlib
from collections.abc import Iterable, Mapping

from poquim._common.errors import PoquimError
from poquim._common.phrases import listing


def choice(argument: str, value: object, options: Iterable[str]) -> str:
    """The option that `value` names, in any case."""
    options = list(options)
    if not isinstance(value, str) or value.lower() not in options:
        raise PoquimError(
            f"{argument} must be one of {listing(options, 9)}, not {reprlib.repr(value)}."
        )
    return value.lower()


def flag(argument: str, value: object) -> bool:
    """True or False, or 1 or 0. A word or a list is refused, since Python would call it true."""
    is_numpy_bool = type(value).__module__ == "numpy" and type(value).__name__.startswith("bool")
    if not (is_numpy_bool or (isinstance(value, numbers.Integral) and value in (0, 1))):
        raise PoquimError(f"{argument} must be True or False, not {reprlib.repr(value)}.")
    return bool(value)


def check_level(level: object) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise PoquimError(f"level must lie between 0 and 1, as in 0.95, not {reprlib.repr(level)}.")
    return float(level)


def texts(argument: str, value: object) -> list[str]:
    """One text or several, as a list."""
    several = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
    items = list(value) if several and isinstance(value, Iterable) else [value]
    for item in items:
        if not isinstance(item, str):
            raise PoquimError(
                f"{argument} must be text, or a list of texts, not {type(item).__name__}."
            )
    return [str(item) for item in items]
