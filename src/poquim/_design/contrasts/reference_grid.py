"""The reference grid of marginal means: rows of X, or their slopes, averaged within cells."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from poquim._common.arrays import ALL, Array
from poquim._common.errors import PoquimError, warn
from poquim._common.memory import check_memory
from poquim._design.contrasts.cells import Averages, Cells, crossed, find_nests
from poquim._design.contrasts.settings import Input, Settings, spelled
from poquim._design.model import Recipe
from poquim._formula.evaluate import Evaluator, Given
from poquim._formula.syntax import Node
from poquim._formula.terms import FixedTerm
from poquim._formula.values import Value
from poquim._reading.table import Table

# A slope is a central difference over this share of the covariate's range, or of its value where
# that is less and it keeps one sign, as under a log.
STEP = 1e-5
# The arrays of the grid's size that finding the means and their errors holds at once.
GRID_COPIES = 6


@dataclass(frozen=True, eq=False)
class Grid:
    """The `labels` of n means, with their `rows` (columns of X, n) and `offset` (n,).

    In a model of several traits, each mean is that of one of the `traits` (n,).
    """

    labels: pd.DataFrame
    rows: Array
    offset: Array
    traits: Array | None = None


def reference_grid(
    recipe: Recipe,
    shown: Sequence[str],
    at: Mapping[str, Any],
    frequencies: Array | None = None,
    trend: str | None = None,
) -> Grid:
    """The means in the cells of the `shown` factors, the first changing fastest.

    Other factors' levels count by the rows' `frequencies` (N,), or equally. With a `trend`, the
    means are those of the slope in that covariate.
    """
    settings, coding = Settings(recipe, shown, at), recipe.fixed
    slope = None if trend is None else _Slope.of(settings, trend)
    variables = [[coding.variables[i].node for i in term.variables] for term in coding.terms]
    averages = _averages(settings, variables, frequencies)
    count = len(averages.cells)
    check_memory(
        8 * GRID_COPIES * count * len(coding.names),
        f"{count:,} means of {len(coding.names):,} coefficients",
        "Choose some levels with at.",
    )

    def averaged(nodes: list[Node], evaluate: Callable[[_Point], Array]) -> Array:
        """The mean (columns, count) of a function of these variables, or of its slope."""
        inputs = [key for node in nodes for key in settings.inputs(node)]
        cells, weights, wanted = averages.over(inputs)
        point = _Point(settings, cells)
        values = evaluate(point) if slope is None else slope.at(point, inputs, evaluate)
        return np.asarray(weights @ np.atleast_2d(values).T)[wanted].T

    rows = [
        averaged(nodes, partial(_Point.columns, term=term))
        for nodes, term in zip(variables, coding.terms, strict=True)
    ]
    offset = np.zeros(count)
    for each in recipe.offsets:
        offset += averaged([each.node], partial(_Point.numbers, node=each.node))[0]
    labels = {}
    for key in settings.shown:
        setting, places = settings.of[key], averages.cells.levels[key]
        labels[spelled(key)] = np.asarray(setting.typical.labels)[setting.levels(places)]
    return Grid(pd.DataFrame(labels), np.vstack([np.zeros((0, count)), *rows]), offset)


def _averages(
    settings: Settings, variables: list[list[Node]], frequencies: Array | None
) -> Averages:
    """The averages over the inputs, for terms that have these `variables`."""
    axes = settings.axes()
    own = {key: axis for key, axis in axes.items() if key not in settings.derived}
    terms = [{key for node in nodes for key in settings.inputs(node)} for nodes in variables]
    nests = find_nests(own, terms, settings.shown)
    for node in settings.derived:
        inputs = settings.inputs(node)
        cells = crossed([Cells.of_axis(key, axes[key].size) for key in inputs])
        variable = settings.recipe.fixed.variables[settings.variables[node]]
        levels = variable.levels_of(_Point(settings, cells, chosen=False).value(node))
        nests[node] = Cells(cells.levels | {node: levels}, cells.weights)
    return Averages(axes, nests, settings.shown, frequencies)


@dataclass(frozen=True, eq=False)
class _Point:
    """The inputs in some cells, whose levels count among the `chosen` ones or else among all.

    `moved` has an input with the amounts (n,) to add to it. No factor's level follows that move.
    """

    settings: Settings
    cells: Cells
    chosen: bool = True
    moved: tuple[Input, Array] | None = None

    def input_values(self, key: Input) -> dict[Any, Value]:
        """An input's value (n,) in each way that the formula reads it."""
        setting, places = self.settings.of[key], self.cells.levels[key]
        places = setting.levels(places) if self.chosen else places
        move = self.moved[1] if self.moved and self.moved[0] == key else 0
        return {
            w: replace(v, data=v.data[places] + move) for w, v in setting.typical.values.items()
        }

    def value(self, node: Node, reading: Any = "any") -> Value:
        """A variable's value in each cell, which must be defined."""
        if node in self.settings.free:
            return self.input_values(node)["any"]
        given: Given = {}
        known: dict[Node, Value] = {}
        for key in self.settings.inputs(node):
            if isinstance(key, str):
                given |= {(key, way): value for way, value in self.input_values(key).items()}
            else:
                known[key] = self.input_values(key)["any"]
        table, memory = Table.of_no_columns(len(self.cells)), self.settings.recipe.fixed.memory
        evaluator = Evaluator(table, memory, False, given, known)
        value = evaluator.variable(node, reading)
        if value.missing.any() or np.isinf(value.data).any():
            raise PoquimError(
                f"'{node.source}' is infinite or undefined where the means are taken. Choose other "
                "values with at."
            )
        for caution in evaluator.cautions if self.moved is None else ():
            warn(caution)
        return value

    def numbers(self, node: Node) -> Array:
        """An offset's value (n,)."""
        return self.value(node, "response" if node.kind == "column" else "number").data

    def columns(self, term: FixedTerm) -> Array:
        """A term's columns of X, (columns, n)."""
        coding, still = self.settings.recipe.fixed, replace(self, moved=None)
        variables = ((i, coding.variables[i]) for i in term.variables)
        values = {i: (still if v.is_factor else self).value(v.node) for i, v in variables}
        return coding.matrix(values, ALL, len(self.cells), term.pieces)


