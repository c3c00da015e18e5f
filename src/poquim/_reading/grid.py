"""From rows of text cells, as a text file or a sheet holds them, to a table."""

import itertools
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from poquim._common.errors import PoquimError
from poquim._common.phrases import composed
from poquim._reading import numbers
from poquim._reading.table import Table

# A line number and that line's cells.
Row = tuple[int, list[str]]
PREVIEW = 500
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}


@dataclass(frozen=True)
class Options:
    """The user's overrides. `header` is a line number, from 1.

    They describe the data file. For the files that go with it they are `hints`, which serve where a
    file does not show that it was written otherwise.
    """

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    missing: Sequence[str] | None = None
    sheet: str | None = None
    hints: bool = False


@dataclass(frozen=True)
class Cells:
    """The `rows` of a text file or a sheet, with the `notes` that reading them gave.

    `default_decimal` is the decimal mark that the format suggests, if it suggests one.
    """

    rows: Iterator[Row]
    default_decimal: str | None
    notes: tuple[str, ...] = ()


def filled(rows: Iterator[Row]) -> Iterator[Row]:
    """Trim the cells, and leave out rows that are then empty."""
    for line, cells in rows:
        trimmed = [cell.strip() for cell in cells]
        if any(trimmed):
            yield line, trimmed


def names_found(preview: Sequence[Row], wanted: Collection[str]) -> int:
    return max((len(set(map(composed, cells)) & set(wanted)) for _, cells in preview), default=0)


def _header_position(preview: list[Row], wanted: Collection[str], line: int | None) -> int:
    """The header's place in the preview: that of this `line`, or of the most `wanted` names."""
    if line is not None:
        for position, (number, _) in enumerate(preview):
            if number == line:
                return position
        raise PoquimError(f"Line {line} is empty or past the first rows, so it is not the header.")
    usual = Counter(sum(map(bool, cells)) for _, cells in preview).most_common(1)[0][0]

    def merit(position: int) -> tuple[int, bool, int]:
        cells = preview[position][1]
        found = names_found([preview[position]], wanted)
        # A title may use the columns' names too, but the header comes after it.
        return (
            found,
            sum(map(bool, cells)) >= max(usual - 1, 2),
            position if found > 1 else -position,
        )

    return max(range(min(len(preview), 60)), key=merit)


def to_table(
    source: Cells, wanted: Collection[str], options: Options, every_column: bool = False
) -> Table:
    """The table of the `wanted` columns, or of `every_column`. Those names help find the header."""
    rows, default_decimal = source.rows, source.default_decimal
    preview = list(itertools.islice(rows, PREVIEW))
    if not preview:
        raise PoquimError("The file is empty.")
    position = _header_position(preview, wanted, options.header)
    header_line, names = preview[position][0], list(map(composed, preview[position][1]))
    body = preview[position + 1 :]
    if not body:
        raise PoquimError(f"There are no rows of data below the header in line {header_line}.")
    if position and len(preview[position - 1][1]) == len(names) and options.header is None:
        above = preview[position - 1][1]
        if sum(np.isfinite(numbers.parse(above, "."))) > max(1, len(above) / 2):
            raise PoquimError(
                f"Line {header_line} looks like the header, but there are data above it. Remove "
                "it, or name the header's line with --header."
            )
    # R writes row names with no heading over them; they are distinct and fill the last column too.
    if all(len(cells) == len(names) + 1 for _, cells in body) and any(c[-1] for _, c in body):
        if len({cells[0] for _, cells in body}) < len(body):
            raise _ragged(body[0], header_line, len(names))
        names = ["", *names]
    while not names[-1]:
        names = names[:-1]
    width = len(names)
    places = [i for i, name in enumerate(names) if name in wanted or every_column]
    lines, kept = [], []
    usual = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    for line, cells in itertools.chain(body, rows):
        if len(cells) < width or (len(cells) != usual and any(cells[width:])):
            raise _ragged((line, cells), header_line, width)
        if len(cells) > len(preview[position][1]) + (names[0] == "") and any(cells[width:]):
            raise _ragged((line, cells), header_line, width)
        lines.append(line)
        kept.append([cells[i] for i in places])
    for word in {cell.lower().rstrip(":") for cell in cells} & _SUMMARIES:
        if not any(word in map(str.lower, other) for number, other in body if number != line):
            raise PoquimError(f"Line {line} looks like a row of totals ('{word}'). Remove it.")
    missing = numbers.MISSING if options.missing is None else ("", *options.missing)
    evident = numbers.evident_mark(cell for _, cells in body for cell in cells)
    named = evident if options.hints and options.decimal and evident else options.decimal
    mark, columns = named or evident or default_decimal or ",", {}
    for column, i in enumerate(places):
        text = pd.Categorical([row[column] for row in kept])
        absent = numbers.missing_cells(text.categories.tolist(), missing, mark)
        columns[names[i]] = pd.Series(text.remove_categories(absent))
    return Table(
        [name for name in names if name],
        columns.__getitem__,
        pd.RangeIndex(len(lines)),
        typed=False,
        lines=np.array(lines),
        decimal=named,
        likely_decimal=evident or (default_decimal if not _has_comma(columns) else None),
        notes=source.notes,
    )


def _has_comma(columns: dict[str, pd.Series]) -> bool:
    """Whether some number has a comma in it, which could be either mark."""
    cells = [c for column in columns.values() for c in column.cat.categories if "," in c]
    return bool(np.isfinite(numbers.parse(cells, ",")).any())


def _ragged(row: Row, header_line: int, width: int) -> PoquimError:
    line, cells = row
    return PoquimError(
        f"Line {line} has {len(cells)} cell(s), but the header in line {header_line} has {width}: "
        f"{' | '.join(cells)[:80]!r}. Remove it if it is a note, quote cells that hold the "
        "separator, or set --separator or --header."
    )
