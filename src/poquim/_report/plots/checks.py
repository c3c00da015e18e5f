"""Pictures that check the model."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from poquim._common.arrays import Array
from poquim._report.plots.figure import (
    DARK,
    LIGHT,
    MOST_MARKS,
    PLAIN,
    Panel,
    Section,
    name_panel,
    short,
    thinned,
)

# The most residuals drawn, the bins of their running mean, and the most panels of influence.
MOST_ROWS = 5000
BINS = 12
MOST_PANELS = 12


def quantiles(values: Mapping[str, tuple[Array, Array, Array]], level: float) -> Section:
    """For each effect, its sorted values and their envelope."""
    panels: list[Panel] = [partial(_quantiles, name, *each) for name, each in values.items()]
    return Section(f"Normal Q-Q plots, with {100 * level:g}% envelopes under normal laws", panels)


def _quantiles(name: str, values: Array, lower: Array, upper: Array, axes: Any) -> None:
    ranks = thinned(len(values))
    normal = special.ndtri((ranks + 0.5) / len(values))
    axes.fill_between(normal, lower[ranks], upper[ranks], color=LIGHT, alpha=0.3, lw=0)
    axes.axline((0, 0), slope=1, color=LIGHT, ls="--", lw=1)
    axes.plot(normal, values[ranks], "o", color=DARK, ms=3)
    name_panel(axes, name, "normal quantile", "standardised value")


def residuals(values: Mapping[str, tuple[Array, Array]], *labels: str) -> Section:
    """A panel for each trait's fitted values and residuals, by name. The `labels` name the axes."""
    panels: list[Panel] = [partial(_residuals, name, *own, labels) for name, own in values.items()]
    return Section("Residuals against fitted values", panels, 2.8)


def _residuals(name: str, fitted: Array, values: Array, labels: tuple[str, ...], axes: Any) -> None:
    order = np.flatnonzero(np.isfinite(values))
    order = order[np.argsort(fitted[order], kind="stable")]
    # Of many rows, an even spread and the most extreme.
    extreme = order[np.argsort(np.abs(values[order]))[-MOST_MARKS:]]
    shown = np.union1d(order[:: len(order) // MOST_ROWS + 1], extreme)
    axes.axhline(0, color="black", lw=0.6)
    axes.plot(fitted[shown], values[shown], "o", color=LIGHT, ms=2.5)
    bins = np.array_split(order, min(BINS, len(order) // 15 + 1))
    centres, means, spreads = np.array(
        [(fitted[rows].mean(), values[rows].mean(), values[rows].std()) for rows in bins]
    ).T
    for side in (-1, 0, 1):
        axes.plot(centres, means + side * spreads, "--" if side else "-", color=DARK)
    name_panel(axes, f"{name}: " * bool(name) + "running mean ± spread", *labels)


def spreads(tables: Mapping[str, pd.DataFrame], level: float) -> Section:
    """For each factor, its levels' `mean` squared standardised residual and `count` of rows."""
    panels: list[Panel] = [partial(_spread, name, table, level) for name, table in tables.items()]
    return Section(f"Spread by group, with {100 * level:g}% limits for one normal spread", panels)


def _spread(group: str, table: pd.DataFrame, level: float, axes: Any) -> None:
    table = table.sort_values("mean", kind="stable").iloc[thinned(len(table))]
    ranks, counts = np.arange(1, len(table) + 1), table["count"].to_numpy()
    tails = np.array([[1 + level], [1 - level]]) / 2
    axes.vlines(ranks, *np.sqrt(special.chdtri(counts, tails) / counts), color=LIGHT, alpha=0.5)
    axes.plot(ranks, np.sqrt(table["mean"]), "o", color=DARK, ms=3)
    _point_out(axes, table.index[-1], ranks[-1], np.sqrt(table["mean"].iloc[-1]))
    name_panel(axes, group, "levels, in order", "root mean square residual")


def lags(table: pd.DataFrame, level: float) -> Section:
    """By lag, the residuals' `correlation` with its `lower` and `upper` limits under the model."""
    title = f"Correlation left in the residuals, with {100 * level:g}% limits under the model"
    return Section(title, [partial(_lags, table)])


def _lags(table: pd.DataFrame, axes: Any) -> None:
    axes.axhline(0, color="black", lw=0.6)
    axes.vlines(table.index, table["lower"], table["upper"], color=LIGHT, alpha=0.5, lw=8)
    axes.plot(table.index, table["correlation"], "o", color=DARK, ms=4)
    axes.set_xticks(table.index)
    name_panel(axes, "whitened residuals", str(table.index.name), "correlation")


def influences(tables: Mapping[str, pd.DataFrame]) -> Section:
    """For each factor, its levels' influence on each estimate, in standard errors."""
    every = [(group, table[name]) for group, table in tables.items() for name in table]
    largest = np.argsort([-values.abs().max() for _, values in every], kind="stable")[:MOST_PANELS]
    panels: list[Panel] = [partial(_influence, *every[i]) for i in sorted(largest)]
    some = f" (the {len(panels)} most affected)" * (len(panels) < len(every))
    return Section(f"Each group's influence on each estimate{some}", panels, 2.0)


def _influence(group: str, values: pd.Series, axes: Any) -> None:
    values = values.sort_values(kind="stable").iloc[thinned(len(values))]
    largest = int(np.abs(values.to_numpy()).argmax())
    axes.axhline(0, color="black", lw=0.6)
    axes.plot(np.arange(1, len(values) + 1), values, "o", color=DARK, ms=3)
    _point_out(axes, values.index[largest], largest + 1, values.iloc[largest])
    name_panel(axes, str(values.name), f"levels of {group}, in order", "standard errors")


def _point_out(axes: Any, label: object, x: float, y: float) -> None:
    side = {"xytext": (5, 0), "ha": "left"} if x == 1 else {"xytext": (-5, 0), "ha": "right"}
    axes.annotate(
        short([label])[0],
        (x, y),
        textcoords="offset points",
        va="center",
        fontsize=7,
        **side,
        **PLAIN,
    )