@dataclass(frozen=True)
class _Slope:
    """The slope in a `covariate`: a column or a transform, which depends on the one `input`."""

    covariate: Input
    input: Input

    @staticmethod
    def of(settings: Settings, trend: str) -> "_Slope":
        key = settings.named(trend, "trend")
        inputs = [key] if isinstance(key, str) else settings.inputs(key)
        wide = [v.node for v in settings.recipe.fixed.variables.values() if v.size > 1]
        is_single = len(inputs) == 1 and key not in wide
        if not is_single or settings.of[inputs[0]].is_factor or inputs[0] not in settings.used():
            raise PoquimError(
                f"'{spelled(key)}' has no trend here. That needs a covariate that is nowhere a "
                "factor, or a transform of one with a single column, and at must not hide it."
            )
        return _Slope(key, inputs[0])

    def at(self, point: _Point, inputs: list[Input], evaluate: Callable[[_Point], Array]) -> Array:
        """The slope (columns, n) at a point of a function of these `inputs`."""
        centre = evaluate(point)
        if self.input not in inputs:
            return np.zeros_like(centre)
        here = self._input(point)
        low, high = point.settings.of[self.input].typical.bounds
        reach = np.full(len(here), high - low if high > low else 1.0)
        step = STEP * (np.minimum(reach, np.abs(here)) if low * high > 0 and here.all() else reach)
        above, below = (replace(point, moved=(self.input, side * step)) for side in (1, -1))
        out: Array = (evaluate(above) - evaluate(below)) / (self._run(above) - self._run(below))
        return out

    def _input(self, point: _Point) -> Array:
        return next(iter(point.input_values(self.input).values())).data

    def _run(self, point: _Point) -> Array:
        """The covariate's value (n,) at a point."""
        if isinstance(self.covariate, str):
            return self._input(point)
        return point.value(self.covariate).data.ravel()
