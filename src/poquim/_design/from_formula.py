"""Build a design from a formula and a table."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from poquim._arrays import Array
from poquim._design.checks import check_width
from poquim._design.coding import Coding, Part, encode
from poquim._design.design import Design, Weights, grouped_term
from poquim._design.formula import Formula, RandomPart, check_term_count
from poquim._design.groups import Grouping, group_rows, lookalike_caution
from poquim._design.scaling import orthogonalise
from poquim._design.term import INTERCEPT, Term
from poquim._errors import PoquimError, listing
from poquim._reading.table import Table


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to code new data. Each term takes the listed rows of its coding."""

    fixed: Coding
    offsets: tuple[Coding, ...]
    terms: tuple[tuple[Coding, list[int]], ...]


@dataclass(frozen=True, eq=False)
class Model:
    """A design, with the `offset` and `response` of its rows in the user's units."""

    description: str
    design: Design
    offset: Array | float
    response: Array
    response_name: str
    recipe: Recipe | None = None


class Columns:
    """The columns that a formula uses, read once, and which rows have them all."""

    def __init__(self, formula: Formula, table: Table, weights: Any = None) -> None:
        if not len(table):
            raise PoquimError("The data have no rows.")
        self.formula = formula
        self.response = [Part.of(formula.response, table, True)] if formula.response else []
        self.fixed = Part.of(formula.fixed, table)
        self.offsets = [Part.of(tokens, table, True) for tokens in formula.offsets]
        self.effects = [Part.of(random.effects, table) for random in formula.random]
        parts = [*self.response, self.fixed, *self.offsets, *self.effects]
        self.values = {part: part.read(table) for part in parts}
        names = dict.fromkeys(name for random in formula.random for name in random.group)
        self.groups = {name: table.labels(name) for name in names}
        absent = {name: codes < 0 for name, (codes, _) in self.groups.items()}
        for part in parts:
            for alias, values in self.values[part].items():
                absent[part.columns[alias][0]] = pd.isna(values)
        self.table = table.only(absent)
        self.weights = None if weights is None else _read_weights(weights, table)
        if self.weights is not None:
            absent[weights if isinstance(weights, str) else "weights"] = np.isnan(self.weights)
        self.missing = {name: int(rows.sum()) for name, rows in absent.items() if rows.any()}
        self.complete = np.ones(len(table), dtype=bool)
        for name, count in self.missing.items():
            if count == len(table):
                raise PoquimError(f"Column '{name}' has no values: all {count:,} are missing.")
            self.complete &= ~absent[name]
        if not self.complete.any():
            raise PoquimError(f"No row is complete: each lacks one of {listing(self.missing)}.")

    def build(self, keep: Array | None = None) -> Model:
        """The model on the complete rows, or on those of them in `keep`."""
        keep = self.complete if keep is None else keep & self.complete
        rows = slice(None) if keep.all() else keep
        notes = list(self._notes(rows))

        def coded(part: Part) -> tuple[Coding, Array]:
            return encode(part, self.table, self.values[part], keep)

        weights = Weights.of(None if self.weights is None else self.weights[rows])
        fixed, x = coded(self.fixed)
        _check_factors(fixed)
        basis = orthogonalise(x, weights.roots)
        del x
        read = {name: (codes[rows], labels) for name, (codes, labels) in self.groups.items()}
        terms: list[Term] = []
        groupings: list[Grouping] = []
        recipes: list[tuple[Coding, list[int]]] = []
        seen: set[tuple[frozenset[str], str]] = set()
        for random, part in zip(self.formula.random, self.effects, strict=True):
            coding, z = coded(part)
            _check_effects(random, coding, z, seen)
            grouping, codes = group_rows(random.group, read)
            for chosen in (
                [slice(i, i + 1) for i in range(len(z))] if random.independent else [slice(None)]
            ):
                group, effects = ":".join(random.group), coding.names[chosen]
                terms.append(
                    grouped_term(group, effects, z[chosen], codes, grouping.levels, weights)
                )
                groupings.append(grouping)
                recipes.append((coding, list(range(len(z)))[chosen]))
        offsets = [coded(part) for part in self.offsets]
        name, response = "", np.zeros(0)
        for part in self.response:
            coding, (response,) = coded(part)
            name = coding.names[0]
        index = self.table.index[rows]
        omitted = len(self.table) - len(index)
        design = Design(
            basis,
            fixed.names,
            tuple(terms),
            tuple(groupings),
            weights,
            index,
            omitted,
            tuple(notes),
        )
        recipe = Recipe(fixed, tuple(coding for coding, _ in offsets), tuple(recipes))
        offset = sum((values[0] for _, values in offsets), 0.0)
        return Model(self.formula.text, design, offset, response, name, recipe)

    def _notes(self, rows: Array | slice) -> Iterator[str]:
        yield from self.table.notes
        if self.missing:
            counts = ", ".join(f"{name}: {count:,}" for name, count in self.missing.items())
            yield (
                f"{np.count_nonzero(~self.complete):,} of {len(self.table):,} rows were left out "
                f"for missing values ({counts})."
            )
        labelled = dict(self.groups)
        for part in (self.fixed, *self.effects):
            for alias, values in self.values[part].items():
                if isinstance(values, pd.Categorical):
                    labelled[part.columns[alias][0]] = values.codes, values.categories
        for name, (codes, labels) in labelled.items():
            if caution := lookalike_caution(name, codes[rows], labels):
                yield caution


def _read_weights(weights: Any, table: Table) -> Array:
    if isinstance(weights, str):
        values = table.numbers(weights)
    elif isinstance(weights, pd.Series) and not weights.index.equals(table.index):
        raise PoquimError(
            "The weights have a different index from the data. Name a column, or pass an array."
        )
    else:
        try:
            values = np.array(weights, dtype=float)
        except (TypeError, ValueError):
            raise PoquimError("The weights must be a column's name, or numbers.") from None
    if values.shape != (len(table),):
        raise PoquimError(f"There are {values.size:,} weights for {len(table):,} rows.")
    bad = (values <= 0) | np.isinf(values)
    if bad.any():
        raise PoquimError(
            f"The weights must be positive and finite, but {table.where(int(bad.argmax()))} has "
            f"{values[bad][0]:g}. Remove rows that should not count."
        )
    return values


def _check_factors(coding: Coding) -> None:
    for alias, levels in coding.levels.items():
        if len(levels) == 1 and not any(coding.part.labels[alias] in name for name in coding.names):
            raise PoquimError(
                f"The factor '{coding.part.labels[alias]}' has only the level '{levels[0]}' in the "
                "rows used, so it has no effect to estimate. Drop it from the formula."
            )


def _check_effects(
    random: RandomPart, coding: Coding, z: Array, seen: set[tuple[frozenset[str], str]]
) -> None:
    if not coding.names:
        raise PoquimError(f"{random.source} has no effects. Write (1 | g) for an intercept.")
    _check_factors(coding)
    if random.independent:
        check_term_count(len(z))
    else:
        check_width(random.source, len(z))
    for name, values in zip(coding.names, z, strict=True):
        if name != INTERCEPT and (values == values[0]).all():
            raise PoquimError(
                f"The slope in {random.source} cannot be estimated: '{name}' is constant."
            )
        if (frozenset(random.group), name) in seen:
            what = "intercept" if name == INTERCEPT else f"slope on '{name}'"
            raise PoquimError(
                f"The formula has a repeated term: the {what} for '{':'.join(random.group)}' comes "
                f"again in {random.source}. For a slope with no intercept, write (0 + x | g)."
            )
        seen.add((frozenset(random.group), name))
