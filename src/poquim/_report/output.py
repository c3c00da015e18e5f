"""Write a result to a file, without ever leaving a part of one or destroying an input."""

import contextlib
import os
import secrets
import sys
from collections.abc import Iterable
from pathlib import Path

from poquim._common.errors import PoquimError


def check_target(path: Path, what: str, inputs: Iterable[str]) -> None:
    """Refuse, before any work, a path that cannot or should not be written."""
    for file in inputs:
        with contextlib.suppress(OSError):
            source = os.fstat(sys.stdin.fileno()) if file == "-" else os.stat(file)
            if os.path.samestat(source, path.stat()):
                raise PoquimError(
                    f"The {what} would overwrite the input '{path}'. Choose another name."
                )
    taken = os.path.exists(path) and not os.path.isfile(path)
    if taken or not os.path.isdir(path.resolve().parent):
        raise PoquimError(f"Cannot write '{path}': it must be a file in a folder that exists.")


def write_whole(path: Path, text: str) -> None:
    """Write beside the target and then rename, so that a failure leaves what was there."""
    path = path.resolve()
    draft = path.with_name(f".poquim-{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            try:
                file.write(text)
                file.close()
                os.replace(draft, path)
            finally:
                draft.unlink(missing_ok=True)
    except OSError as error:
        raise PoquimError(f"Cannot write '{path}': {error.strerror}.") from None
