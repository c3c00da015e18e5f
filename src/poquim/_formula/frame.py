"""A whole formula evaluated on the training table, as R's model frame is."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.phrases import listing
from poquim._formula.call import Memory
from poquim._formula.coding import INTERCEPT, Coding, check_finite, missing_rows
from poquim._formula.evaluate import Evaluator
from poquim._formula.formula import Formula
from poquim._formula.left_side import LeftSide
from poquim._formula.syntax import Node, parse
from poquim._formula.terms import Terms
from poquim._formula.values import LABELLED, LOGICAL, NUMBER, Value
from poquim._reading.column import Reading
from poquim._reading.table import Table

# The rows, besides its two extremes, on which the undoing of a response's transform is checked.
FURTHER_EXAMPLES = 8
MOST_TRAITS = 8


class ResponseForm(Enum):
    """What a formula's left side may be."""

    NUMBERS = auto()
    # Numbers, a factor, or cbind(successes, failures).
    OUTCOMES = auto()
    # Numbers, or cbind() of several traits.
    TRAITS = auto()


@dataclass(frozen=True, eq=False)
class Numbers:
    """An expression that gives one number a row: a response or an offset.

    If it `may_be_factor`, it can give a level a row instead.
    """

    node: Node
    memory: Memory
    may_be_factor: bool = False

    def evaluate(self, evaluator: Evaluator) -> Value:
        if self.may_be_factor and (value := evaluator.variable(self.node)).kind in LABELLED:
            return value.as_factor()
        value = evaluator.variable(
            self.node, "response" if self.node.kind == "column" else "number"
        )
        if value.kind == "matrix" and len(value.data) == 1:
            return Value(NUMBER, value.data[0], per_row=True)
        if value.kind not in (NUMBER, LOGICAL):
            raise PoquimError(f"'{self.node.source}' should hold numbers, but is {value.noun}.")
        return value

    def recode(self, table: Table) -> Array:
        return self.evaluate(Evaluator(table, self.memory, training=False)).data


@dataclass(frozen=True, eq=False)
class Typical:
    """A column as marginal means take it, in each way that the formula reads it.

    A factor has one entry for each of its `labels`, and `rows` (N,) has each fitted row's place
    among those. A covariate has no labels. Its one entry is its mean, and it lies within `bounds`.
    """

    values: dict[Reading, Value]
    labels: pd.Index | None
    rows: Array | None = None
    bounds: tuple[float, float] = (np.nan, np.nan)


class Frame:
    """`absent` has, for each column that leaves rows out, which rows those are.

    `left` is the formula's left side, if it has one, and `response` has that or its columns. If
    those are the named `traits`, it is `lacking` and not `absent` that has the rows without each.
    """

    def __init__(
        self, formula: Formula, table: Table, form: ResponseForm = ResponseForm.NUMBERS
    ) -> None:
        self.memory, names = Memory(), set(table.names)
        evaluator = Evaluator(table, self.memory, training=True)
        self.left = parse(formula.response, names) if formula.response else None
        self.response = [] if self.left is None else self._response_columns(self.left, form)
        self.traits = _trait_names(self.left) if form is ResponseForm.TRAITS else ()
        self.offsets = [Numbers(parse(tokens, names), self.memory) for tokens in formula.offsets]
        self.fixed = Terms(formula.fixed, names)
        self.effects = [Terms(random.effects, names) for random in formula.random]
        with _offering_binomial(self.left, table):
            self.numbers = {each: each.evaluate(evaluator) for each in self.response}
        self.numbers |= {each: each.evaluate(evaluator) for each in self.offsets}
        self.values = {
            terms: [evaluator.variable(node) for node in terms.variables]
            for terms in (self.fixed, *self.effects)
        }
        # A labelled variable that gave its codes is still a factor for marginal means.
        for name, way in list(evaluator.read):
            if name in table.value_labels and way in ("codes", "converted"):
                evaluator.variable(Node("column", name, source=name))
        self.cautions, self.read = evaluator.cautions, evaluator.read
        self.absent: dict[str, Array] = {}
        self.lacking = [
            missing_rows(each.node, self.numbers[each], evaluator) for each in self._of_traits
        ]
        for node, value in self._evaluated():
            if (rows := missing_rows(node, value, evaluator)).any():
                lacking = [name for name in node.columns if evaluator.absent(name).any()]
                name = lacking[0] if len(lacking) == 1 else node.source
                self.absent[name] = self.absent.get(name, False) | rows

    def _response_columns(self, left: Node, form: ResponseForm) -> list[Numbers]:
        """The left side as one expression, or as those of the columns in its cbind()."""
        if form is ResponseForm.NUMBERS and _is_cbind(left):
            raise PoquimError(
                f"'{left.source}' needs the linear model, which fits several traits, or "
                'family="binomial", for successes and failures. Other families take one response.'
            )
        if not _is_cbind(left):
            return [Numbers(left, self.memory, may_be_factor=form is ResponseForm.OUTCOMES)]
        if form is ResponseForm.OUTCOMES and len(left.arguments) != 2:
            raise PoquimError(
                f"'{left.source}' must have two columns, as in cbind(successes, failures)."
            )
        return [Numbers(column, self.memory) for column in left.arguments]

    @property
    def _of_traits(self) -> list[Numbers]:
        """The expressions of the traits, if there are several."""
        return self.response if self.traits else []

    def _evaluated(self) -> list[tuple[Node, Value]]:
        """Each expression that a row needs in order to be used, with its value."""
        out = [(e.node, value) for e, value in self.numbers.items() if e not in self._of_traits]
        for terms, values in self.values.items():
            out += zip(terms.variables, values, strict=True)
        return out

    def check_finite(self, keep: Array, table: Table) -> None:
        for node, value in self._evaluated():
            is_offset = any(node is each.node for each in self.offsets)
            advice = " If those have no exposure, leave them out." * is_offset
            check_finite(node, value, keep, table, advice)
        for each, lacking in zip(self._of_traits, self.lacking, strict=True):
            check_finite(each.node, self.numbers[each], keep & ~lacking, table)

    def coded(
        self, terms: Terms, rows: Array | slice, count: int, coding: Coding | None = None
    ) -> tuple[Coding, Array]:
        """The terms' `coding`, by default that of these rows, and their (columns, count) matrix."""
        coding = coding or Coding.of(terms, self.values[terms], rows, self.memory)
        coding.check_size(count)
        return coding, coding.matrix(self.values[terms], rows, count)

    def levels(self, coding: Coding, rows: Array | slice) -> dict[int, Array]:
        """For each factor among the fixed effects' variables, the level (N,) of these rows."""
        values = self.values[self.fixed]
        return {
            i: _shortest(variable.levels_of(values[i])[rows], variable.size)
            for i, variable in coding.variables.items()
            if variable.is_factor
        }

    def left_side(self, rows: Array | slice, trait: int = 0) -> LeftSide | None:
        """The response or a trait as an expression, or None if it is a bare column or is absent."""
        if not self.response or (node := self.response[trait].node).kind == "column":
            return None
        if not len(values := self.numbers[self.response[trait]].data[rows]):
            return None
        columns = {name: v for (name, _), v in reversed(self.read.items()) if name in node.columns}
        chosen = [values.argmin(), values.argmax(), *range(min(len(values), FURTHER_EXAMPLES))]
        # A column's least value shows whether a power has lost its sign.
        chosen += [column.data[rows].argmin() for column in columns.values()]
        examples = {
            Node("column", name): replace(column, data=column.data[rows][chosen])
            for name, column in columns.items()
        }
        return LeftSide(node, self.memory, examples)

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


