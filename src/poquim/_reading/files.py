"""Open a file, tell its format from its first bytes, and read it."""

import gzip
import io
import sys
import zlib
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path

from poquim._errors import PoquimError, listing, nearest, require
from poquim._reading.frames import as_table
from poquim._reading.grid import Options, Row, filled, names_found, to_table
from poquim._reading.table import Table
from poquim._reading.text import read_text

_SAS = bytes.fromhex("000000000000000000000000c2ea8160")
_SIGNATURES = {
    b"PK\x03\x04": "spreadsheet",
    b"\xd0\xcf\x11\xe0": "spreadsheet",
    b"PAR1\x15": "parquet",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    _SAS: "sas7bdat",
    b"HEADER RECORD*******LIB": "xport",
}
_SUFFIXES = {".xlsx": "spreadsheet", ".parquet": "parquet", ".dta": "dta", ".sav": "sav"}
_SUFFIXES |= {".sas7bdat": "sas7bdat", ".xpt": "xport"}
_TITLES = {"dta": "Stata", "sav": "SPSS", "sas7bdat": "SAS", "xport": "SAS", "parquet": "Parquet"}


def read_file(path: str, wanted: Collection[str], options: Options) -> Table:
    """Read `path`, or standard input for "-". Only the `wanted` columns need be available."""
    if options.decimal not in (None, ".", ","):
        raise PoquimError(f"The decimal mark must be '.' or ',', not {options.decimal!r}.")
    try:
        content = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise PoquimError(f"Cannot read '{path}': {reason}.") from None
    kind = next((kind for start, kind in _SIGNATURES.items() if content.startswith(start)), None)
    kind = kind or _SUFFIXES.get(Path(path.removesuffix(".gz")).suffix.lower())
    if kind is None:
        return read_text(content, wanted, options)
    title = _TITLES.get(kind, kind)
    try:
        if kind == "spreadsheet":
            return _read_sheet(content, wanted, options)
        if kind == "parquet":
            parquet = require("pyarrow.parquet", "files", "Reading Parquet")
            return as_table(parquet.ParquetFile(io.BytesIO(content)).read(use_threads=False))
        return _read_labelled(content, kind, options)
    except PoquimError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise PoquimError(f"Cannot read '{path}' as a {title} file: {error}") from None


def _read_labelled(content: bytes, kind: str, options: Options) -> Table:
    library = require("pyreadstat", "files", f"Reading {_TITLES[kind]} files")
    frame, about = getattr(library, f"read_{kind}")(io.BytesIO(content), encoding=options.encoding)
    # Labels on every value make a factor; labels on a few only annotate a number.
    labels = {
        name: named
        for name, named in about.variable_value_labels.items()
        if frame[name].dropna().isin(list(named)).all() and len(set(named.values())) == len(named)
    }
    return replace(as_table(frame), value_labels=labels)


def _read_sheet(content: bytes, wanted: Collection[str], options: Options) -> Table:
    library = require("python_calamine", "files", "Reading spreadsheets")
    book = library.CalamineWorkbook.from_filelike(io.BytesIO(content))
    if options.sheet is not None and options.sheet not in book.sheet_names:
        raise PoquimError(
            f"There is no sheet '{options.sheet}'. {nearest(options.sheet, book.sheet_names)}"
        )

    def rows(name: str) -> Iterator[Row]:
        grid = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        return filled((line, [_cell_text(c) for c in cells]) for line, cells in enumerate(grid, 1))

    sheets = {name: list(rows(name)) for name in book.sheet_names if options.sheet in (None, name)}
    found = {name: names_found(sheet[:60], wanted) for name, sheet in sheets.items()}
    best = [name for name in sheets if found[name] == max(found.values())]
    if len(best) > 1 and found[best[0]]:
        raise PoquimError(
            f"The sheets {listing(best)} all have these columns. Choose with --sheet."
        )
    return to_table(iter(sheets[best[0]]), wanted, options, ".")


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    return str(cell)
