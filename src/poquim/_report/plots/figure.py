"""Lay out sections of panels as one figure."""

import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from poquim._common.arrays import Array
from poquim._common.phrases import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DARK, LIGHT = "#0b3c6f", "#9a9a9a"
# The most marks in a panel, and the most levels that are named one by one.
MOST_MARKS = 400
MOST_NAMED = 30
# Users' text is never mathematics.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

Panel = Callable[[Any], None]


@dataclass(frozen=True)
class Section:
    """Each of the `panels` draws on the axes that it is given, which are `height` inches high."""

    title: str
    panels: list[Panel]
    height: float = 2.4

    @property
    def across(self) -> int:
        return 2 if len(self.panels) == 4 else min(len(self.panels), 3)

    @property
    def rows(self) -> int:
        return math.ceil(len(self.panels) / self.across)


def draw(sections: Sequence[Section]) -> "Figure":
    from matplotlib.figure import Figure

    heights = [0.4 + section.height * section.rows for section in sections]
    figure = Figure(figsize=(8.5, sum(heights)), layout="constrained")
    parts = figure.subfigures(len(sections), 1, height_ratios=heights, squeeze=False)[:, 0]
    for part, section in zip(parts, sections, strict=True):
        part.suptitle(section.title, x=0.01, ha="left", fontweight="bold", fontsize=11, **PLAIN)
        for i, panel in enumerate(section.panels, 1):
            axes = part.add_subplot(section.rows, section.across, i)
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(labelsize=8)
            panel(axes)
    return figure


def name_panel(axes: Any, text: str, x: str = "", y: str = "") -> None:
    axes.set_title(textwrap.fill(printable(text), 34, max_lines=3), fontsize=9, **PLAIN)
    axes.set_xlabel(printable(x), fontsize=8, **PLAIN)
    axes.set_ylabel(printable(y), fontsize=8, **PLAIN)


def short(labels: Iterable[object]) -> list[str]:
    words = (printable(str(label)) for label in labels)
    return [word if len(word) <= 22 else f"{word[:10]}…{word[-11:]}" for word in words]


def thinned(count: int) -> Array:
    """Ranks to draw: evenly spread on the normal scale, so that the tails are all there."""
    if count <= MOST_MARKS:
        return np.arange(count)
    edge = special.ndtri(0.5 / count)
    return np.unique((count * special.ndtr(np.linspace(edge, -edge, MOST_MARKS))).astype(int))
