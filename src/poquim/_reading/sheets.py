"""A sheet of a workbook."""

import datetime
import io
import itertools
from collections.abc import Collection
from typing import Any

from poquim._common.errors import PoquimError
from poquim._common.optional import require
from poquim._common.phrases import listing, nearest
from poquim._reading.grid import Cells, Options, Row, filled, names_found


def read_sheet(content: bytes, wanted: Collection[str], options: Options) -> Cells:
    """The cells of the sheet that the options name, or else of the one with the `wanted` names."""
    library = require("python_calamine", "files", "Reading spreadsheets")
    book = library.CalamineWorkbook.from_filelike(io.BytesIO(content))
    named = None if options.hints else options.sheet
    if named is not None and named not in book.sheet_names:
        raise PoquimError(f"There is no sheet '{named}'. {nearest(named, book.sheet_names)}")
    names = [name for name in book.sheet_names if named in (None, name)]
    sheets = {name: _rows(book.get_sheet_by_name(name), options.decimal) for name in names}
    found = {name: names_found(sheet[:60], wanted) for name, sheet in sheets.items()}
    best = [name for name in sheets if found[name] == max(found.values())]
    best = [options.sheet] if options.sheet in best and options.sheet else best
    if len(best) > 1 and found[best[0]]:
        raise PoquimError(
            f"The sheets {listing(best)} all have these columns. Choose with --sheet."
        )
    return Cells(iter(sheets[best[0]]), ".")


def _rows(sheet: Any, decimal: str | None) -> list[Row]:
    grid = [
        [_text(cell, decimal) for cell in row] for row in sheet.to_python(skip_empty_area=False)
    ]
    merged = sheet.merged_cell_ranges or ()
    # A cell merged across columns is a title or a note, which belongs to no one column.
    for (top, left), (bottom, right) in merged:
        rows = range(top + 1, min(bottom + 1, len(grid)))
        for row, column in itertools.product(rows, [left] * (left == right < len(grid[0]))):
            grid[row][column] = grid[top][left]
    return list(filled(enumerate(grid, 1)))


def _text(cell: object, decimal: str | None) -> str:
    """A number is written with the mark that the user named for numbers typed as text."""
    if isinstance(cell, float) and abs(cell) >= 2**53:
        # Written out in full, a long id would hide that it has been rounded.
        return f"{cell:.16e}".replace(".", decimal or ".")
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell).replace(".", decimal or ".")
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return str(cell)
