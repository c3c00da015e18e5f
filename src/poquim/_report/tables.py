"""Findings as tables of plain strings, which text and HTML then lay out alike."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from poquim._common.arrays import slices
from poquim._common.phrases import printable
from poquim._inference.summaries.exactness import Exactness
from poquim._report.findings import CovarianceMatrix, Findings, Interval

# The columns of text that a summary may fill.
WIDTH = 80
_HEADINGS = {"se": "SE", "statistic": "F", "df_denominator": "den. df", "p_value": "p"}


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
    method, size = findings.method, f"{findings.nobs:,} rows"
    if findings.traits:
        size = f"{findings.nobs:,} values in {findings.records:,} records"
    return [
        f"{findings.model_name.capitalize()} by {method.name.upper()}: {findings.title}",
        *[f"With {method.detail}"] * bool(method.detail),
        f"{size}, log-likelihood {findings.loglik:.2f}, AIC {findings.aic:.1f}, "
        f"BIC {findings.bic:.1f}",
        *([_exactness(findings.exactness)] if findings.exactness else []),
        *_cochran(findings) * (not findings.components),
    ]


def _exactness(found: Exactness) -> str:
    """The line that says that a fit is iterative, and how exact. Its errors are rounded up."""
    estimates, loglik = (
        max(math.ceil(100 * error), 1) / 100 for error in (found.estimate_error, found.loglik_error)
    )
    return f"Solved iteratively: estimates exact to {estimates:g} SE, log-likelihood to ±{loglik:g}"


def grids(findings: Findings) -> list[Grid]:
    """The summary's tables in the order printed. One with no rows is left out."""
    kind = findings.estimator.label
    how = f"{100 * findings.level:g}% {kind} intervals"
    out = [_components(findings, how)] if findings.components else []
    out += [grid for matrix in findings.matrices for grid in _matrix(matrix)]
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
        out.append(_coefficients(findings, how))
    if findings.ratios:
        rows = [[name, *map(number, row.values())] for name, row in findings.ratios.items()]
        title = f"{str(findings.method.ratio_name).capitalize()}s, with {how}"
        out.append(Grid(title, ["", "estimate", "lower", "upper"], rows, []))
    if findings.anova is not None and len(findings.anova):
        out.append(_table(f"Type III F tests ({kind})", findings.anova.reset_index()))
    of_means, of_predictions = (
        how if scale is None else f"{how}, {scale}"
        for scale in (findings.mean_scale, findings.prediction_scale)
    )
    for name, means in findings.means.items():
        what = "Marginal means of" if findings.trend is None else f"Slopes in {findings.trend} by"
        out.append(_table(f"{what} {name}, with {of_means}", means))
        if name in findings.pairs:
            out.append(_pairs(name, findings.pairs[name]))
    if findings.predictions is not None and len(findings.predictions):
        out.append(_table(f"Predictions, with {of_predictions}", findings.predictions))
    return out


def p_text(value: float) -> str:
    return "<0.0001" if value < 1e-4 else _fixed(value, 4)


def _fixed(value: float, places: int) -> str:
    return number(value) if not abs(value) < 1e6 else f"{value:.{places}f}"


def _degrees(value: float) -> str:
    return ">1e6" if 1e6 <= value < math.inf else _fixed(value, 1)


def _pairs(name: str, table: pd.DataFrame) -> Grid:
    """The table of a factor's differences or ratios, with each pair in one column."""
    contrast = table["contrast"].iloc[0] if table.columns[-1] == "contrast" else "difference"
    sign = "-" if contrast == "difference" else "/"
    pairs = [f"{a} {sign} {b}" for a, b in zip(table["a"], table["b"], strict=True)]
    rest = table.loc[:, :"p_value"].iloc[:, 2:]
    title = f"{contrast.capitalize()}s of {name}, with Tukey's adjustment"
    return _table(title, pd.concat([pd.Series(pairs, name="pair"), rest], axis=1))


def _table(title: str, table: pd.DataFrame) -> Grid:
    """The columns before the first result are labels, and become one."""
    first = next(i for i, name in enumerate(table) if name in ("estimate", "statistic"))
    labels = [list(map(str, row)) for row in table.iloc[:, :first].to_numpy(object)]
    names = list(map(str, table.columns[:first]))
    formats = {"p_value": p_text, "df": lambda v: _degrees(v).removesuffix(".0")}
    formats["df_denominator"] = formats["df"]
    columns = [list(map(formats.get(name, number), table[name])) for name in table.columns[first:]]
    rows = [[", ".join(label), *cells] for label, *cells in zip(labels, *columns, strict=True)]
    headings = [_HEADINGS.get(name, name) for name in table.columns[first:]]
    return Grid(title, [printable(", ".join(names))[:30], *headings], rows, [])


