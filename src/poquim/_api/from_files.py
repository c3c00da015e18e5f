"""A whole analysis from files, as the command `poquim fit` asks for it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from poquim._api.fit import fit
from poquim._api.pedigree import pedigree
from poquim._api.result import Fit
from poquim._common.errors import PoquimError, collecting, warn
from poquim._common.optional import require
from poquim._common.phrases import composed
from poquim._common.threads import blas_threads
from poquim._design.traits import Stack, trait_column
from poquim._formula.correlation import parse_correlation
from poquim._formula.formula import parse_formula
from poquim._inference.summaries.moments import moments
from poquim._reading.covariance_files import read_covariance_file
from poquim._reading.files import read_file
from poquim._reading.grid import Options as Options
from poquim._reading.kinship_files import kinship_files, read_kinship_file
from poquim._reading.pedigree_files import read_pedigree_file
from poquim._reading.table import Table
from poquim._report.as_csv import effects_csv
from poquim._report.as_json import as_json
from poquim._report.findings import Findings
from poquim._report.output import check_target, write_whole
from poquim._report.summary import Summary

# The report lists this many of the rows left out, and the summary pairs for this many means.
MOST_LISTED = 20
MOST_PAIRED = 30
_OF_OBSERVATIONS = "The predictions' errors and limits are those of new measurements."
_OF_MEANS = (
    "A prediction's limits are for its expected value, given the residuals of its subject. For "
    "those of a new measurement, as a forecast needs, add --observation."
)


@dataclass(frozen=True)
class Source:
    """The data file and the model.

    `method` has the options of `fit` that choose the likelihood, and `columns` those that name a
    column. `covariance` is the path of a known covariance.
    """

    file: str
    formula: str
    method: dict[str, Any]
    reading: Options
    columns: dict[str, Any] = field(default_factory=dict)
    pedigrees: dict[str, str] = field(default_factory=dict)
    kinships: dict[str, str] = field(default_factory=dict)
    correlation: str | None = None
    covariance: str | None = None

    @property
    def wanted(self) -> set[str]:
        """The names of the columns that the model may use."""
        named = {composed(name) for name in self.columns.values() if name}
        named |= (
            set() if self.correlation is None else set(parse_correlation(self.correlation).columns)
        )
        return named | parse_formula(self.formula).words

    @property
    def hints(self) -> Options:
        """The reading options for the other files, whose header may be on another line."""
        return replace(self.reading, header=None, hints=True)


@dataclass(frozen=True)
class Request:
    """What to work out, and where to put it. A mean is "factor", "a * b" or "factor | by"."""

    cov: str = "robust"
    level: float = 0.95
    intervals: bool = True
    quantities: Sequence[str] = ()
    tests: Sequence[str] = ()
    statistic: str = "region"
    anova: bool = False
    means: Sequence[str] = ()
    at: dict[str, list[str]] = field(default_factory=dict)
    mean_weights: str = "equal"
    trend: str | None = None
    scale: str | None = None
    predict: str | None = None
    observation: bool = False
    json: bool = False
    effects: Path | None = None
    report: Path | None = None


def analyse_files(source: Source, request: Request) -> str:
    """Write any files that are asked for, and return what to print."""
    wanted = source.wanted
    _check_outputs(source, request)
    _check_flags(request)
    covariance, label_columns = _known_covariance(source)
    table = read_file(source.file, wanted | label_columns, source.reading)
    options: dict[str, Any] = source.method | source.columns | {"related": _related(source)}
    fitted = fit(
        source.formula,
        table,
        correlation=source.correlation,
        known_covariance=covariance,
        **options,
    )
    new = None
    if request.predict is not None:
        with _naming(request.predict):
            new = read_file(request.predict, wanted, source.hints)
    findings = find(fitted, request, new)
    if request.effects is not None:
        write_whole(request.effects, effects_csv(fitted.random_effects))
    if request.report is not None:
        write_whole(
            request.report, _page(fitted, findings, _provenance(source.file, table, fitted))
        )
    return as_json(findings) if request.json else Summary.of(findings)


def summarise(fitted: Fit, quantities: Sequence[str]) -> str:
    """The summary of a fit, with the intervals of these quantities."""
    return Summary.of(find(fitted, Request(quantities=quantities), None))


def _check_outputs(source: Source, request: Request) -> None:
    """Refuse an output that cannot be written or would replace an input, before any work."""
    inputs = [
        source.file,
        *source.pedigrees.values(),
        *filter(None, [request.predict, source.covariance]),
    ]
    inputs += [file for path in source.kinships.values() for file in kinship_files(path)]
    if request.report is not None:
        require("matplotlib", "plot", "--report")
        check_target(request.report, "report", inputs)
    if request.effects is not None:
        if not parse_formula(source.formula).random:
            raise PoquimError("--effects needs a random term, and the formula has none.")
        check_target(request.effects, "effects", inputs)
        if request.report is not None and request.report.resolve() == request.effects.resolve():
            raise PoquimError("--effects and --report name the same file.")


def _check_flags(request: Request) -> None:
    """Refuse a flag that has nothing to act on."""
    if not request.means and (request.trend is not None or request.mean_weights != "equal"):
        raise PoquimError("--trend and --mean-weights belong to --means, which names the factor.")
    if request.at and not request.means:
        raise PoquimError("--at belongs to --means, which names the factor.")
    if request.observation and request.predict is None:
        raise PoquimError("--observation belongs to --predict.")
    if request.scale is not None and not request.means and request.predict is None:
        raise PoquimError("--scale belongs to --means or --predict.")


def _known_covariance(source: Source) -> tuple[Any, set[str]]:
    """The argument `known_covariance` from its file, and any column that has its labels."""
    if source.covariance is None:
        return None, set()
    with _naming(source.covariance):
        matrix = read_covariance_file(source.covariance, source.hints)
    return matrix, {composed(matrix.index.name)} if isinstance(matrix, pd.DataFrame) else set()


def _related(source: Source) -> dict[str, Any]:
    """The `related` argument of `fit`, read from the pedigree and kinship files."""
    if both := source.pedigrees.keys() & source.kinships.keys():
        raise PoquimError(f"'{both.pop()}' has both a pedigree and a kinship matrix. Choose one.")
    out: dict[str, Any] = {}
    for term, path in source.kinships.items():
        with _naming(path):
            out[term] = read_kinship_file(path, source.hints)
    for term, path in source.pedigrees.items():
        with _naming(path):
            table, columns = read_pedigree_file(path, term, source.hints)
        out[term] = pedigree(table, *columns)
    return out


@contextmanager
def _naming(path: str) -> Iterator[None]:
    """Say which file an error is about, unless it does, since the data's file would be assumed."""
    try:
        yield
    except PoquimError as error:
        if any(f"'{file}'" in str(error) for file in (path, *kinship_files(path))):
            raise
        raise PoquimError(f"In '{path}': {error}") from None


