"""Where each entry of the mixed-model equations lies, in one flat array.

Columns are numbered in the order of elimination. The array holds, for each round, its levels' own
triangles and then their *border*, the entries that join them to later columns. The last block
follows them. Elimination fills no other entry, and the inverse is found on just these.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from poquim._common.arrays import ALL, Array, Index, Matrix, index_type, ranges
from poquim._common.memo import lazy, remembered
from poquim._common.symmetric import triangle
from poquim._design.term import Term
from poquim._solver.elimination.border_products import BorderProducts, is_wide
from poquim._solver.planning.graph import Edges, LevelSet


@dataclass(frozen=True, eq=False)
class Part:
    """Some `levels` of one term, whose columns lie together in the order of elimination.

    Effect a of the i-th level is column `columns.start` + a·count + i.
    """

    term: int
    levels: Array
    width: int
    columns: slice

    @property
    def count(self) -> int:
        """The number of levels."""
        return len(self.levels)


@dataclass(frozen=True, eq=False)
class ListedPairs:
    """The pairs of border entries that belong to one level, first <= second.

    Their product goes to the entry that joins their two columns, which is at `places` in the flat
    array.
    """

    first: Array
    second: Array
    places: Array


class Round:
    """The plan for eliminating one part, whose levels share no entry.

    `own` and `border` are its slices of the flat array. Its i-th level has `counts[i]` border
    entries, from starts[i] on: entry e belongs to the level owner[e], and lies in the column
    neighbours[e]. Pairs of them are `listed`, but for those within the last block, if these are so
    many that they are left to the `wide` products.
    """

    listed: ListedPairs
    wide: BorderProducts | None

    def __init__(self, part: Part, owner: Array, neighbours: Array, start: int, size: int) -> None:
        k, n = part.width, part.count
        self.part, self.owner, self.neighbours, self.size = part, owner, neighbours, size
        self.counts = np.bincount(owner, minlength=n)
        self.starts = np.append(0, np.cumsum(self.counts))
        self.own = slice(start, start + len(triangle(k)) * n)
        self.border = slice(self.own.stop, self.own.stop + k * len(neighbours))
        # Which row of the own triangles holds each entry (a, b).
        self.square = np.zeros((k, k), dtype=np.intp)
        for j, (a, b) in enumerate(triangle(k)):
            self.square[a, b] = self.square[b, a] = j

    def matrix(self, border: Array) -> Matrix:
        """The border (..., k, entries) as a sparse matrix from its columns to the later ones.

        The responses of a batch lie along the diagonal.
        """
        responses = border.size // (self.part.width * len(self.neighbours))
        columns, starts = self._sparse_pattern(responses)
        shape = len(starts) - 1, responses * (self.size - self.part.columns.stop)
        return sparse.csr_array((border.ravel(), columns, starts), shape=shape)

    @remembered
    def _sparse_pattern(self, responses: int) -> tuple[Array, Array]:
        """The column indices and row starts of `matrix`, for this number of responses."""
        k, end = self.part.width, self.part.columns.stop
        kind = index_type(responses * max(self.size, k * len(self.neighbours) + 1))
        shifts = np.repeat(np.arange(responses) * (self.size - end) - end, k)
        starts = np.append(0, np.cumsum(np.tile(self.counts, k * responses)))
        return (shifts[:, None] + self.neighbours).ravel().astype(kind), starts.astype(kind)


class Pattern:
    """The places of the equations' entries in a flat array of `length`, for `size` columns.

    `columns[t]` (k, L) numbers term t's columns, and `places[t]` is the same as one index. `rounds`
    and `block` list the rounds and the last block's parts, and `block_entries` is its slice.
    """

    def __init__(
        self, terms: Mapping[int, Term], level_sets: Sequence[LevelSet], left: Mapping[int, Array]
    ) -> None:
        self.columns = {
            t: np.empty((term.width, term.levels), np.intp) for t, term in terms.items()
        }
        self.size = 0
        parts = [self._number(level_set.term, level_set.levels) for level_set in level_sets]
        self.first_in_block = self.size
        self.block = [self._number(t, levels) for t, levels in left.items()]
        self.block_size = self.size - self.first_in_block
        # For each column: its level's first column, and the places of its diagonal and its border.
        self._node = np.full(self.size, self.first_in_block)
        self._diagonal, self._border = np.zeros((2, self.size), dtype=np.intp)
        self.rounds: list[Round] = []
        self.length = 0
        keys = [self._add_round(*each) for each in zip(parts, level_sets, strict=True)]
        pairs = [self._pair_up(each) for each in self.rounds]
        start = self.length
        self._keys = np.concatenate([*keys, self._add_block(pairs), [self.size**2]])
        self.block_entries = slice(start, self.length)
        for each, (first, second) in zip(self.rounds, pairs, strict=True):
            places = self.locate(each.neighbours[first], each.neighbours[second])
            each.listed = ListedPairs(first, second, places)
        self.places: dict[int, Index] = {t: columns.ravel() for t, columns in self.columns.items()}
        for part in (*parts, *self.block):
            if part.count == terms[part.term].levels:
                self.places[part.term] = part.columns

    def _number(self, t: int, levels: Array) -> Part:
        """The part made of these levels of term t, which get the next free column numbers."""
        k, start = len(self.columns[t]), self.size
        self.size += k * len(levels)
        self.columns[t][:, levels] = np.arange(start, self.size).reshape(k, -1)
        return Part(t, levels, k, slice(start, self.size))

    def _add_round(self, part: Part, level_set: LevelSet) -> Array:
        """Add a round, and return a rising key for each of its border entries.

        A key is the level's first column times `size`, plus the entry's column.
        """
        k, n, start = part.width, part.count, part.columns.start
        keys = self._border_keys(level_set)
        owner = keys // self.size
        each = Round(part, owner, keys - owner * self.size, self.length, self.size)
        earlier = sum(len(other.owner) for other in self.rounds)
        self._node[part.columns].reshape(k, n)[:] = np.arange(start, start + n)
        diagonals = each.own.start + n * each.square.diagonal()[:, None] + np.arange(n)
        self._diagonal[part.columns] = diagonals.ravel()
        borders = each.border.start + len(keys) * np.arange(k) - earlier
        self._border[part.columns] = np.repeat(borders, n)
        self.rounds.append(each)
        self.length = each.border.stop
        return np.asarray(keys + start * self.size)

    def _border_keys(self, level_set: LevelSet) -> Array:
        """Each border entry's level in the set times `size`, plus its column, in rising order."""
        if not len(level_set.owner):
            return level_set.owner
        pieces = []
        for a in range(max(map(len, self.columns.values()))):
            # Entry a of every level of every term, or −1 where the term is narrower.
            table = [c[a] if a < len(c) else np.full_like(c[0], -1) for c in self.columns.values()]
            columns = np.concatenate(table)[level_set.neighbour]
            keys = level_set.owner * self.size + columns
            pieces.append(keys[columns >= 0] if a else keys)
        keys = np.concatenate(pieces)
        return keys if (keys[1:] > keys[:-1]).all() else np.sort(keys)

    def _pair_up(self, each: Round) -> tuple[Array, Array]:
        """The pairs of a round's border entries to list, after giving it any `wide` products."""
        far, entries = each.neighbours >= self.first_in_block, np.arange(len(each.neighbours))
        counts = np.bincount(each.owner[far], minlength=each.part.count)
        each.wide = None
        if is_wide(counts):
            each.wide = BorderProducts(
                far, counts, each.neighbours[far] - self.first_in_block, self.block_size
            )
            entries = entries[~far]
        partners = each.starts[1:][each.owner[entries]] - entries
        return np.repeat(entries, partners), ranges(entries, partners)

    def _add_block(self, pairs: Sequence[tuple[Array, Array]]) -> Array:
        """Add the last block, after rounds that list these `pairs`, and return any keys for it."""
        start, size = self.length, self.block_size
        self.length += size**2
        self._diagonal[self.first_in_block :] = np.arange(start, self.length, size + 1)
        return np.zeros(0, dtype=np.intp)

    def locate(self, i: Array, j: Array) -> Array:
        """The places of the entries that join columns i and j, or −1 for those not stored."""
        i, j = np.minimum(i, j), np.maximum(i, j)
        shape, i, j = i.shape, i.ravel(), j.ravel()
        places = self._diagonal[i] + (j - i)
        if len(apart := np.flatnonzero(self._node[i] != self._node[j])):
            i, j = (i, j) if len(apart) == len(i) else (i[apart], j[apart])
            keys = self._node[i] * self.size + j
            found = np.searchsorted(self._keys, keys)
            places[apart] = np.where(self._keys[found] == keys, self._border[i] + found, -1)
        out: Array = places.reshape(shape)
        return out


