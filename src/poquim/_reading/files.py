"""Open a file, tell its format from its first bytes, and read it."""

import gzip
import sys
import zlib
from collections.abc import Collection
from dataclasses import fields
from pathlib import Path

from poquim._common.errors import PoquimError
from poquim._common.memory import check_memory
from poquim._reading.grid import Cells, Options, to_table
from poquim._reading.sheets import read_sheet
from poquim._reading.table import Table
from poquim._reading.text import SMALLER_FILE, read_text
from poquim._reading.typed import read_feather, read_labelled, read_parquet

_SAS = bytes.fromhex("000000000000000000000000c2ea8160")
_SIGNATURES = {
    b"PK\x03\x04": "spreadsheet",
    b"\xd0\xcf\x11\xe0": "spreadsheet",
    b"PAR1\x15": "parquet",
    b"ARROW1\0\0": "feather",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    _SAS: "sas7bdat",
    b"HEADER RECORD*******LIB": "xport",
}
_SUFFIXES = {".xlsx": "spreadsheet", ".parquet": "parquet", ".dta": "dta", ".sav": "sav"}
_SUFFIXES |= {".sas7bdat": "sas7bdat", ".xpt": "xport"}
_TITLES = {"dta": "Stata", "sav": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}
_TITLES |= {"parquet": "Parquet", "feather": "Feather"}
# The options that mean nothing for a format, and are refused for it.
_IDLE = {"text": {"sheet"}, "spreadsheet": {"separator", "encoding"}}
_IDLE |= {kind: {"separator", "header", "sheet"} for kind in _TITLES}
_IDLE |= {kind: _IDLE[kind] | {"encoding"} for kind in ("parquet", "feather")}


def read_bytes(path: str) -> bytes:
    """The content of `path`, or of standard input for "-", unzipped."""
    try:
        size = 0 if path == "-" else Path(path).stat().st_size
        check_memory(size, f"Reading '{path}'", SMALLER_FILE)
        content = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except PoquimError:
        raise
    except (OSError, EOFError, ValueError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise PoquimError(f"Cannot read '{path}': {reason}.") from None


def _format_of(path: str, content: bytes) -> str:
    kind = next((kind for start, kind in _SIGNATURES.items() if content.startswith(start)), None)
    return kind or _SUFFIXES.get(Path(path.removesuffix(".gz")).suffix.lower(), "text")


def read_file(
    path: str, wanted: Collection[str], options: Options, every_column: bool = False
) -> Table:
    """The file's table, in which only the `wanted` columns need be available, or `every_column`."""
    source = open_file(path, wanted, options)
    return source if isinstance(source, Table) else to_table(source, wanted, options, every_column)


def open_file(path: str, wanted: Collection[str], options: Options) -> Table | Cells:
    """A table if the file's columns have types, and otherwise its rows of text."""
    content = read_bytes(path)
    kind = _format_of(path, content)
    title = _TITLES.get(kind, kind)
    if not options.hints:
        _check_options(options, kind, title, path)
    if kind == "text":
        return read_text(content, wanted, options)
    try:
        if kind == "spreadsheet":
            return read_sheet(content, wanted, options)
        if kind == "parquet":
            return read_parquet(content, options)
        if kind == "feather":
            return read_feather(content, options)
        return read_labelled(content, kind, title, options)
    except (PoquimError, MemoryError):
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise PoquimError(f"Cannot read '{path}' as a {title} file: {error}") from None


def _check_options(options: Options, kind: str, title: str, path: str) -> None:
    for name in (each.name for each in fields(options)):
        if name in _IDLE[kind] and getattr(options, name) is not None:
            raise PoquimError(
                f"--{name} does not apply to the {title} file '{path}'. Leave it out."
            )
    if options.decimal not in (None, ".", ","):
        raise PoquimError(f"The decimal mark must be '.' or ',', not {options.decimal!r}.")
    try:
        b"text".decode(options.encoding or "utf-8", "ignore")
    except (LookupError, ValueError):
        raise PoquimError(f"'{options.encoding}' is not an encoding that Python knows.") from None
