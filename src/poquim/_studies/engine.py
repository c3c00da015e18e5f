"""Draw samples from a known model, and fit each with the product's own solver."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from poquim._arrays import Array, slices
from poquim._design.design import Design
from poquim._design.formula import parse_formula
from poquim._design.from_formula import Columns
from poquim._errors import PoquimError
from poquim._inference.analysis import Analysis, analyse
from poquim._inference.geometry import Geometry
from poquim._inference.hypothesis import run_test
from poquim._parallel import run_all
from poquim._reading.frames import as_table
from poquim._solver.structure import Structure

Generator = np.random.Generator
BATCH = 250


def _mixture(rng: Generator, n: int, first: float, second: float, weight: float) -> Array:
    spread = np.sqrt(1 + weight * first**2 + (1 - weight) * second**2)
    out: Array = (np.where(rng.random(n) < weight, first, second) + rng.standard_normal(n)) / spread
    return out


# Each has mean 0 and variance 1. NM(−4, 1) has that mean only with its weight of 0.2 on −4.
LAWS: dict[str, Callable[[Generator, int], Array]] = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "uniform": lambda rng, n: rng.uniform(-np.sqrt(3), np.sqrt(3), n),
    "Laplace": lambda rng, n: rng.laplace(0, np.sqrt(0.5), n),
    "exponential": lambda rng, n: rng.standard_exponential(n) - 1,
    "t(5)": lambda rng, n: rng.standard_t(5, n) * np.sqrt(0.6),
    "log-normal": lambda rng, n: (rng.lognormal(-0.125, 0.5, n) - 1) / np.sqrt(np.expm1(0.25)),
    "NM(-2,2)": lambda rng, n: _mixture(rng, n, -2, 2, 0.5),
    "NM(-4,1)": lambda rng, n: _mixture(rng, n, -4, 1, 0.2),
}


@dataclass(frozen=True)
class Plan:
    """A kind of design, whose first factor a has `levels` levels of about `size` rows."""

    kind: str
    levels: int
    size: int = 0


@dataclass(frozen=True)
class Setting:
    """`variances` and `laws` are the terms', in order, and then the residual's.

    A correlated slope has its term's variance, as the intercept does, and a correlation of 0.3.
    """

    name: str
    plan: Plan
    variances: tuple[float, ...]
    laws: tuple[str, ...]
    replicates: int


def _layout(plan: Plan) -> tuple[str, dict[str, Array]]:
    m, n, rng = plan.levels, plan.size, np.random.default_rng(plan.levels)
    rows = np.arange(m * n)
    if plan.kind == "one-way":
        return "~ (1|a)", {"a": rows // n}
    if plan.kind == "unbalanced":
        sizes = np.maximum(np.rint(rng.lognormal(1.1, 0.8, m)), 1).astype(int)
        return "~ (1|a)", {"a": np.repeat(np.arange(m), sizes)}
    if plan.kind == "slopes":
        return "~ x + (x|a)", {"a": rows // n, "x": np.linspace(-1, 1, n)[rows % n]}
    if plan.kind == "nested":
        return "~ (1|a/b)", {"a": rows // n, "b": rows // 3}
    if plan.kind == "crossed":
        return "~ (1|a) + (1|b)", {"a": rows // n, "b": rows % n}
    cells = rng.choice(m * m, m * n, replace=False)
    return "~ (1|a) + (1|b)", {"a": cells // m, "b": cells % m}


@lru_cache(maxsize=4)
def _built(plan: Plan) -> tuple[Geometry, Structure]:
    formula, columns = _layout(plan)
    table = as_table(pd.DataFrame(columns))
    design = Columns(parse_formula(formula, response=False), table).build().design
    return Geometry(design), Structure(design.fixed.columns, design.terms)


def _sample(design: Design, setting: Setting, rng: Generator) -> Array:
    y: Array = 1.0 + np.sqrt(setting.variances[-1]) * LAWS[setting.laws[-1]](rng, len(design.index))
    for term, variance, law in zip(design.terms, setting.variances, setting.laws, strict=False):
        root = np.linalg.cholesky(0.3 + 0.7 * np.eye(term.width)) * np.sqrt(variance)
        effects = root @ LAWS[law](rng, term.width * term.levels).reshape(term.width, -1)
        y += (term.values * np.linalg.solve(term.transform, effects)[:, term.codes]).sum(axis=0)
    return y


Measure = Callable[[Analysis, Setting], list[float]]


def _batch(setting: Setting, measure: Measure, seed: int, numbers: range) -> list[list[float]]:
    geometry, structure = _built(setting.plan)
    out = []
    for number in numbers:
        # A stream for each replicate, so that nothing depends on how the work is shared.
        rng = np.random.default_rng([seed, zlib.crc32(setting.name.encode()), number])
        y = _sample(geometry.design, setting, rng)
        out.append(measure(analyse(geometry, structure, y, "y", reml=True), setting))
    return out


def simulate(
    settings: Sequence[Setting], measure: Measure, seed: int, jobs: int | None
) -> list[Array]:
    """For each setting, what `measure` gives: (replicates, measures)."""
    tasks = [
        (setting, measure, seed, range(part.start, part.stop))
        for setting in settings
        for part in slices(setting.replicates, BATCH)
    ]
    rows = (row for batch in run_all(_batch, tasks, jobs, "Simulating") for row in batch)
    return [np.array([next(rows) for _ in range(setting.replicates)]) for setting in settings]


def p_value(
    analysis: Analysis, text: str, cov: str, statistic: str = "lr", plug_in_null: bool = False
) -> float:
    """NaN where the test is undefined for this sample."""
    equations = analysis.geometry.equations(text)
    try:
        return run_test(
            analysis, text, equations, cov, statistic, "two-sided", plug_in_null
        ).p_value
    except PoquimError:
        return np.nan
