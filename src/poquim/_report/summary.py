"""The summary as text, 80 columns wide."""

import textwrap
from collections.abc import Sequence
from itertools import zip_longest

from rich.cells import cell_len

from poquim._common.phrases import printable
from poquim._report.findings import Findings
from poquim._report.html import summary_html
from poquim._report.tables import WIDTH, Grid, grids, header


class Summary(str):
    """Text, which a notebook shows as HTML."""

    _html: str

    @staticmethod
    def of(findings: Findings) -> "Summary":
        blocks = ["\n".join(_wrapped(line) for line in header(findings))]
        blocks += [grid_text(grid) for grid in grids(findings)]
        blocks += _section("Tests", [str(test) for test in findings.tests])
        blocks += _section("Notes", findings.notes)
        blocks += _section("Cautions", findings.cautions)
        summary = Summary("\n\n".join(blocks))
        summary._html = summary_html(findings)
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _wrapped(line: str, bullet: str = "") -> str:
    return textwrap.fill(
        printable(line),
        WIDTH,
        initial_indent=bullet,
        subsequent_indent="  ",
        break_on_hyphens=False,
    )


def _section(title: str, items: Sequence[str]) -> list[str]:
    return ["\n".join([title, *(_wrapped(item, "- ") for item in items)])] if items else []


def grid_text(grid: Grid) -> str:
    """Names give way to numbers: a name too long for its column gets a line of its own."""
    widths = [
        max(len(line) for cell in column for line in cell.split("\n"))
        for column in zip(grid.headings, *grid.rows, strict=True)
    ]
    gap = 2 if sum(widths) + 2 * len(widths[1:]) <= WIDTH else 1
    room = max(WIDTH - sum(widths[1:]) - gap * len(widths[1:]), 1)
    names = [printable(row[0]) for row in grid.rows]
    fitting = [name for name in names if cell_len(name) <= room]
    first = max(map(cell_len, [grid.headings[0], *fitting]))

    def line(name: str, cells: Sequence[str]) -> str:
        numbers = (cell.rjust(gap + width) for cell, width in zip(cells, widths[1:], strict=True))
        return (name + " " * (first - cell_len(name)) + "".join(numbers)).rstrip()

    # Headings of several lines are aligned at the bottom.
    headings = zip_longest(*(heading.split("\n")[::-1] for heading in grid.headings), fillvalue="")
    out = [_wrapped(grid.title), *(line(name, cells) for name, *cells in list(headings)[::-1])]
    for name, (_, *cells) in zip(names, grid.rows, strict=True):
        out += [line(name, cells)] if cell_len(name) <= room else [_wrapped(name), line("", cells)]
    return "\n".join([*out, *map(_wrapped, grid.notes)])
