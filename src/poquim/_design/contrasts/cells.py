"""The cells of several factors, and the weights that average over them. See "Marginal means".

Crossed factors have every combination of their levels. A nested factor has only the levels that
occur within its parents', so it forms a *family* with them. Families are averaged over
independently, which spares the product of them all.
"""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter

import numpy as np
from scipy import sparse

from poquim._common.arrays import Array, Matrix, ranges
from poquim._common.errors import PoquimError
from poquim._common.partitions import enclosing, joint_codes

MOST_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Axis:
    """A factor with `size` levels, or a covariate with that many chosen values.

    `rows` (N,) is each fitted row's level, if it has one. `kept` lists the levels to use, in order.
    """

    size: int
    rows: Array | None = None
    kept: Array | None = None

    def places(self, levels: Array) -> Array:
        """The place of each of these levels among the kept ones, or −1."""
        if self.kept is None:
            return levels
        out = np.full(self.size, -1)
        out[self.kept] = np.arange(len(self.kept))
        return np.asarray(out[levels])


@dataclass(frozen=True, eq=False)
class Cells:
    """n combinations of levels: each axis's `levels` (n,) by its key, and `weights` (n,)."""

    levels: dict[Hashable, Array]
    weights: Array

    @staticmethod
    def of(levels: Mapping[Hashable, Array]) -> "Cells":
        """The distinct combinations among these, each weighted by how often it occurs."""
        return Cells(dict(levels), np.ones(len(next(iter(levels.values()))))).margin(list(levels))

    @staticmethod
    def of_axis(key: Hashable, size: int) -> "Cells":
        """A cell of weight 1 for each level of one axis."""
        return Cells({key: np.arange(size)}, np.ones(size))

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, chosen: Array) -> "Cells":
        return Cells({key: own[chosen] for key, own in self.levels.items()}, self.weights[chosen])

    def without_gaps(self) -> "Cells":
        """The cells in which no level is −1."""
        whole = np.ones(len(self), dtype=bool)
        for own in self.levels.values():
            whole &= own >= 0
        return self.take(whole)

    def numbered(self, keys: Sequence[Hashable]) -> Array:
        """Each cell's number (n,) among the combinations of these axes, the first the fastest."""
        out = np.zeros(len(self), dtype=np.intp)
        for key in reversed(keys) if len(self) else ():
            out = joint_codes(out, self.levels[key], int(self.levels[key].max()) + 1)[0]
        return out

    def margin(self, keys: Sequence[Hashable]) -> "Cells":
        """The combinations of these axes alone, in order, each with the sum of its weights."""
        numbers = self.numbered(keys)
        weights = np.bincount(numbers, self.weights)
        example = np.empty(len(weights), dtype=np.intp)
        example[numbers] = np.arange(len(self))
        return Cells({key: self.levels[key][example] for key in keys}, weights)

    def numbered_with(self, other: "Cells", keys: Sequence[Hashable]) -> tuple[Array, Array]:
        """`numbered` for these cells and for the other's, on one numbering."""
        both = {key: np.append(self.levels[key], other.levels[key]) for key in keys}
        numbers = Cells(both, np.zeros(len(self) + len(other))).numbered(keys)
        return numbers[: len(self)], numbers[len(self) :]


def crossed(parts: Sequence[Cells]) -> Cells:
    """Every combination of the parts' cells, with the product of their weights."""
    if (count := math.prod(map(len, parts))) > MOST_CELLS:
        raise PoquimError(
            f"This needs all {count:,} combinations of the levels of several factors, and the "
            f"limit is {MOST_CELLS:,}. Choose some levels with at."
        )
    places = np.indices([len(part) for part in parts[::-1]]).reshape(len(parts), count)[::-1]
    taken = [part.take(own) for part, own in zip(parts, places, strict=True)]
    levels = {key: own for part in taken for key, own in part.levels.items()}
    return Cells(levels, math.prod((part.weights for part in taken), start=np.ones(count)))


def find_nests(
    axes: Mapping[Hashable, Axis],
    terms: Sequence[Collection[Hashable]],
    shown: Collection[Hashable],
) -> dict[Hashable, Cells]:
    """For each nested factor, the combinations of its levels and its parents' that have rows.

    The data nest it in any coarser factor that its level settles. The `terms` nest it in those
    that it never appears without, as in a/b, unless it is `shown` without them: b's labels are
    then taken to mean the same in every level of a, and a missing combination to be an empty cell.
    """
    rows = {key: axis.rows for key, axis in axes.items() if axis.rows is not None}
    parents = {
        key: [
            other
            for other in rows
            if axes[other].size < axes[key].size
            and enclosing(own, axes[key].size, rows[other]) is not None
        ]
        for key, own in rows.items()
    }

    def descends(key: Hashable, ancestor: Hashable) -> bool:
        return key == ancestor or any(descends(parent, ancestor) for parent in parents[key])

    out = {}
    for key in rows:
        for other in (other for other in rows if other not in parents[key]):
            beside = [other in term for term in terms if key in term]
            is_outer = beside and all(beside) and any(other in t and key not in t for t in terms)
            if is_outer and (other in shown or key not in shown) and not descends(other, key):
                parents[key].append(other)
        if parents[key]:
            out[key] = Cells.of({each: rows[each] for each in (key, *parents[key])})
    return out


