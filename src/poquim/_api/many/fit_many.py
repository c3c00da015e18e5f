"""Many responses on one design."""

from collections.abc import Iterable, Mapping
from typing import Any

import joblib
import numpy as np
import pandas as pd

from poquim._api.many.own_weights import OwnWeights
from poquim._api.many.responses import column_table
from poquim._api.many.shared_design import Outcome, Settings, SharedDesign, Task, fit_task
from poquim._common.arguments import check_level, choice, flag, texts
from poquim._common.arrays import slices
from poquim._common.errors import PoquimError, warn
from poquim._common.memory import check_memory, within_memory
from poquim._common.parallel import check_jobs, run_all
from poquim._common.threads import blas_threads
from poquim._covariance.choices import check_cov
from poquim._design.building.from_formula import Columns, Options
from poquim._design.building.outcomes import read_response
from poquim._design.relatives.related import check_related
from poquim._design.residuals.protocol import ResidualArguments
from poquim._formula.formula import parse_formula
from poquim._formula.frame import ResponseForm
from poquim._inference.summaries.tidy import COLUMNS
from poquim._likelihood import choose_method
from poquim._reading.frames import as_table
from poquim._reading.table import Table
from poquim._solver import SOLVERS

# Responses in a task that fits them one by one, and the fewest such fits that repay starting
# worker processes. A response in a batch costs the first share of such a fit. An interval adds a
# share of its fit's cost, or a multiple if it is profiled. One's cost doubles at this many rows.
IN_TASK = 50
WORTH_WORKERS = 500
IN_BATCH, IN_REGION, PROFILED = 0.05, 0.5, 3
DOUBLING_ROWS = 5000


