"""Draw and measure the samples of many settings, with the same result on any workers."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

import poquim
from poquim._common.arrays import Array, slices
from poquim._common.parallel import run_all

BATCH = 100


class Source(Protocol):
    def draw(self, rng: np.random.Generator) -> "poquim.Fit":
        """The fit to a new sample."""


@dataclass(frozen=True)
class Setting:
    """`labels` describe it in a table. `truths` has a quantity and its true value, by a name."""

    name: str
    source: Source
    replicates: int
    labels: Mapping[str, Any] = field(default_factory=dict)
    truths: Mapping[str, tuple[str, float]] = field(default_factory=dict)


Measure = Callable[["poquim.Fit", Setting], Array]


def _batch(setting: Setting, measure: Measure, seed: int, numbers: range) -> list[Array]:
    # A stream for each replicate, so that nothing depends on how the work is shared.
    streams = (np.random.default_rng([seed, zlib.crc32(setting.name.encode()), n]) for n in numbers)
    return [measure(setting.source.draw(rng), setting) for rng in streams]


def simulate(
    settings: Sequence[Setting], measure: Measure, seed: int, jobs: int | None
) -> list[Array]:
    """For each setting, what `measure` gives: (replicates, ...)."""
    tasks = [
        (setting, measure, seed, range(part.start, part.stop))
        for setting in settings
        for part in slices(setting.replicates, BATCH)
    ]
    rows = (row for batch in run_all(_batch, tasks, jobs, "Simulating") for row in batch)
    return [np.array([next(rows) for _ in range(setting.replicates)]) for setting in settings]


def limits(fit: "poquim.Fit", quantities: Sequence[str], cov: str) -> Array:
    """The 95% limits (n, 2), or NaN where the covariance is undefined for this model."""
    try:
        return np.asarray(fit.confint(quantities, cov=cov)[["lower", "upper"]])
    except poquim.PoquimError:
        return np.full((len(quantities), 2), np.nan)


def p_value(
    fit: "poquim.Fit", text: str, cov: str, statistic: str = "region", plug_in_null: bool = False
) -> float:
    """NaN where the test is undefined for this sample."""
    try:
        return fit.test(text, cov, statistic, plug_in_null=plug_in_null).p_value
    except poquim.PoquimError:
        return np.nan
