"""The reference grid of several traits: that of their records, once for each trait."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.phrases import listing
from poquim._design.contrasts.reference_grid import Grid, reference_grid
from poquim._design.model import Recipe
from poquim._design.traits import Stack, Traits


def trait_grid(
    recipe: Recipe,
    traits: Traits,
    shown: Sequence[str],
    at: Mapping[str, Any],
    frequencies: Array | None,
    trend: str | None,
) -> Grid:
    """The `reference_grid` with the trait as one more factor, the last unless it is `shown`.

    Traits are in different units, so no mean is an average over them.
    """
    column, names = traits.column, traits.stack.names
    others = [name for name in shown if name != column]
    place = shown.index(column) if column in shown else len(others)
    plain = {name: values for name, values in at.items() if name != column}
    grid = reference_grid(recipe, others, plain, frequencies, trend)
    wanted = np.isin(names, _chosen(at.get(column, names), names))
    stack = Stack.of(names, np.tile(wanted, (len(grid.offset), 1)))
    cells = grid.labels.reindex(range(len(grid.offset)))
    # Factors before the trait change faster than it does, and those after it more slowly.
    run = np.zeros(len(cells), dtype=int)
    if others[place:]:
        run = np.cumsum(~cells.iloc[:, place:].duplicated().to_numpy())
    order = np.lexsort((stack.records, stack.traits, stack.on_rows(run)))
    stack = Stack(names, stack.records[order], stack.traits[order])
    labels = cells.iloc[stack.records].reset_index(drop=True)
    labels.insert(place, column, np.array(names, dtype=object)[stack.traits])
    return Grid(labels, stack.for_each_trait(grid.rows), stack.on_rows(grid.offset), stack.traits)


def _chosen(wanted: Any, names: tuple[str, ...]) -> list[str]:
    """The traits that `at` names, if they are among the `names`."""
    several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    chosen = list(map(str, wanted if several else [wanted]))
    if not chosen or not set(chosen) <= set(names):
        raise PoquimError(f"at must name one or more of the traits {listing(names, 8)}.")
    return chosen
