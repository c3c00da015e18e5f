"""The summary as HTML, for a notebook or a report. All text is escaped here and nowhere else."""

from collections.abc import Sequence
from html import escape

from poquim._common.phrases import printable
from poquim._report.findings import Findings
from poquim._report.tables import Grid, grids, header

_STYLE = """<style>
.poquim table { border-collapse: collapse; margin: .3em 0; font-variant-numeric: tabular-nums }
.poquim th, .poquim td { padding: .25em .7em; text-align: right; white-space: nowrap }
.poquim thead th { border-bottom: 1px solid #888; vertical-align: bottom; white-space: normal }
.poquim tbody th { text-align: left; font-weight: normal; white-space: normal }
.poquim h3 { margin: 1.3em 0 .2em; font-size: 1.05em }
.poquim p { margin: .3em 0 }
</style>"""


def element(tag: str, text: str, attributes: str = "") -> str:
    return f"<{tag}{attributes}>{escape(printable(text))}</{tag}>"


def summary_html(findings: Findings) -> str:
    parts = [element("p", line) for line in header(findings)]
    parts += [_grid(grid) for grid in grids(findings)]
    parts += _section("Tests", [str(test) for test in findings.tests])
    parts += _section("Notes", findings.notes)
    parts += _section("Cautions", findings.cautions)
    # These classes keep Jupyter's MathJax from reading dollar signs in names.
    return "\n".join(
        [_STYLE, '<div class="poquim tex2jax_ignore mathjax_ignore">', *parts, "</div>"]
    )


def _section(title: str, items: Sequence[str]) -> list[str]:
    bullets = [element("li", item) for item in items]
    return [element("h3", title), "<ul>", *bullets, "</ul>"] if items else []


def _grid(grid: Grid) -> str:
    headings = "".join(element("th", heading.replace("\n", " ")) for heading in grid.headings)
    rows = "".join(
        f"<tr>{element('th', name)}{''.join(element('td', cell) for cell in cells)}</tr>\n"
        for name, *cells in grid.rows
    )
    table = f"<table>\n<thead><tr>{headings}</tr></thead>\n<tbody>\n{rows}</tbody></table>"
    return "\n".join(
        [element("h3", grid.title), table, *(element("p", note) for note in grid.notes)]
    )
