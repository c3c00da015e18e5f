"""`poquim simulate`: choose the settings, run them, and lay out the result."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import joblib
import pandas as pd

from poquim._common.errors import PoquimError
from poquim._common.optional import require
from poquim._common.phrases import listing
from poquim._studies import coverage, paper, raters, rates, real
from poquim._studies.engine import Setting, simulate
from poquim._studies.text import paper_text, rates_text


def run_study(
    study: str,
    replicates: int | None,
    tables: Sequence[str] | None,
    only: Sequence[str] | None,
    seed: int,
    jobs: int | None,
    scheduler: str | None,
    as_csv: bool,
) -> str:
    numbers = [word.strip() for word in ",".join(tables or "12345678").split(",")]
    if not set(numbers) <= set("12345678") or (tables and study != "paper"):
        raise PoquimError("--tables takes numbers from 1 to 8, and belongs to the paper study.")
    if (replicates is not None and replicates < 1) or seed < 0:
        raise PoquimError("--replicates must be at least 1, and --seed at least 0.")
    cells = paper.printed([int(number) for number in numbers])
    every = {
        "paper": paper.settings(cells),
        "coverage": coverage.coverage_settings(),
        "raters": raters.settings(),
        "real": real.settings(),
        "size": coverage.size_settings(),
    }[study]
    settings = [
        replace(setting, replicates=replicates or setting.replicates)
        for setting in every
        if not only or any(text in setting.name for text in only)
    ]
    if not settings:
        raise PoquimError(
            "--only matches no setting. They have names such as "
            f"{listing((s.name for s in every), 3)}."
        )
    with ExitStack() as stack:
        if scheduler is not None:
            distributed = require("distributed", "dask", "--scheduler")
            try:
                stack.enter_context(distributed.Client(scheduler, timeout=10))
            except (OSError, ValueError) as error:
                raise PoquimError(
                    f"Cannot reach a Dask scheduler at '{scheduler}': {error}"
                ) from None
            stack.enter_context(joblib.parallel_config(backend="dask"))
        jobs = -1 if jobs is None else jobs
        if study == "paper":
            found = simulate(settings, paper.measure, seed, jobs)
            table = paper.compare(cells, {s.name: f for s, f in zip(settings, found, strict=True)})
        else:
            table = _rates(study, settings, seed, jobs)
    if as_csv:
        return str(table.to_csv(index=False, float_format="%.4f", lineterminator="\n").rstrip())
    return paper_text(table) if study == "paper" else rates_text(study, table)


def _rates(study: str, settings: list[Setting], seed: int, jobs: int) -> pd.DataFrame:
    if study == "raters":
        return raters.tabulate(settings, simulate(settings, raters.measure, seed, jobs))
    covs = real.COVARIANCES if study == "real" else coverage.COVARIANCES
    if study == "size":
        found = simulate(settings, partial(rates.measure_tests, covs=covs), seed, jobs)
        return rates.size_table(settings, found, covs)
    if study == "real":
        settings = [real.with_truths(setting, seed, jobs) for setting in settings]
    found = simulate(settings, partial(rates.measure_limits, covs=covs), seed, jobs)
    return rates.coverage_table(settings, found, covs)
