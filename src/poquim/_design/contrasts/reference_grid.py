"""The reference grid of marginal means: rows of X, averaged over the factors not shown."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.phrases import composed, listing, nearest
from poquim._design.identifiers import Identifiers
from poquim._design.model import Recipe
from poquim._formula.evaluate import Given
from poquim._formula.frame import Typical
from poquim._formula.syntax import Node
from poquim._formula.values import DATE
from poquim._reading.column import days_since_1970
from poquim._reading.table import Table

MOST_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Grid:
    """The `labels` of n means, with their `rows` (columns of X, n) and `offset` (n,)."""

    labels: pd.DataFrame
    rows: Array
    offset: Array


def reference_grid(recipe: Recipe, shown: Sequence[str], at: Mapping[str, Any]) -> Grid:
    """Every combination of the `shown` columns, the first changing fastest."""
    columns = dict(recipe.typical)
    for name, wanted in at.items():
        column = _column(recipe, name, list(columns), "at")
        columns[column] = _set(column, columns[column], wanted)
    factors = [name for name, each in columns.items() if each.labels is not None]
    names = [_shown(recipe, name, factors) for name in shown]
    if len(set(names)) < len(names):
        raise PoquimError(f"The factor and by name the same column twice: {listing(names)}.")
    count = math.prod(_size(columns[name]) for name in names)
    rows, offset = [], np.zeros(count)
    for term in recipe.fixed.terms:
        table, given = _cells(
            columns, names, [recipe.fixed.variables[i].node for i in term.variables]
        )
        coded = recipe.fixed.recode(table, [term], given)
        rows.append(coded.reshape(len(coded), len(table) // count, count).mean(axis=1))
    for each in recipe.offsets:
        offset += each.recode(*_cells(columns, names, [each.node])).reshape(-1, count).mean(axis=0)
    places = _places([_size(columns[name]) for name in names])
    labels = {n: np.asarray(columns[n].labels)[p] for n, p in zip(names, places, strict=True)}
    return Grid(pd.DataFrame(labels), np.vstack(rows), offset)


def _column(recipe: Recipe, name: object, choices: list[str], purpose: str) -> str:
    """The column that a user's name means, which may be spelled as in the formula: factor(dose)."""
    nodes = (variable.node for variable in recipe.fixed.variables.values())
    spelled = {node.source: node.columns[0] for node in nodes if len(node.columns) == 1}
    name = composed(str(name))
    if (column := name if name in recipe.typical else spelled.get(name)) is None:
        offer = f"The choices are {listing(choices, 20)}." if choices else "There are none."
        hint = nearest(name, choices)
        hint = f"{hint} " if hint.startswith("Did") else ""
        raise PoquimError(f"The fixed effects have no '{name}' for {purpose}. {hint}{offer}")
    return column


def _shown(recipe: Recipe, name: str, factors: list[str]) -> str:
    """The column behind a name whose means are wanted, which must be one of the `factors`."""
    column = _column(recipe, name, factors, "marginal means")
    if column not in factors:
        offer = f"The factors are {listing(factors, 20)}." if factors else "There is no factor."
        raise PoquimError(
            f"'{column}' is a covariate, not a factor. {offer} For means at chosen values, add "
            f'at={{"{column}": [...]}}.'
        )
    return column


def _set(name: str, column: Typical, wanted: Any) -> Typical:
    """A factor with only some levels, or a covariate as if its chosen values were levels."""
    several = isinstance(wanted, Iterable) and not isinstance(wanted, str | Mapping)
    labels = pd.Index(list(wanted) if several else [wanted], tupleize_cols=False)
    if labels.empty or not Identifiers.of(labels).spelled.is_unique:
        raise PoquimError(f"at needs one or more different values for '{name}'.")
    if column.labels is None:
        numbers = _numbers(name, labels, next(iter(column.values.values())).kind == DATE)
        return Typical({way: replace(v, data=numbers) for way, v in column.values.items()}, labels)
    places = Identifiers.of(column.labels).find(Identifiers.of(labels))
    if (places < 0).any():
        raise PoquimError(
            f"'{name}' has no level {listing(labels[places < 0])}. Its levels are "
            f"{listing(column.labels, 20)}."
        )
    values = {way: replace(v, data=v.data[places]) for way, v in column.values.items()}
    return Typical(values, column.labels[places])


def _numbers(name: str, labels: pd.Index, dates: bool) -> Array:
    """A covariate's chosen values as finite numbers, with dates in days."""
    try:
        numbers = days_since_1970(labels) if dates else labels.to_numpy(float)
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all():
        kind = "dates" if dates else "finite numbers"
        raise PoquimError(f"'{name}' is a covariate, so at needs {kind}, not {listing(labels)}.")
    return numbers


def _size(column: Typical) -> int:
    """The number of values that a column takes in the grid."""
    return 1 if column.labels is None else len(column.labels)


def _places(sizes: list[int]) -> Array:
    """Every combination of places (columns, cells), the first column changing fastest."""
    return np.indices(sizes[::-1]).reshape(len(sizes), -1)[::-1]


def _cells(columns: dict[str, Typical], shown: list[str], nodes: list[Node]) -> tuple[Table, Given]:
    """The combinations of the shown columns and of those that the nodes read, as new rows."""
    names = list(dict.fromkeys([*shown, *(name for node in nodes for name in node.columns)]))
    sizes = [_size(columns[name]) for name in names]
    if (count := math.prod(sizes)) > MOST_CELLS:
        raise PoquimError(
            f"These means need all {count:,} combinations of {listing(names)}, and the limit is "
            f"{MOST_CELLS:,}. Choose some levels with at."
        )
    given = {
        (name, way): replace(value, data=value.data[places])
        for name, places in zip(names, _places(sizes), strict=True)
        for way, value in columns[name].values.items()
    }
    return Table(names, dict[str, pd.Series]().__getitem__, pd.RangeIndex(count)), given