def find(fitted: Fit, request: Request, new: Table | None) -> Findings:
    """The findings that a request asks of a fit, with predictions for any `new` rows."""
    cov, level, further = request.cov, request.level, dict[str, Any]()
    with collecting() as said:
        further["tests"] = [fitted.test(each, cov, request.statistic) for each in request.tests]
        further["anova"] = fitted.anova(cov) if request.anova else None
        further["means"], further["pairs"] = _means(fitted, request)
        further["trend"] = request.trend
        if new is not None:
            further["prediction_scale"] = fitted._scale(request.scale, own=True).words
        further["predictions"] = None if new is None else _predictions(fitted, new, request)
    # Tables may differ in their offset, and then share only the words before it.
    scales = [table.attrs.get("scale") for table in further["means"].values()]
    if any(scales):
        further["mean_scale"] = scales[0] if len(set(scales)) == 1 else scales[0].split(", with")[0]
    for caution in said:
        warn(caution)
    findings = fitted._findings(cov, level, request.intervals, request.quantities)
    residual = fitted._model.design.residual
    if new is not None and (request.observation or residual.forecasts):
        further["notes"] = [*findings.notes, _OF_OBSERVATIONS if request.observation else _OF_MEANS]
    # Those of correlated residuals are dear, and are given only if the errors have needed them.
    are_dear = residual.has_dependent_part and findings.estimator.has_clusters
    if request.json and residual.is_additive and residual.has_cumulants and not are_dear:
        with blas_threads():
            kurtoses = moments(fitted._analysis, skewness=False)["kurtosis"]
        further["kurtoses"] = {f"var({name})": value for name, value in kurtoses.items()}
    return replace(findings, cautions=list(dict.fromkeys([*findings.cautions, *said])), **further)


