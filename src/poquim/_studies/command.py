"""`poquim simulate`: choose the settings, run them, and lay out the result."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import joblib
import pandas as pd

from poquim._errors import PoquimError, listing, require
from poquim._studies import coverage, paper
from poquim._studies.engine import simulate

_TITLES = {
    "coverage": "Share of 95% intervals that cover the true value (an undefined one does not)",
    "size": "Share of true hypotheses rejected at the 5% level",
}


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
        found = simulate(
            settings,
            paper.measure if study == "paper" else coverage.measure,
            seed,
            -1 if jobs is None else jobs,
        )
    results = {setting.name: each for setting, each in zip(settings, found, strict=True)}
    if study == "paper":
        table = paper.compare(cells, results)
    else:
        table = coverage.tabulate(settings, results, covered=study == "coverage")
    if as_csv:
        return str(table.to_csv(index=False, float_format="%.4f", lineterminator="\n").rstrip())
    return _paper_text(table) if study == "paper" else _rates_text(_TITLES[study], table)


def _text(table: pd.DataFrame) -> str:
    return str(table.to_string(index=False, float_format="%.3f", na_rep="-"))


def _paper_text(table: pd.DataFrame) -> str:
    blocks = []
    for (number, design), part in table.groupby(["table", "design"]):
        shown = part[["case", "method", "level", "ratio", "printed", "simulated", "se"]]
        shown = shown.astype({"level": str, "ratio": str}).assign(
            **{" ": part["agrees"].map({True: "", False: "differs"})}
        )
        blocks.append(f"Table {number}, {design}: rejection rates\n{_text(shown)}")
    blocks.append(
        f"{table['agrees'].sum()} of {len(table)} cells are within three standard errors of the "
        "difference, plus rounding."
    )
    return "\n\n".join(blocks)


def _rates_text(title: str, table: pd.DataFrame) -> str:
    blocks = [title]
    for (design, levels), part in table.groupby(["design", "levels"], sort=False):
        blocks.append(
            f"{design}, {levels} levels\n{_text(part.drop(columns=['design', 'levels']))}"
        )
    return "\n\n".join(blocks)