class SparsePattern(Pattern):
    """A pattern whose last block holds only what the `edges` and the listed pairs fill.

    The block has its diagonal first, and then the entries above that. `stored` has the two columns
    of each, numbered within the block.
    """

    def __init__(
        self,
        terms: Mapping[int, Term],
        level_sets: Sequence[LevelSet],
        left: Mapping[int, Array],
        edges: Sequence[Edges],
    ) -> None:
        levels = ((t, t, own, own) for t, own in left.items())
        self._edges = [*levels, *(e for e in edges if e[0] in left and e[1] in left)]
        super().__init__(terms, level_sets, left)
        del self._edges

    def _add_block(self, pairs: Sequence[tuple[Array, Array]]) -> Array:
        first, size, columns = self.first_in_block, self.block_size, self.columns
        ends = [(columns[t][:, None, a], columns[u][:, b]) for t, u, a, b in self._edges]
        for each, (a, b) in zip(self.rounds, pairs, strict=True):
            ends.append((each.neighbours[a], each.neighbours[b]))
        keys = np.sort(np.concatenate([self._block_keys(i, j) for i, j in ends]))
        keys = keys[np.diff(keys, prepend=-1) > 0]
        own, (i, j) = np.arange(size), np.divmod(keys, self.size)
        self.stored = np.append(own, i - first), np.append(own, j - first)
        # Each column is looked up by its own keys, which come after those of the rounds.
        self._node[first:], self._diagonal[first:] = first + own, self.length + own
        self._border[first:] = self.length + size - sum(len(each.owner) for each in self.rounds)
        self.length += size + len(keys)
        return np.asarray(keys)

    def _block_keys(self, i: Array, j: Array) -> Array:
        """The keys of those pairs of columns i and j that lie off the block's diagonal."""
        i, j = np.minimum(i, j), np.maximum(i, j)
        return np.asarray((i * self.size + j)[(i >= self.first_in_block) & (i < j)])

    def place(self, part: Part) -> slice:
        """A part's columns within the block."""
        first = self.first_in_block
        return slice(part.columns.start - first, part.columns.stop - first)

    @lazy
    def own_places(self) -> dict[Part, Array]:
        """For each part, the places (k, k, n) of its levels' own matrices among those stored."""
        columns = {part: self.columns[part.term][:, part.levels] for part in self.block}
        start = self.block_entries.start
        return {part: self.locate(own[:, None], own) - start for part, own in columns.items()}

    def between_levels(self, entries: Array) -> Matrix:
        """The symmetric matrix (d, d) of those stored `entries` that join different levels."""
        places = self._between_levels
        return sparse.csr_array((entries[places.data], places.indices, places.indptr), places.shape)

    @lazy
    def _between_levels(self) -> Matrix:
        """The matrix of `between_levels`, with each entry's place as its value."""
        apart = np.ones(len(self.stored[0]), dtype=bool)
        for own in self.own_places.values():
            apart[own] = False
        places, kind = np.flatnonzero(apart), index_type(2 * len(apart))
        i, j = (each[places].astype(kind) for each in self.stored)
        ends = np.append(i, j), np.append(j, i)
        return sparse.csr_array((np.tile(places, 2), ends), (self.block_size,) * 2)

    def on_part(self, columns: Array, part: Part) -> tuple[Array, list[Index]]:
        """The levels of a part among a border's `columns`, and those entries for each effect."""
        if part.count == self.block_size:
            return columns.astype(np.intp), [ALL]
        effects, levels = np.divmod(columns - self.place(part).start, part.count)
        places = [np.flatnonzero(effects == a) for a in range(part.width)]
        return levels[places[0]].astype(np.intp), [*places]
