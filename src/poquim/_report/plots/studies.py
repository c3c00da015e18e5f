"""The forest plot."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from poquim._report.plots.figure import DARK, LIGHT, PLAIN, Section, name_panel, short, thinned

# With more studies than this they are sorted, and go unnamed.
MOST_NAMED = 80


def forest(
    observed: pd.DataFrame, own: pd.DataFrame, mean: pd.DataFrame, response: str, level: float
) -> Section:
    """Each has `estimate`, `lower` and `upper`: observed, predicted, and of the fixed part."""
    height = 1.4 + 0.17 * min(len(observed), MOST_NAMED)
    panel = partial(_forest, observed, own, mean, response)
    return Section(f"Forest plot, with {100 * level:g}% intervals", [panel], height)


def _forest(
    observed: pd.DataFrame, own: pd.DataFrame, mean: pd.DataFrame, response: str, axes: Any
) -> None:
    named = len(observed) <= MOST_NAMED
    order = np.argsort(observed["estimate"].to_numpy())[thinned(len(observed))]
    observed, own, mean = (t if named else t.iloc[order] for t in (observed, own, mean))
    places, widths = -np.arange(len(observed)), (observed["upper"] - observed["lower"]).to_numpy()
    axes.axvline(0, color="black", lw=0.6)
    axes.hlines(places, observed["lower"], observed["upper"], color=DARK, lw=1)
    areas = 6 + 50 * (widths.min() / widths) ** 2
    axes.scatter(observed["estimate"], places, areas, DARK, marker="s", label="observed")
    axes.plot(own["estimate"], places, "o", mfc="white", color=DARK, ms=4, label="predicted")
    ticks, labels = (list(places), short(observed.index)) if named else ([], [])
    if np.allclose(mean["estimate"], mean["estimate"].iloc[0]):
        (centre, low, high), place = mean[["estimate", "lower", "upper"]].iloc[0], places[-1] - 1.5
        axes.fill([low, centre, high, centre], place + np.array([0, 0.4, 0, -0.4]), color=DARK)
        axes.axvline(centre, color=LIGHT, ls="--", lw=1)
        ticks, labels = [*ticks, place], [*labels, "pooled mean"]
    else:
        label = "fixed effects' mean"
        axes.hlines(places - 0.3, mean["lower"], mean["upper"], color=LIGHT, lw=3, label=label)
    axes.set_yticks(ticks, labels, fontsize=7, **PLAIN)
    axes.legend(fontsize=8, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    name_panel(axes, "", response)
