"""Findings as tables of plain strings, which text and HTML then lay out alike."""

import math
from dataclasses import dataclass

from poquim._inference.interval import Interval
from poquim._report.findings import Findings

_KINDS = {"robust": "robust", "poquim": "POQUIM", "gaussian": "normal-theory"}


@dataclass(frozen=True)
class Grid:
    """The first column is a name, and the others are numbers."""

    title: str
    headings: list[str]
    rows: list[list[str]]
    notes: list[str]


def number(value: float, digits: int = 4) -> str:
    if math.isnan(value):
        return "NaN"
    if math.isinf(value) or value == 0:
        return f"{value + 0.0:g}"
    if not 1e-3 <= abs(value) < 999_999.5:
        mantissa, exponent = f"{value:.2e}".split("e")
        return f"{mantissa}e{int(exponent)}"
    places = digits - 1 - math.floor(math.log10(abs(float(f"{value:.{digits}g}"))))
    return f"{value:.{min(max(places, 0), 5)}f}"


def _optional(value: float, pattern: str) -> str:
    return "" if math.isnan(value) else format(value, pattern)


def _limits(interval: Interval) -> list[str]:
    ends = {"lower": interval.lower, "upper": interval.upper}
    return [number(end) + "*" * (name in interval.edges) for name, end in ends.items()]


def _edge_note(intervals: list[Interval]) -> list[str]:
    marked = any(interval.edges for interval in intervals)
    return ["* This limit is the boundary of the possible values."] * marked


def header(findings: Findings) -> list[str]:
    return [
        f"Linear mixed model by {findings.method.upper()}: {findings.formula}",
        f"{findings.nobs:,} rows, log-likelihood {findings.loglik:.2f}, AIC {findings.aic:.1f}, "
        f"BIC {findings.bic:.1f}",
    ]


def grids(findings: Findings) -> list[Grid]:
    percent = f"{100 * findings.level:g}%"
    how = f"{percent} {_KINDS[findings.cov]} intervals"
    out = [_components(findings, how)]
    if findings.quantities:
        rows = [
            [n, number(i.estimate), number(i.se), *_limits(i)]
            for n, i in findings.quantities.items()
        ]
        notes = _edge_note(list(findings.quantities.values()))
        out.append(
            Grid(f"Quantities, with {how}", ["", "estimate", "SE", "lower", "upper"], rows, notes)
        )
    if findings.coefficients:
        rows = [
            [
                name,
                *(number(row[key]) for key in ("estimate", "se", "lower", "upper")),
                f"{row['df']:.1f}",
                f"{row['statistic']:.2f}",
                "<0.0001" if row["p_value"] < 1e-4 else f"{row['p_value']:.4f}",
            ]
            for name, row in findings.coefficients.items()
        ]
        title = f"Fixed effects, with {percent} intervals on Satterthwaite's df"
        out.append(Grid(title, ["", "estimate", "SE", "lower", "upper", "df", "t", "p"], rows, []))
    return out


def _components(findings: Findings, how: str) -> Grid:
    rows = list(findings.components.values())
    intervals = [row.interval for row in rows]
    columns = {
        "": list(findings.components),
        "estimate": [number(each.estimate) for each in intervals],
        "share": [_optional(row.share, ".1%") for row in rows],
    }
    if findings.cov != "gaussian":
        columns[f"{_KINDS[findings.cov]}\nSE"] = [number(each.se) for each in intervals]
    columns["normal\nSE"] = [number(row.normal_se) for row in rows]
    title = "Variance components"
    if not all(math.isnan(each.lower) for each in intervals):
        title += f", with {how}"
        columns["lower"], columns["upper"] = map(list, zip(*map(_limits, intervals), strict=True))
    columns["levels"] = [str(row.levels) for row in rows]
    columns["excess\nkurt."] = [
        _optional(row.kurtosis, ".1f") if not abs(row.kurtosis) >= 1e4 else number(row.kurtosis)
        for row in rows
    ]
    columns = {heading: cells for heading, cells in columns.items() if any(cells)}
    notes = [
        f"{name} = {value:.3f}"
        for name, value in findings.correlations.items()
        if not math.isnan(value)
    ]
    cells = [list(row) for row in zip(*columns.values(), strict=True)]
    return Grid(title, list(columns), cells, notes + _edge_note(intervals))
