"""The one error and the one warning, and the way that a caution reaches its reader."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class PoquimError(ValueError):
    """The error for input that cannot be used. Its message names the cause.

    Examples
    --------
    >>> import poquim
    >>> data = poquim.datasets.load("sleepstudy")
    >>> try:
    ...     poquim.fit("Reaction ~ days + (1 | Subject)", data)
    ... except poquim.PoquimError as error:
    ...     print(error)
    The data have no column 'days'. Did you mean 'Days'?
    """

    __module__ = "poquim"


class PoquimWarning(UserWarning):
    """The warning for a result that stands, but needs care. The summary repeats these.

    Examples
    --------
    To read them in the summary alone:

    >>> import warnings, poquim
    >>> warnings.simplefilter("ignore", poquim.PoquimWarning)
    """

    __module__ = "poquim"


def warn(message: str) -> None:
    """Warn, pointing at the user's line however deep the call is."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") == "functools"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PoquimWarning, stacklevel=level)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Gather this thread's cautions in a list. Warning filters would be shared by all threads."""
    said: list[str] = []
    token = _collected.set(said)
    try:
        yield said
    finally:
        _collected.reset(token)
