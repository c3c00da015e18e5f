"""A whole formula evaluated on the training table, as R's model frame is."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._formula.call import Memory
from poquim._formula.coding import Coding, check_finite, missing_rows
from poquim._formula.evaluate import Evaluator, Given
from poquim._formula.formula import Formula
from poquim._formula.syntax import Node, parse
from poquim._formula.terms import Terms
from poquim._formula.values import LABELLED, LOGICAL, NUMBER, Value
from poquim._reading.column import Reading
from poquim._reading.table import Table


@dataclass(frozen=True, eq=False)
class Numbers:
    """An expression that gives one number a row: a response or an offset."""

    node: Node
    memory: Memory

    def evaluate(self, evaluator: Evaluator) -> Value:
        value = evaluator.variable(
            self.node, "response" if self.node.kind == "column" else "number"
        )
        if value.kind == "matrix" and len(value.data) == 1:
            return Value(NUMBER, value.data[0], per_row=True)
        if value.kind not in (NUMBER, LOGICAL):
            raise PoquimError(f"'{self.node.source}' should hold numbers, but is {value.noun}.")
        return value

    def recode(self, table: Table, given: Given | None = None) -> Array:
        return self.evaluate(Evaluator(table, self.memory, False, given)).data


@dataclass(frozen=True, eq=False)
class Typical:
    """A column as marginal means take it, in each way that the formula reads it.

    A factor has one entry for each of its `labels`. A covariate has no labels, and its mean.
    """

    values: dict[Reading, Value]
    labels: pd.Index | None


class Frame:
    """`absent` has, for each column that leaves rows out, which rows those are."""

    def __init__(self, formula: Formula, table: Table) -> None:
        self.memory, names = Memory(), set(table.names)
        evaluator = Evaluator(table, self.memory, training=True)
        sides = [formula.response] if formula.response else []
        numbers = [
            Numbers(parse(tokens, names), self.memory) for tokens in (*sides, *formula.offsets)
        ]
        self.response, self.offsets = numbers[: len(sides)], numbers[len(sides) :]
        self.fixed = Terms(formula.fixed, names)
        self.effects = [Terms(random.effects, names) for random in formula.random]
        self.numbers = {each: each.evaluate(evaluator) for each in numbers}
        self.values = {
            terms: [evaluator.variable(node) for node in terms.variables]
            for terms in (self.fixed, *self.effects)
        }
        self.cautions, self.read = evaluator.cautions, evaluator.read
        self.absent: dict[str, Array] = {}
        for node, value in self._evaluated():
            if (rows := missing_rows(node, value, evaluator)).any():
                lacking = [name for name in node.columns if evaluator.absent(name).any()]
                name = lacking[0] if len(lacking) == 1 else node.source
                self.absent[name] = self.absent.get(name, False) | rows

    def _evaluated(self) -> list[tuple[Node, Value]]:
        out = [(each.node, value) for each, value in self.numbers.items()]
        for terms, values in self.values.items():
            out += zip(terms.variables, values, strict=True)
        return out

    def check_finite(self, keep: Array, table: Table) -> None:
        for node, value in self._evaluated():
            check_finite(node, value, keep, table)

    def coded(self, terms: Terms, rows: Array | slice, count: int) -> tuple[Coding, Array]:
        """The coding that these rows give the terms, and their (columns, count) matrix."""
        coding = Coding.of(terms, self.values[terms], rows, self.memory)
        coding.check_size(count)
        return coding, coding.matrix(self.values[terms], rows, count)

    def typical(self, coding: Coding, rows: Array | slice) -> dict[str, Typical]:
        """Each column that the fixed effects or the offsets read."""
        nodes = [*(v.node for v in coding.variables.values()), *(o.node for o in self.offsets)]
        wanted = {name for node in nodes for name in node.columns}
        in_factors = {n for v in coding.variables.values() if v.is_factor for n in v.node.columns}
        out = {}
        for name in dict.fromkeys(name for name, _ in self.read if name in wanted):
            ways = {way: value for (column, way), value in self.read.items() if column == name}
            factors = [
                value
                for way, value in ways.items()
                if value.kind in (*LABELLED, LOGICAL) or (way == "labels" and name in in_factors)
            ]
            out[name] = _levels(ways, factors[0], rows) if factors else _mean(ways, rows)
        return out


def _levels(ways: dict[Reading, Value], value: Value, rows: Array | slice) -> Typical:
    """Each level stands for itself by one of its rows."""
    factor = value.as_factor()
    example = np.full(len(factor.labels) + 1, -1)
    example[factor.data[rows]] = np.arange(len(factor.data))[rows]
    used = np.flatnonzero(example[:-1] >= 0)
    values = {way: replace(each, data=each.data[example[used]]) for way, each in ways.items()}
    if value.kind not in (NUMBER, LOGICAL):
        return Typical(values, factor.labels[used])
    numbers = value.data[example[used]]
    kind = bool if value.kind == LOGICAL else float if (numbers % 1).any() else int
    return Typical(values, pd.Index(numbers.astype(kind)))


def _mean(ways: dict[Reading, Value], rows: Array | slice) -> Typical:
    data = next(iter(ways.values())).data[rows]
    mean = data.mean()
    mean = np.nanmean(data) if np.isnan(mean) and not np.isnan(data).all() else mean
    return Typical({way: replace(v, data=np.array([mean])) for way, v in ways.items()}, None)
