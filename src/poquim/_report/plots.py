"""Pictures of a fit. Marks differ in shape and shade as well as hue, so they survive greyscale."""

import math
import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from poquim._arrays import Array
from poquim._errors import choice, printable, require
from poquim._inference import effects
from poquim._inference.interval import Interval, Intervals
from poquim._inference.ratio import critical_value

KINDS = ("components", "qq", "effects")
DARK, LIGHT = "#0b3c6f", "#9a9a9a"
# The most marks in a panel, and the most levels that are named one by one.
MOST_MARKS = 400
MOST_NAMED = 30

Panel = Callable[[Any], None]


def draw(intervals: Intervals, kind: str, level: float) -> Any:
    kind = choice("kind", kind, ("all", *KINDS))
    figures = require("matplotlib.figure", "plot", "Plotting")
    builders = {"components": _components, "qq": _quantiles, "effects": _caterpillars}
    sections = [builders[name](intervals, level) for name in KINDS if kind in ("all", name)]
    heights = [height for _, _, height in sections]
    figure = figures.Figure(figsize=(8.5, sum(heights)), layout="constrained")
    parts = figure.subfigures(len(sections), 1, height_ratios=heights, squeeze=False)[:, 0]
    for part, (title, panels, _) in zip(parts, sections, strict=True):
        part.suptitle(title, x=0.01, ha="left", fontweight="bold", fontsize=11)
        across = _across(len(panels))
        for i, panel in enumerate(panels, 1):
            axes = part.add_subplot(math.ceil(len(panels) / across), across, i)
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(labelsize=8)
            panel(axes)
    return figure


def _across(count: int) -> int:
    return 2 if count == 4 else min(count, 3)


def _rows(count: int) -> int:
    return math.ceil(count / _across(count))


def _name(axes: Any, text: str) -> None:
    axes.set_title(
        textwrap.fill(printable(text), 34, max_lines=3), fontsize=9, parse_math=False, usetex=False
    )


def _components(intervals: Intervals, level: float) -> tuple[str, list[Panel], float]:
    names = [component.name for component in intervals.analysis.design.components]
    robust, normal = (intervals.of(names, level, cov) for cov in ("robust", "gaussian"))
    panels: list[Panel] = [
        partial(_interval_pair, *each) for each in zip(names, robust, normal, strict=True)
    ]
    return (
        f"Variance components, with {100 * level:g}% intervals",
        panels,
        0.4 + 1.25 * _rows(len(panels)),
    )


def _interval_pair(name: str, robust: Interval, normal: Interval, axes: Any) -> None:
    for height, each, colour, marker, line in (
        (1, robust, DARK, "o", "-"),
        (0, normal, LIGHT, "s", "--"),
    ):
        axes.plot(
            [each.lower, each.upper], [height] * 2, line, marker="|", color=colour, lw=2, ms=8
        )
        axes.plot(each.estimate, height, marker, color=colour)
    axes.set_yticks([1, 0], ["robust", "normal\ntheory"])
    axes.set_ylim(-0.7, 1.7)
    axes.locator_params(axis="x", nbins=4)
    _name(axes, name)


def _thinned(count: int) -> Array:
    """Ranks to draw: evenly spread on the normal scale, so that the tails are all there."""
    if count <= MOST_MARKS:
        return np.arange(count)
    edge = special.ndtri(0.5 / count)
    return np.unique((count * special.ndtr(np.linspace(edge, -edge, MOST_MARKS))).astype(int))


def _quantiles(intervals: Intervals, level: float) -> tuple[str, list[Panel], float]:
    analysis = intervals.analysis
    kurtoses = effects.moments(analysis, skewness=False)["kurtosis"]
    panels: list[Panel] = [
        partial(_quantile_panel, name, values, kurtoses[name])
        for name, values in effects.standardised(analysis).items()
    ]
    return (
        "Normal Q-Q plots: the robust intervals allow for tails that leave the line",
        panels,
        0.4 + 2.4 * _rows(len(panels)),
    )


def _quantile_panel(name: str, values: Array, kurtosis: float, axes: Any) -> None:
    ranks = _thinned(len(values))
    axes.axline((0, 0), slope=1, color=LIGHT, ls="--", lw=1)
    axes.plot(
        special.ndtri((ranks + 0.5) / len(values)), np.sort(values)[ranks], "o", color=DARK, ms=3
    )
    axes.set_xlabel("normal quantile", fontsize=8)
    axes.set_ylabel("standardised value", fontsize=8)
    if np.isfinite(kurtosis):
        label = f"excess kurtosis {kurtosis:.1f}"
        axes.text(0.04, 0.96, label, transform=axes.transAxes, va="top", fontsize=8)
    _name(axes, name)


def _caterpillars(intervals: Intervals, level: float) -> tuple[str, list[Panel], float]:
    tables, reach = effects.effect_tables(intervals.analysis), critical_value(level, np.inf)
    panels: list[Panel] = [
        partial(
            _caterpillar, group, table.iloc[:, i], reach * table.iloc[:, i + table.shape[1] // 2]
        )
        for group, table in tables.items()
        for i in range(table.shape[1] // 2)
    ]
    named = max((len(table) for table in tables.values() if len(table) <= MOST_NAMED), default=0)
    title = f"Predicted effects, ± {reach:.2f} conditional standard deviations"
    return title, panels, 0.4 + max(2.4, 0.8 + 0.13 * named) * _rows(len(panels))


def _caterpillar(group: str, effect: pd.Series, reach: pd.Series, axes: Any) -> None:
    ranks = _thinned(len(effect))
    chosen = np.argsort(effect.to_numpy(), kind="stable")[ranks]
    centre, half = effect.to_numpy()[chosen], reach.to_numpy()[chosen]
    few = len(effect) <= MOST_NAMED
    axes.axvline(0, color="black", lw=0.6)
    axes.hlines(ranks + 1, centre - half, centre + half, color=LIGHT, lw=1.2 if few else 0.6)
    axes.plot(centre, ranks + 1, "o", color=DARK, ms=4 if few else 1.5)
    if few:
        labels = [printable(str(label)) for label in effect.index[chosen]]
        short = [label if len(label) <= 22 else f"{label[:10]}…{label[-11:]}" for label in labels]
        axes.set_yticks(ranks + 1, short, fontsize=7, parse_math=False, usetex=False)
    else:
        shown = f" ({len(ranks)} of {len(effect):,} shown)" * (len(ranks) < len(effect))
        axes.set_ylabel(f"rank{shown}", fontsize=8)
    _name(axes, group if effect.name == "Intercept" else f"{group}, {effect.name}")