def _coefficients(findings: Findings, how: str) -> Grid:
    """The table of fixed effects. `how` names the intervals, if they are not Satterthwaite's."""
    estimator, errors = findings.estimator, {"se": "SE"}
    tests = ["df", "t"]
    if estimator.has_clusters:
        errors = {"se": "robust\nSE", "normal_se": f"{estimator.model_label}\nSE"}
    elif estimator.has_degrees:
        how = f"{100 * findings.level:g}% intervals on Satterthwaite's df"
    else:
        tests = ["z"]
    rows = [
        [
            name,
            *(number(row[key]) for key in ("estimate", *errors, "lower", "upper")),
            *[_degrees(row["df"])] * estimator.has_degrees,
            _fixed(row["statistic"], 2),
            p_text(row["p_value"]),
        ]
        for name, row in findings.coefficients.items()
    ]
    headings = ["", "estimate", *errors.values(), "lower", "upper", *tests, "p"]
    return Grid(f"Fixed effects, with {how}", headings, rows, [])


def _components(findings: Findings, how: str) -> Grid:
    """The table of variance components, with correlations and Cochran's Q as its notes.

    `how` names the intervals. A column with nothing in it is left out.
    """
    elsewhere = {name for matrix in findings.matrices for name in matrix.covariances}
    shown = {name: row for name, row in findings.components.items() if name not in elsewhere}
    rows = list(shown.values())
    intervals = [row.interval for row in rows]
    columns = {
        "": list(shown),
        "estimate": [number(each.estimate) for each in intervals],
        "share": [_optional(row.share, ".1%") for row in rows],
    }
    if not findings.estimator.trusts_likelihood:
        columns[f"{findings.estimator.label}\nSE"] = [number(each.se) for each in intervals]
    columns[f"{findings.estimator.model_label}\nSE"] = [number(row.normal_se) for row in rows]
    title = "Variance components"
    if not all(math.isnan(each.lower) for each in intervals):
        title += f", with {how}"
        columns["lower"], columns["upper"] = map(list, zip(*map(_limits, intervals), strict=True))
    columns["levels"] = [str(row.levels) for row in rows]
    columns = {heading: cells for heading, cells in columns.items() if any(cells)}
    notes = [
        f"{name} = {value:.3f}"
        for name, value in findings.correlations.items()
        if not math.isnan(value)
    ]
    cells = [list(row) for row in zip(*columns.values(), strict=True)]
    return Grid(title, list(columns), cells, notes + _cochran(findings) + _edge_note(intervals))


def _matrix(matrix: CovarianceMatrix) -> list[Grid]:
    """The matrix, with correlations above its diagonal, in as many slices as the width needs."""
    sizes, labels = np.sqrt(matrix.values.diagonal()), [printable(n)[:20] for n in matrix.labels]
    # A variance of zero leaves no correlation, and rounding may put one just past ±1.
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = np.clip(matrix.values / np.outer(sizes, sizes), -1, 1)
    cells = [
        [
            number(value) if b <= a else f"({correlations[a, b]:.3f})".replace("(nan)", "NaN")
            for b, value in enumerate(row)
        ]
        for a, row in enumerate(matrix.values.tolist())
    ]
    width = 2 + max(len(cell) for row in (labels, *cells) for cell in row)
    parts = slices(len(labels), (WIDTH - max(map(len, labels))) // width)
    notes = [f"NaN: {matrix.why_missing}."] * bool(np.isnan(matrix.values).any())
    return [
        Grid(
            f"{matrix.title}, " + ("continued" if part.start else "with correlations in brackets"),
            ["", *labels[part]],
            [[label, *row[part]] for label, row in zip(labels, cells, strict=True)],
            notes * (part is parts[-1]),
        )
        for part in parts
    ]


def _cochran(findings: Findings) -> list[str]:
    """The line for Cochran's Q, if there are known sampling variances."""
    if (test := findings.heterogeneity) is None:
        return []
    tail = p_text(test["p_value"])
    tail = f"< {tail[1:]}" if tail.startswith("<") else f"= {tail}"
    return [f"Cochran's Q = {number(test['Q'])} on {test['df']:,} df, p {tail}"]
