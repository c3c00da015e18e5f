"""The summary as text, 80 columns wide."""

import io
import textwrap
from collections.abc import Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text

from poquim._common.phrases import printable
from poquim._report.findings import Findings
from poquim._report.html import summary_html
from poquim._report.tables import Grid, grids, header

WIDTH = 80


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
    table = Table(box=None, padding=(0, 0, 0, gap), pad_edge=False)
    for i, heading in enumerate(grid.headings):
        table.add_column(Text(heading), justify="right" if i else "left", no_wrap=True)
    names = [Text(printable(row[0])) for row in grid.rows]
    for name, row in zip(names, grid.rows, strict=True):
        table.add_row(name if name.cell_len <= room else Text(""), *map(Text, row[1:]))
    file = io.StringIO()
    Console(file=file, width=2 * WIDTH, color_system=None, force_jupyter=False).print(table)
    lines = [line.rstrip() for line in file.getvalue().splitlines()]
    out = [_wrapped(grid.title), *lines[: -len(names)]]
    for name, line in zip(names, lines[-len(names) :], strict=True):
        out += [line] if name.cell_len <= room else [_wrapped(name.plain), line]
    return "\n".join([*out, *map(_wrapped, grid.notes)])
