"""Samples drawn from a known model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.random import Generator

import poquim
from poquim._common.arrays import Array

# A correlated slope has this correlation with its intercept.
CORRELATION = 0.3
# Where groups differ in spread, their log standard deviations have this spread.
LOG_SPREAD = 0.4
# Where loadings are unequal, they have a mean of 1 and this variance.
LOADING_VARIANCE = 0.25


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
class Simulated:
    """`variances` and `laws` are the terms', in order, and then the residual's. The mean is 1.

    A correlated slope has its term's variance, as the intercept does. The `twist` is "spread" if
    the levels of a differ in their residual spread, "loadings" if those of b load unequally on a's
    effects, "no slope" if the fitted slope's variance is truly zero, "weights", "ml", or empty.
    """

    plan: Plan
    variances: tuple[float, ...]
    laws: tuple[str, ...]
    twist: str = ""

    def draw(self, rng: Generator) -> "poquim.Fit":
        formula, data, groups = _layout(self.plan)
        rows = len(data)
        y = np.sqrt(self.variances[-1]) * LAWS[self.laws[-1]](rng, rows)
        if self.twist == "spread":
            y *= rng.lognormal(-(LOG_SPREAD**2), LOG_SPREAD, self.plan.levels)[groups[0]]
        weights = rng.lognormal(0, 0.7, rows) if self.twist == "weights" else None
        y = 1.0 + (y if weights is None else y / np.sqrt(weights))
        sloped = "x" in data and self.twist != "no slope"
        columns = np.array([np.ones(rows), *([data["x"]] if sloped else [])])
        shape = np.linalg.cholesky(CORRELATION + (1 - CORRELATION) * np.eye(len(columns)))
        for codes, variance, law in zip(groups, self.variances, self.laws, strict=False):
            units = LAWS[law](rng, len(columns) * (codes.max() + 1)).reshape(len(columns), -1)
            effects = (columns * (np.sqrt(variance) * shape @ units)[:, codes]).sum(axis=0)
            if self.twist == "loadings" and codes is groups[0]:
                effects *= rng.normal(1, LOADING_VARIANCE**0.5, groups[1].max() + 1)[groups[1]]
            y += effects
        method = "ml" if self.twist == "ml" else "reml"
        return poquim.fit(formula, data.assign(y=y), method, weights=weights)

    @property
    def residual_variance(self) -> float:
        """Unequal loadings put a part of a's effects in the residual."""
        return (
            self.variances[-1] + (self.twist == "loadings") * LOADING_VARIANCE * self.variances[0]
        )


@lru_cache(maxsize=4)
def _layout(plan: Plan) -> tuple[str, pd.DataFrame, list[Array]]:
    """The formula, its columns, and each term's level for each row."""
    terms, columns = _columns(plan)
    groups = [np.unique(columns[name], return_inverse=True)[1] for name in "abc" if name in columns]
    return f"y {terms}", pd.DataFrame(columns), groups


def _columns(plan: Plan) -> tuple[str, dict[str, Array]]:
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
    if plan.kind == "three crossed":
        third = rng.integers(m, size=m * n)
        return "~ (1|a) + (1|b) + (1|c)", {"a": cells // m, "b": cells % m, "c": third}
    return "~ (1|a) + (1|b)", {"a": cells // m, "b": cells % m}