class Averages:
    """The `cells` of the `shown` axes, and the means within them over all the other axes.

    `nests` has, for each nested axis, the combinations that it may have with its parents. With
    `frequencies` (N,), levels count as often as their rows do, and otherwise equally.
    """

    def __init__(
        self,
        axes: Mapping[Hashable, Axis],
        nests: Mapping[Hashable, Cells],
        shown: Sequence[Hashable],
        frequencies: Array | None = None,
    ) -> None:
        self.shown = list(shown)
        parents = {key: [k for k in nests[key].levels if k != key] for key in nests}
        self.families = [
            _equally_weighted(f, axes, parents) for f in _families(axes, nests, parents)
        ]
        if frequencies is not None:
            self.families = self._proportional(axes, frequencies)
        if not all(map(len, self.families)):
            raise PoquimError("No row has the levels that at chooses, taken together.")
        self.cells = self._on(self.shown, self.shown).margin(self.shown)

    def _on(self, touched: Collection[Hashable], keys: Collection[Hashable]) -> Cells:
        """The cells of these `keys`, within the families that have any of the `touched` ones."""
        families = (each for each in self.families if any(key in touched for key in each.levels))
        return crossed([each.margin([k for k in each.levels if k in keys]) for each in families])

    def _proportional(self, axes: Mapping[Hashable, Axis], frequencies: Array) -> list[Cells]:
        """The families with the weights of their rows. Those that are not shown become one."""
        rows = {key: axis.places(axis.rows) for key, axis in axes.items() if axis.rows is not None}
        kept = Cells(rows, frequencies).without_gaps()
        out, hidden = [], list[Hashable]()
        for family in self.families:
            keys = list(family.levels)
            if any(key not in rows for key in keys) or all(key in self.shown for key in keys):
                out.append(family)
            elif any(key in self.shown for key in keys):
                out.append(kept.margin(keys))
            else:
                hidden += keys
        return [*out, kept.margin(hidden)] if hidden else out

    def over(self, used: Collection[Hashable]) -> tuple[Cells, Matrix, Array]:
        """What it takes to average a function of the `used` axes within each shown cell.

        That is the n cells at which to evaluate it, the weights (m, n) of its m different means,
        and which of those each of `cells` has.
        """
        cells = self._on(used, {*used, *self.shown})
        own, wanted = cells.numbered_with(self.cells, [k for k in self.shown if k in cells.levels])
        weights = cells.weights / np.bincount(own, cells.weights)[own]
        return cells, sparse.csr_array((weights, (own, np.arange(len(cells))))), wanted


def _families(
    axes: Mapping[Hashable, Axis],
    nests: Mapping[Hashable, Cells],
    parents: Mapping[Hashable, list[Hashable]],
) -> list[Cells]:
    """The cells of each family, with parents before the axes that are nested in them."""
    out: list[Cells] = []
    for key in TopologicalSorter({key: parents.get(key, ()) for key in axes}).static_order():
        if key not in nests:
            out.append(Cells.of_axis(key, axes[key].size))
            continue
        above = [family for family in out if any(k in family.levels for k in parents[key])]
        out = [family for family in out if family not in above]
        out.append(_within(crossed(above), key, nests[key], parents[key]))
    return out


def _within(outer: Cells, key: Hashable, nest: Cells, parents: list[Hashable]) -> Cells:
    """Each outer cell, split into the levels that the nested axis has there.

    A cell that has none gets the first level. Its mean is then not estimable, and is not lost.
    """
    own, theirs = outer.numbered_with(nest, parents)
    order = np.argsort(theirs, kind="stable")
    starts, stops = (np.searchsorted(theirs[order], own, side) for side in ("left", "right"))
    counts = np.maximum(stops - starts, 1)
    inner = np.append(nest.levels[key][order], 0)[
        ranges(np.where(stops > starts, starts, -1), counts)
    ]
    out = outer.take(np.repeat(np.arange(len(outer)), counts))
    return Cells(out.levels | {key: inner}, out.weights)


def _equally_weighted(
    family: Cells, axes: Mapping[Hashable, Axis], parents: Mapping[Hashable, list[Hashable]]
) -> Cells:
    """The family's kept cells, in which each parent's weight is shared equally by its levels."""
    places = {key: axes[key].places(levels) for key, levels in family.levels.items()}
    kept = Cells(places, family.weights).without_gaps()
    weights = np.ones(len(kept))
    for key in (key for key in places if key in parents):
        pairs = kept.margin([key, *parents[key]])
        own, theirs = kept.numbered_with(pairs, parents[key])
        weights /= np.bincount(theirs)[own]
    return Cells(kept.levels, weights)