@within_memory
def fit_many(
    formula: str,
    data: Any,
    responses: Any,
    method: str | None = None,
    *,
    family: str = "gaussian",
    link: str | None = None,
    nodes: int | None = None,
    cov: str = "robust",
    level: float = 0.95,
    intervals: bool = False,
    quantities: str | Iterable[str] | None = None,
    weights: Any = None,
    known_variance: Any = None,
    known_covariance: Any = None,
    residual_by: str | None = None,
    correlation: str | None = None,
    related: Mapping[str, Any] | None = None,
    solver: str = "auto",
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """A table of one model's estimates for each of many responses.

    The design is built once, and responses are fitted together in batches, intervals included.
    They go one by one, and cost far more, with profile intervals (`cov="gaussian"`), with
    `cov="kurtosis"` or `"poquim"`, with `family`, `residual_by`, `correlation`, `known_covariance`
    or `related`, and in large crossed designs. With each response's own weights they do so for
    `reliability` too, and with its own sampling variances for any share, such as `i2`.

    Parameters
    ----------
    formula : str
        A formula as for `fit` but with no response, such as `"~ age + (1 | donor)"`.
    data : table
        The columns that the formula uses, as for `fit`.
    responses : list of str, table or array
        The names of columns of `data`, or else a column for each response and a row for each row
        of `data`. A response's missing values leave those rows out for that response alone.
    method : {"reml", "ml"}, optional
        As for `fit`.
    family : str, default "gaussian"
        As for `fit`. For successes out of trials, give each response as a proportion, and its
        trials as its column of `weights`.
    link : str, optional
        As for `fit`.
    nodes : int, optional
        As for `fit`.
    cov : {"robust", "kurtosis", "gaussian", "poquim"}, default "robust"
        The covariance estimator, as described under `Fit`.
    level : float, default 0.95
        The level of the intervals.
    intervals : bool, default False
        Whether to find the components' limits. The coefficients always have theirs.
    quantities : str or list of str, optional
        Quantities as for `Fit.confint`. Each adds a row of the kind `quantity`, with its limits.
    weights : str, array_like or table, optional
        As for `fit`, or else a column for each response: a table with the responses' names, or in
        their order an array or a list of names of columns of `data`. A missing weight leaves that
        row out for that response.
    known_variance : str, array_like or table, optional
        As for `fit`, or for each response as `weights` may be.
    known_covariance : array_like, sparse array or DataFrame, optional
        As for `fit`. All responses share it.
    residual_by : str, optional
        As for `fit`.
    correlation : str, optional
        As for `fit`.
    related : dict, optional
        As for `fit`.
    solver : {"auto", "exact", "iterative"}, default "auto"
        As for `fit`.
    n_jobs : int, optional
        The number of workers, or -1 for all cores. By default a large job uses all cores, or the
        back end that `joblib.parallel_config` has chosen. For a Dask cluster, install the `dask`
        extra, open a `Client`, and call this inside `joblib.parallel_config(backend="dask")`.

    Returns
    -------
    pandas.DataFrame
        The rows of `Fit.tidy` for each response, with `response`, `nobs`, `loglik`, `status` and
        `message`. The status is "ok", "not converged" or "failed". A failed response has one row,
        whose message says why. All responses have the coding that the whole of `data` gives. What
        one cannot estimate in it, as when it lacks the reference level, is NaN, with a message.

    Examples
    --------
    >>> import poquim
    >>> data = poquim.datasets.load("sleepstudy")
    >>> data = data.assign(speed=1000 / data["Reaction"], flat=1.0)
    >>> table = poquim.fit_many("~ Days + (1 | Subject)", data, ["speed", "flat"])
    >>> table[["response", "term", "estimate", "se", "status"]].round(3)
      response           term  estimate     se  status
    0    speed      Intercept     3.966  0.117      ok
    1    speed           Days    -0.111  0.016      ok
    2    speed  var(residual)     0.103  0.020      ok
    3    speed   var(Subject)     0.211  0.096      ok
    4     flat                      NaN    NaN  failed
    """
    wanted = texts("quantities", () if quantities is None else quantities)
    settings = Settings(
        choose_method(method, family, link, nodes),
        choice("solver", solver, SOLVERS),
        check_cov(cov),
        check_level(level),
        flag("intervals", intervals),
        wanted,
    )
    n_jobs, parsed, table = (
        check_jobs(n_jobs),
        parse_formula(formula, response=False),
        as_table(data),
    )
    residual = ResidualArguments(
        weights=weights,
        known_variance=known_variance,
        known_covariance=known_covariance,
        residual_by=residual_by,
        correlation=correlation,
        family=settings.method.family,
    )
    names, source = column_table(responses, table, "responses")
    options = Options(residual, check_related(related, parsed.groups))
    own = OwnWeights.of(options, names, table)
    tasks, outcomes = _read(names, source, own, table, options.response_form)
    if own is not None:
        options = own.shared(options, [t.weights for t in tasks if t.weights is not None])
    with blas_threads(options.kinship_size):
        columns = Columns(parsed, table, options)
        shared = SharedDesign(columns, columns.complete, settings)
    for name in wanted:
        shared.catalogue.quantity(name)
    for caution in shared.design.cautions:
        warn(caution)
    # Responses with the same missing rows stay together, so that they share a design.
    patterns: dict[bytes, list[Task]] = {}
    for task in tasks:
        pattern = np.packbits(np.isnan(task.values) & columns.complete).tobytes()
        patterns.setdefault(pattern, []).append(task)
    ordered = [task for group in patterns.values() for task in group]
    batch_size = shared.batch_size if own is None or shared.takes_weights else 1
    if n_jobs is None and joblib.parallel.get_active_backend()[1] is None:
        n_jobs = (
            -1 if _work(shared, batch_size, len(ordered), len(patterns)) >= WORTH_WORKERS else None
        )
    parts = slices(len(ordered), batch_size if batch_size > 1 else min(IN_TASK, len(ordered) // 16))
    jobs = [(shared, ordered[part]) for part in parts]
    for found in run_all(fit_task, jobs, n_jobs, "Fitting"):
        outcomes.update(found)
    return _table(names, [outcomes[i] for i in range(len(names))])


def _read(
    names: list[Any], source: Table, own: OwnWeights | None, table: Table, form: ResponseForm
) -> tuple[list[Task], dict[int, Outcome]]:
    """A task for each response that can be read, and the failure of each other by its place."""
    check_memory(
        8 * len(names) * len(table) * (1 if own is None else 3),
        f"{len(names):,} responses of {len(table):,} rows",
        "Fit fewer responses at a time.",
    )
    tasks, failures = [], {}
    for i, name in enumerate(map(str, names)):
        try:
            values, weights = read_response(source, name, form), own.read(i, table) if own else None
        except PoquimError as error:
            failures[i] = Outcome.failure(error)
            continue
        if weights is not None:
            values = np.where(np.isnan(weights), np.nan, values)
        tasks.append(Task(i, name, values, weights))
    return tasks, failures


def _work(shared: SharedDesign, batch_size: int, count: int, patterns: int) -> float:
    """The work of `count` responses with this many `patterns` of missing rows, in small fits."""
    settings, design = shared.settings, shared.design
    limits = len(settings.quantities) + settings.intervals * len(design.components)
    per_interval = PROFILED if settings.profiled else IN_REGION
    each = (IN_BATCH if batch_size > 1 else 1) * (1 + per_interval * limits)
    return (count * each + patterns) * (1 + len(design.index) / DOUBLING_ROWS)


def _table(names: list[Any], outcomes: list[Outcome]) -> pd.DataFrame:
    """The result: every response's rows, with a warning if any failed."""
    counts = [len(outcome.numbers) for outcome in outcomes]

    def each_row(values: Iterable[Any]) -> list[Any]:
        return [value for value, count in zip(values, counts, strict=True) for _ in range(count)]

    table: dict[str, Any] = {"response": each_row(names)}
    table |= {key: [label for o in outcomes for label in o.labels[key]] for key in ("term", "kind")}
    table |= dict(zip(COLUMNS, np.vstack([o.numbers for o in outcomes]).T, strict=True))
    for key in ("nobs", "loglik", "status", "message"):
        table[key] = each_row(getattr(o, key) for o in outcomes)
    if troubled := sum(o.status != "ok" for o in outcomes):
        warn(
            f"{troubled:,} of {len(names):,} responses failed or did not converge: see 'status' "
            "and 'message'."
        )
    return pd.DataFrame(table)
