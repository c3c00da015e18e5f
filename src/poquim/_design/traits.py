"""Several traits as one response, with a row for each value. See "Several traits".

A *record* is a row of the user's data, and a *stacked* row is one trait of one record.
"""

from collections.abc import Container
from dataclasses import dataclass

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._formula.left_side import LeftSide

TRAIT = "trait"


@dataclass(frozen=True, eq=False)
class Stack:
    """Stacked row i has the trait `traits[i]`, of those `names`, in the record `records[i]`.

    A record's rows lie together. A model of one response has no names, and its rows are its
    records, so each method here then returns what it is given.
    """

    names: tuple[str, ...]
    records: Array
    traits: Array

    @staticmethod
    def of(names: tuple[str, ...], present: Array) -> "Stack":
        """The rows of the values that are marked `present` (records, traits)."""
        return Stack(names, *np.nonzero(present))

    @staticmethod
    def complete(names: tuple[str, ...], count: int) -> "Stack":
        """The rows of every trait of this many records."""
        return Stack.of(names, np.ones((count, len(names)), dtype=bool))

    def on_rows(self, values: Array) -> Array:
        """The records' values (..., records) on each of their rows, (..., N)."""
        return values[..., self.records] if self.names else values

    def on_own_rows(self, columns: Array, owners: tuple[int, ...]) -> Array:
        """The records' `columns` (c, records), each on just the rows of the trait that owns it."""
        if not self.names:
            return columns
        return np.asarray(self.on_rows(columns) * (np.array(owners)[:, None] == self.traits))

    def for_each_trait(self, columns: Array) -> Array:
        """The block-diagonal matrix (traits × c, N) with the records' `columns` for each trait."""
        if not self.names:
            return columns
        count = len(self.names)
        return self.on_own_rows(np.tile(columns, (count, 1)), owners_of(count, len(columns)))

    def index(self, labels: pd.Index) -> pd.Index:
        """The rows' labels: those of the records, with the trait as a further level."""
        if not self.names:
            return labels
        own = labels if isinstance(labels, pd.MultiIndex) else pd.MultiIndex.from_arrays([labels])
        codes = [*(each[self.records] for each in own.codes), self.traits]
        names = [*own.names, trait_column(own.names)]
        return pd.MultiIndex([*own.levels, self.names], codes, names=names)


def trait_column(taken: Container[str | None]) -> str:
    """The name for a table's column of traits, beside columns whose names are `taken`."""
    return f"{TRAIT}_" if TRAIT in taken else TRAIT


def owners_of(count: int, width: int) -> tuple[int, ...]:
    """The trait of each column, where each of `count` traits has `width` columns in turn."""
    return tuple(np.repeat(np.arange(count), width).tolist())


@dataclass(frozen=True, eq=False)
class Traits:
    """What a model keeps of its traits: the `stack` of its rows, and each one's `left_sides`.

    `index` labels the records that are used, and `frequencies` says how much each counts in a mean.
    `column` is the name of the traits in a table of means.
    """

    stack: Stack
    left_sides: tuple[LeftSide | None, ...]
    index: pd.Index
    frequencies: Array
    column: str