def _means(
    fitted: Fit, request: Request
) -> tuple[dict[str, pd.DataFrame], dict[str, pd.DataFrame]]:
    """The tables of marginal means that are asked for, and of their pairs where these are few."""
    means, pairs = {}, {}
    options: dict[str, Any] = {"level": request.level, "cov": request.cov, "scale": request.scale}
    options |= {"weights": request.mean_weights, "trend": request.trend, "at": request.at}
    for text in request.means:
        factors, *others = (_names(fitted, part, "*") for part in _names(fitted, text, "|"))
        by = [name for names in others for name in names]
        if (trait := fitted._model.trait_column) and trait not in (*factors, *by):
            by.append(trait)
        means[text] = table = fitted.means(factors, by, **options)
        groups = table.iloc[:, len(factors) : len(factors) + len(by)]
        if 1 < (groups.value_counts().max() if by else len(table)) <= MOST_PAIRED:
            pairs[text] = fitted.means(factors, by, pairs=True, **options)
    return means, pairs


def _names(fitted: Fit, text: str, separator: str) -> list[str]:
    """The parts of a text between separators, but for those in brackets or in a column's name."""
    if fitted._model.recipe is not None and text in fitted._model.recipe.typical:
        return [text]
    parts = [""]
    for character in text:
        if character == separator and parts[-1].count("(") == parts[-1].count(")"):
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def _predictions(fitted: Fit, new: Table, request: Request) -> pd.DataFrame:
    """The predictions for new rows, labelled by row and group. An unseen group is allowed."""
    table = fitted.prediction_intervals(
        new,
        request.level,
        request.cov,
        new_groups="zero",
        observation=request.observation,
        scale=request.scale,
    )
    labels = {"row": np.arange(1, len(new) + 1)}
    design, groupings = fitted._model.design, list(fitted._model.design.groupings)
    dependence = design.residual.dependence if design.residual.forecasts else None
    if dependence is not None:
        groupings.append(dependence.grouping)
    for grouping in {each.columns: each for each in groupings}.values():
        levels, missing = grouping.locate(new)
        if count := np.count_nonzero((levels < 0) & ~missing):
            outcome = "Its effect is taken as zero, and its variance is added."
            if all(grouping.columns != each.columns for each in design.groupings):
                outcome = "It has no residuals from which to predict its own."
            warn(
                f"{count:,} row(s) to predict have a level of '{':'.join(grouping.columns)}' that "
                f"the fit has not seen. {outcome}"
            )
        for name in (name for name in grouping.columns if name not in (*table, "row")):
            labels[name] = new.raw(name).astype(str).to_numpy()
    if dependence is not None and (time := dependence.time_column) and time not in (*table, "row"):
        labels[time] = new.raw(time).astype(str).to_numpy()
    stack = Stack.complete(fitted._model.trait_names, len(new))
    labels = {name: stack.on_rows(values) for name, values in labels.items()}
    if stack.names:
        labels[trait_column(labels)] = np.array(stack.names)[stack.traits]
    return pd.concat([pd.DataFrame(labels), table.reset_index(drop=True)], axis=1)


def _provenance(file: str, table: Table, fitted: Fit) -> str:
    """A sentence on where the data came from, and which rows were left out."""
    name = "standard input" if file == "-" else f"the file {Path(file).name}"
    left_out = np.flatnonzero(~table.index.isin(fitted._model.records))
    if not len(left_out):
        return f"Data from {name}: {len(table):,} rows, none left out."
    noun, places = (
        ("rows", left_out + 1) if table.lines is None else ("lines", table.lines[left_out])
    )
    listed = ", ".join(map(str, places[:MOST_LISTED])) + " and more" * (len(places) > MOST_LISTED)
    return (
        f"Data from {name}: {len(table):,} rows, of which {len(left_out):,} were left out for "
        f"missing values ({noun} {listed})."
    )


def _page(fitted: Fit, findings: Findings, provenance: str) -> str:
    """The HTML report, with every plot that suits the model."""
    from poquim._api.plots import SETS, sections
    from poquim._report.page import report_page
    from poquim._report.plots.estimates import means

    kinds = tuple(dict.fromkeys(("forest", *SETS["all"], *SETS["diagnostics"])))
    with blas_threads(fitted._analysis.point.structure.dense_size):
        pictures = sections(fitted._model, fitted._analysis, kinds, findings.level)
    apart = fitted._model.trait_column
    asked = [means(each, findings.level, findings.trend, apart) for each in findings.means.values()]
    return report_page(findings, provenance, [*asked, *pictures])
