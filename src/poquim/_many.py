"""Many responses on one design."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
import pandas as pd

from poquim._arrays import Array, slices
from poquim._design.formula import parse_formula
from poquim._design.from_formula import Columns
from poquim._errors import PoquimError, choice, warn
from poquim._inference.analysis import ESTIMATORS, analyse, is_reml
from poquim._inference.cautions import fit_cautions, response_cautions
from poquim._inference.geometry import Geometry
from poquim._inference.interval import Intervals, check_level
from poquim._inference.tidy import COLUMNS, row_labels, tidy_numbers
from poquim._machine import blas_threads
from poquim._parallel import run_all
from poquim._reading.frames import as_table
from poquim._reading.table import Table
from poquim._solver.structure import Structure

# Responses in one task, and the fewest in all that repay starting worker processes.
BATCH = 50
WORTH_WORKERS = 500


@dataclass(frozen=True)
class _Settings:
    reml: bool
    cov: str
    level: float
    intervals: bool


@dataclass(frozen=True)
class _Outcome:
    """`message` holds the cautions, or the reason for a failure."""

    status: str
    message: str
    labels: dict[str, list[str]]
    numbers: Array
    nobs: int = 0
    loglik: float = np.nan

    @staticmethod
    def failure(error: PoquimError) -> "_Outcome":
        return _Outcome(
            "failed", str(error), {"term": [""], "kind": [""]}, np.full((1, len(COLUMNS)), np.nan)
        )


def fit_many(
    formula: str,
    data: Any,
    responses: Any,
    method: str = "reml",
    *,
    cov: str = "robust",
    level: float = 0.95,
    intervals: bool = False,
    weights: Any = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Fit a formula with no response, such as `"~ age + (1 | donor)"`, to each of many responses.

    `responses` is a list of column names, or a table or array with a column for each response and a
    row for each row of `data`. The result is `Fit.tidy` for each, with `response`, `nobs`,
    `loglik`, `status` ("ok", "not converged" or "failed") and `message`. `intervals` adds limits
    for the components, at several times the cost. `n_jobs` is joblib's; by default a large job uses
    all cores, or the back end that `joblib.parallel_config` has chosen.
    """
    settings = _Settings(
        is_reml(method), choice("cov", cov, ESTIMATORS), check_level(level), intervals
    )
    table = as_table(data)
    with blas_threads():
        columns = Columns(parse_formula(formula, response=False), table, weights)
        shared = _Fitter(columns, columns.complete)
    for caution in shared.design.cautions:
        warn(caution)
    names, source = _responses(responses, table)
    outcomes: dict[int, _Outcome] = {}
    patterns: dict[bytes, list[tuple[int, str, Array]]] = {}
    for i, name in enumerate(map(str, names)):
        try:
            values = source.numbers(name)
        except PoquimError as error:
            outcomes[i] = _Outcome.failure(error)
        else:
            pattern = np.packbits(np.isnan(values) & columns.complete).tobytes()
            patterns.setdefault(pattern, []).append((i, name, values))
    # Responses with the same missing rows stay together, so that they share a design.
    ordered = [response for group in patterns.values() for response in group]
    parts = slices(len(ordered), min(BATCH, len(ordered) // 16))
    tasks = [(columns, shared, ordered[part], settings) for part in parts]
    work = len(ordered) * (1 + len(table) / 5000) * (10 if intervals else 1)
    if n_jobs is None and work >= WORTH_WORKERS and joblib.parallel.get_active_backend()[1] is None:
        n_jobs = -1
    for batch in run_all(_fit_batch, tasks, n_jobs, "Fitting"):
        outcomes.update(batch)
    return _table(names, [outcomes[i] for i in range(len(names))])


def _responses(responses: Any, table: Table) -> tuple[list[Any], Table]:
    """The responses' names, and the table that holds them."""
    if isinstance(responses, str):
        responses = [responses]
    if isinstance(responses, np.ndarray) and responses.dtype.kind in "biuf" and responses.ndim <= 2:
        responses = pd.DataFrame(
            responses, index=table.index if len(responses) == len(table) else None
        )
    if hasattr(responses, "columns") or isinstance(responses, dict):
        source = as_table(responses)
        if len(source) != len(table):
            raise PoquimError(
                f"The responses have {len(source):,} rows, but the data have {len(table):,}."
            )
        if not source.index.equals(table.index) and source.index.isin(table.index).all():
            raise PoquimError(
                "The responses and the data have the same index in different orders. Align them."
            )
        names = list(responses.columns if isinstance(responses, pd.DataFrame) else source.names)
    elif isinstance(responses, Iterable):
        names, source = list(responses), table
    else:
        raise PoquimError("The responses must be a list of column names, a table or an array.")
    if not names:
        raise PoquimError("There are no responses to fit.")
    for name in names:
        source.check(str(name))
    return names, source


class _Fitter:
    """A design, built once, that fits any response on its `rows`."""

    def __init__(self, columns: Columns, rows: Array) -> None:
        self.rows, self.model = rows, columns.build(rows)
        self.design = design = self.model.design
        self.geometry = Geometry(design)
        self.structure = Structure(design.fixed.columns, design.terms)
        self.labels = row_labels(design)

    def fit(self, name: str, values: Array, settings: _Settings, said: list[str]) -> _Outcome:
        values = values[self.rows]
        with warnings.catch_warnings(record=True, action="always") as caught:
            analysis = analyse(
                self.geometry, self.structure, values - self.model.offset, name, settings.reml
            )
            wanted = self.labels["term"][analysis.rank :] if settings.intervals else []
            limits = Intervals(analysis).of(wanted, settings.level, settings.cov)
            numbers = tidy_numbers(analysis, settings.cov, settings.level, limits)
        cautions = [caution for caution in self.design.cautions if caution not in said]
        cautions += [*response_cautions(values, name), *fit_cautions(analysis)]
        cautions += [str(each.message) for each in caught or ()]
        message = " ".join(dict.fromkeys(cautions))
        status = "ok" if analysis.estimate.converged else "not converged"
        return _Outcome(status, message, self.labels, numbers, len(values), analysis.loglik)


def _fit_batch(
    columns: Columns, fitter: _Fitter, responses: list[tuple[int, str, Array]], settings: _Settings
) -> dict[int, _Outcome]:
    said, out = fitter.design.cautions, {}
    for i, name, values in responses:
        rows = columns.complete & ~np.isnan(values)
        try:
            if not rows.any():
                raise PoquimError(f"Column '{name}' has no values in the complete rows.")
            fitter = fitter if np.array_equal(rows, fitter.rows) else _Fitter(columns, rows)
            out[i] = fitter.fit(name, values, settings, said)
        except PoquimError as error:
            out[i] = _Outcome.failure(error)
    return out


def _table(names: list[Any], outcomes: list[_Outcome]) -> pd.DataFrame:
    def each_row(values: Iterable[Any]) -> Iterator[Any]:
        return (v for v, outcome in zip(values, outcomes, strict=True) for _ in outcome.numbers)

    table = {"response": list(each_row(names))}
    table |= {key: [label for o in outcomes for label in o.labels[key]] for key in ("term", "kind")}
    table |= dict(zip(COLUMNS, np.vstack([o.numbers for o in outcomes]).T, strict=True))
    for key in ("nobs", "loglik", "status", "message"):
        table[key] = list(each_row(getattr(o, key) for o in outcomes))
    if troubled := sum(o.status != "ok" for o in outcomes):
        warn(
            f"{troubled:,} of {len(names):,} responses failed or did not converge: see 'status' "
            "and 'message'."
        )
    return pd.DataFrame(table)
