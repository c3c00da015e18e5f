"""The one error and the one warning, and the phrasing that messages share."""

import difflib
import importlib
import os
import sys
import unicodedata
import warnings
from collections.abc import Iterable
from types import FrameType, ModuleType


class PoquimError(ValueError):
    """The input cannot be used. The message names the cause."""

    __module__ = "poquim"


class PoquimWarning(UserWarning):
    """A result stands, but needs care. The summary repeats these."""

    __module__ = "poquim"


def warn(message: str) -> None:
    """Warn, pointing at the user's line however deep the call is."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(os.path.dirname(__file__))
        or frame.f_globals.get("__name__") == "functools"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PoquimWarning, stacklevel=level)


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot steer a terminal."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") else c for c in text)


def listing(names: Iterable[object], most: int = 6) -> str:
    """Quote the first few names and count the others."""
    quoted = [f"'{name}'" for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def nearest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the closest valid name, or else lists them."""
    folded = {option.casefold(): option for option in valid}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    if close:
        return f"Did you mean '{folded[close[0]]}'?"
    return f"The choices are {listing(folded.values(), 12)}." if folded else ""


def choice(argument: str, value: object, options: Iterable[str]) -> str:
    """The option that `value` names, in any case."""
    options = list(options)
    if not isinstance(value, str) or value.lower() not in options:
        raise PoquimError(f"{argument} must be one of {listing(options)}, not {value!r}.")
    return value.lower()


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise PoquimError(
            f"{purpose} needs {module.split('.')[0]}, which comes with the '{extra}' extra: "
            f'pip install "poquim[{extra}]", or pip install ".[{extra}]" in a clone.'
        ) from None
