"""Pictures of estimates with their intervals."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from poquim._report.findings import Interval
from poquim._report.plots.figure import (
    DARK,
    LIGHT,
    MOST_NAMED,
    PLAIN,
    Panel,
    Section,
    name_panel,
    short,
    thinned,
)

_STYLES = (("o", DARK), ("s", "#c25400"), ("^", "#2a8a6a"), ("D", "#7b4fa3"), ("v", LIGHT))


def components(
    names: Sequence[str],
    robust: Sequence[Interval],
    normal: Sequence[Interval],
    labels: Sequence[str],
    level: float,
) -> Section:
    panels: list[Panel] = [
        partial(_interval_pair, labels, *each) for each in zip(names, robust, normal, strict=True)
    ]
    return Section(f"Variance components, with {100 * level:g}% intervals", panels, 1.25)


def _interval_pair(
    labels: Sequence[str], name: str, robust: Interval, normal: Interval, axes: Any
) -> None:
    for height, each, colour, marker, line in (
        (1, robust, DARK, "o", "-"),
        (0, normal, LIGHT, "s", "--"),
    ):
        axes.plot(
            [each.lower, each.upper], [height] * 2, line, marker="|", color=colour, lw=2, ms=8
        )
        axes.plot(each.estimate, height, marker, color=colour)
        if np.isfinite(each.lower) and np.isinf(each.upper):
            axes.annotate(" → ∞", (each.lower, height), color=colour, va="center")
    axes.set_yticks([1, 0], labels)
    axes.set_ylim(-0.7, 1.7)
    axes.locator_params(axis="x", nbins=4)
    name_panel(axes, name)


def caterpillars(tables: Mapping[str, pd.DataFrame], reach: float) -> Section:
    panels: list[Panel] = [
        partial(_caterpillar, group, table[name], reach * table[f"sd({name})"])
        for group, table in tables.items()
        for name in table
        if f"sd({name})" in table
    ]
    named = max((len(table) for table in tables.values() if len(table) <= MOST_NAMED), default=0)
    title = f"Predicted effects, ± {reach:.2f} conditional standard deviations"
    return Section(title, panels, max(2.4, 0.8 + 0.13 * named))


def _caterpillar(group: str, effect: pd.Series, reach: pd.Series, axes: Any) -> None:
    ranks = thinned(len(effect))
    chosen = np.argsort(effect.to_numpy(), kind="stable")[ranks]
    centre, half = effect.to_numpy()[chosen], reach.to_numpy()[chosen]
    few = len(effect) <= MOST_NAMED
    axes.axvline(0, color="black", lw=0.6)
    axes.hlines(ranks + 1, centre - half, centre + half, color=LIGHT, lw=1.2 if few else 0.6)
    axes.plot(centre, ranks + 1, "o", color=DARK, ms=4 if few else 1.5)
    if few:
        axes.set_yticks(ranks + 1, short(effect.index[chosen]), fontsize=7, **PLAIN)
    shown = f" ({len(ranks)} of {len(effect):,} shown)" * (len(ranks) < len(effect))
    name = group if effect.name == "Intercept" else f"{group}, {effect.name}"
    name_panel(axes, name, y="" if few else f"rank{shown}")


def means(
    table: pd.DataFrame, level: float, trend: str | None = None, apart: str | None = None
) -> Section:
    """The plot of `Fit.means`, whose first columns are the factor and any that it is taken by.

    Each level of the column `apart` has units of its own, and so a panel of its own.
    """
    what, height = ("Marginal means", "mean") if trend is None else (f"Slopes in {trend}", "slope")
    tables = {"": table}
    if apart is not None and table.columns[0] != apart:
        tables = {str(n): own.drop(columns=apart) for n, own in table.groupby(apart, sort=False)}
    panels: list[Panel] = [partial(_means, own, name, height) for name, own in tables.items()]
    return Section(f"{what}, with {100 * level:g}% intervals", panels, 3.4)


def _means(table: pd.DataFrame, title: str, height: str, axes: Any) -> None:
    """Draw the first factor's means with their limits, in a line for each cell of the others."""
    factor, *by = table.columns[: table.columns.get_loc("estimate")]
    levels = pd.Index(table[factor].unique())
    lines = [line for _, line in table.groupby(by, sort=False)] if by else [table]
    for i, (line, (marker, colour)) in enumerate(zip(lines, itertools.cycle(_STYLES))):
        places = levels.get_indexer(line[factor]) + 0.4 * ((i + 0.5) / len(lines) - 0.5)
        axes.vlines(places, line["lower"], line["upper"], color=colour)
        label = ", ".join(short(f"{name} = {line[name].iloc[0]}" for name in by))
        axes.plot(places, line["estimate"], marker, color=colour, ls=":" * bool(by), label=label)
    turned = 90 * (len(levels) > 8)
    axes.set_xticks(range(len(levels)), short(levels), rotation=turned, **PLAIN)
    axes.set_xlim(-0.5, len(levels) - 0.5)
    if by:
        legend = axes.legend(fontsize=8, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        for text in legend.get_texts():
            text.update(PLAIN)
    name_panel(axes, title, factor, height)
