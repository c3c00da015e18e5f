"""Run a command, and turn its end into an exit code and messages."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from cyclopts import CycloptsError

from poquim._cli.commands import app
from poquim._common.errors import PoquimError, PoquimWarning
from poquim._common.phrases import printable


def main(arguments: Sequence[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PoquimWarning)
            app(arguments, exit_on_error=False, print_error=False)
        sys.stdout.flush()
    except (PoquimError, CycloptsError) as error:
        _say("error", str(error))
        sys.exit(2)
    except MemoryError:
        _say("error", "Out of memory. Try fewer crossed levels, fixed effects or rows.")
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:
        # The reader, such as `head`, has gone; keep Python's last flush quiet too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    for message in dict.fromkeys(str(each.message) for each in caught):
        _say("warning", message)


def _say(kind: str, message: str) -> None:
    print(f"poquim: {kind}: {printable(message.strip())}", file=sys.stderr)
