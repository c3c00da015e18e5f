"""The rows of a text file that holds a matrix, as numbers."""

import itertools
from contextlib import suppress

import numpy as np

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.memory import check_memory
from poquim._reading import numbers
from poquim._reading.grid import Cells, Options, Row

# The rows in which the title ends and the decimal mark shows.
PREVIEW = 20
FEWER_MEMBERS = "Keep only the members that have records, or whose effects you need."


def split_rows(
    path: str, source: Cells, options: Options, may_be_triangle: bool
) -> tuple[Row, str, list[str], list[Array]]:
    """The top row, the decimal mark, and each later row's first cell and its other entries.

    A title above the top row is passed over. Rows are converted as they come, to save memory.
    """
    rows = ((line, _without_blank_end(cells)) for line, cells in source.rows)
    if not (preview := list(itertools.islice(rows, PREVIEW))):
        raise PoquimError(f"'{path}' is empty.")
    widths = [sum(map(bool, cells)) for _, cells in preview]
    growth = int(may_be_triangle and widths == list(range(1, len(widths) + 1)))
    title = 0 if growth else next(i for i, n in enumerate(widths) if n >= max(widths) - 1)
    top, *body = preview[title:]
    check_memory(3 * 8 * max(widths) ** 2, f"The matrix in '{path}'", FEWER_MEMBERS)
    mark = numbers.evident_mark(cell for _, cells in body for cell in cells[1:50])
    mark, firsts, others = mark or options.decimal or ".", list[str](), list[Array]()
    for line, cells in itertools.chain(body, rows):
        if len(cells) != (expected := len(body[0][1]) + growth * len(others)):
            raise PoquimError(
                f"Line {line} of '{path}' has {len(cells)} cell(s), where the lines above call for "
                f"{expected}. Remove it if it is a note."
            )
        firsts.append(cells[0])
        others.append(entries_of(path, (line, cells), mark))
    return top, mark, firsts, others


def _without_blank_end(cells: list[str]) -> list[str]:
    while not cells[-1]:
        cells.pop()
    return cells


def entries_of(path: str, row: Row, mark: str) -> Array:
    """The numbers after a row's first cell, with NaN for a missing one."""
    line, (_, *cells) = row
    if mark == ".":
        with suppress(ValueError):  # This is many times faster, and nearly always serves.
            return np.array(cells, dtype=float)
    values = numbers.parse(cells, mark)
    for cell in itertools.compress(cells, np.isnan(values)):
        if cell not in numbers.MISSING:
            raise PoquimError(f"Line {line} of '{path}' has '{cell}' where a number should be.")
    return values