def _is_cbind(left: Node) -> bool:
    """Whether a left side binds several columns."""
    return (left.kind, left.text) == ("call", "cbind")


def _trait_names(left: Node | None) -> tuple[str, ...]:
    """The name of each trait in a left side's cbind(), or nothing if it has no cbind()."""
    if left is None or not _is_cbind(left):
        return ()
    names = tuple(
        keyword or (node.text if node.kind == "column" else node.source)
        for keyword, node in zip(left.keywords, left.arguments, strict=True)
    )
    if not 2 <= len(names) <= MOST_TRAITS:
        raise PoquimError(
            f"cbind() has {len(names)} trait(s), and takes from 2 to {MOST_TRAITS}."
            + " Fit them in pairs, or each alone with poquim.fit_many." * (len(names) > 2)
        )
    if INTERCEPT in names:
        raise PoquimError(f"A trait cannot be named '{INTERCEPT}'. Write cbind(name = ...).")
    if twice := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise PoquimError(f"'{left.source}' has the trait {listing(twice)} twice.")
    return names


@contextmanager
def _offering_binomial(left: Node | None, table: Table) -> Iterator[None]:
    """Add to an error about the response that a column of two words suits the binomial family."""
    try:
        yield
    except PoquimError as error:
        if left is None or left.kind != "column" or "should hold numbers" not in str(error):
            raise
        if len(labels := table.labels(left.text)[1]) != 2:
            raise
        raise PoquimError(
            f"The response '{left.text}' should hold numbers, but has the two levels "
            f'{listing(labels)}. For a logistic model, fit with family="binomial".'
        ) from None


def _levels(ways: dict[Reading, Value], value: Value, rows: Array | slice) -> Typical:
    """Each level stands for itself by one of its rows."""
    factor = value.as_factor()
    example = np.full(len(factor.labels) + 1, -1)
    example[factor.data[rows]] = np.arange(len(factor.data))[rows]
    used = np.flatnonzero(example[:-1] >= 0)
    values = {way: replace(each, data=each.data[example[used]]) for way, each in ways.items()}
    # A row may lack the column, if only is.na() reads it. It then has no level to count for.
    places = np.append(np.cumsum(example[:-1] >= 0) - 1, -1)[factor.data[rows]]
    own = _shortest(places, len(used)) if places.min() >= 0 else None
    if value.kind not in (NUMBER, LOGICAL):
        return Typical(values, factor.labels[used], own)
    numbers = value.data[example[used]]
    kind = bool if value.kind == LOGICAL else float if (numbers % 1).any() else int
    return Typical(values, pd.Index(numbers.astype(kind)), own)


def _mean(ways: dict[Reading, Value], rows: Array | slice) -> Typical:
    data = next(iter(ways.values())).data[rows]
    mean = data.mean()
    mean = np.nanmean(data) if np.isnan(mean) and not np.isnan(data).all() else mean
    values = {way: replace(v, data=np.array([mean])) for way, v in ways.items()}
    return Typical(values, None, bounds=(np.fmin.reduce(data), np.fmax.reduce(data)))


def _shortest(levels: Array, count: int) -> Array:
    """The numbers of `count` levels in the fewest bytes, since a fit keeps them for each row."""
    return levels.astype(np.min_scalar_type(-count - 1))
