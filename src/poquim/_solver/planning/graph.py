"""The levels that are still to be eliminated, as a graph.

Levels are its nodes, joined where they share a row or are parent and offspring. Eliminating a node
joins its neighbours.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from poquim._common.arrays import Array, Matrix
from poquim._design.term import Term

# A term whose levels touch this share of each other has nothing sparse to offer.
FULL = 0.1
# Up to this size a dense block costs less than finding out exactly how full it is.
SMALL_BLOCK = 2000
# Passes that enlarge a set of unjoined nodes; more add few.
PASSES = 3

Edges = tuple[int, int, Array, Array]


@dataclass(frozen=True, eq=False)
class LevelSet:
    """The `levels` of one term that a round eliminates, with the levels that they are joined to.

    Level number owner[i] of the set is joined to neighbour[i], which is numbered among the levels
    of all terms, end to end.
    """

    term: int
    levels: Array
    owner: Array
    neighbour: Array


def _mask(rows: Array, columns: Array, count: int) -> Matrix:
    """The sparse matrix (count, count) that is true at these pairs."""
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (count, count))


class Graph:
    """The levels that are `left` to eliminate, as nodes with edges from first[i] to second[i].

    `columns` counts their columns of Z. Once the graph is `full`, nearly all are joined, and its
    edges are no longer kept up.
    """

    def __init__(self, terms: Mapping[int, Term], edges: Sequence[Edges]) -> None:
        counts = [term.levels for term in terms.values()]
        ends = np.cumsum(counts).tolist()
        self.nodes = dict(zip(terms, map(slice, [0, *ends], ends), strict=True))
        self.term_of = np.repeat(np.array(list(terms), dtype=np.int16), counts)
        self.width = np.repeat([float(term.width) for term in terms.values()], counts)
        self.left = np.ones(ends[-1], dtype=bool)
        self.columns, self.full = float(self.width.sum()), False
        crowded = {t for t, u, a, _ in edges if t == u and len(a) > FULL * terms[t].levels ** 2}
        self.sparse_terms = [t for t in terms if t not in crowded]
        kept = [edge for edge in edges if not (edge[0] == edge[1] and edge[0] in crowded)]
        nothing = np.zeros(0, dtype=np.intp)
        self.first = np.concatenate([nothing, *(a + self.nodes[t].start for t, _, a, _ in kept)])
        self.second = np.concatenate([nothing, *(b + self.nodes[u].start for _, u, _, b in kept)])

    def degrees(self) -> Array:
        """For each node, the number of columns that it is joined to."""
        first, second, count = self.first, self.second, len(self.left)
        out: Array = np.bincount(first, self.width[second], count)
        return out + np.bincount(second, self.width[first], count)

    def whole_term(self, degrees: Array) -> Array | None:
        """A mask of the term with the fewest neighbours a node, or None if two of it are joined."""
        counts = {t: np.count_nonzero(self.left[self.nodes[t]]) for t in self.sparse_terms}
        means = {t: degrees[self.nodes[t]].sum() / n for t, n in counts.items() if n}
        if not means:
            return None
        chosen: Array = self.left & (self.term_of == min(means, key=means.__getitem__))
        return None if (chosen[self.first] & chosen[self.second]).any() else chosen

    def unjoined(self, degrees: Array, most: float | None = None) -> Array:
        """A mask of nodes of low degree, no two of them joined. Of two that are, the lower wins.

        A degree is low up to `most`, or if that is None, beside those of the other nodes.
        """
        open_ = self.left & np.isin(self.term_of, self.sparse_terms)
        if open_.any():
            open_ &= degrees <= (most or 2 * np.quantile(degrees[open_], 0.1) + 2)
        # Ties are broken by a scramble, or a path would lose only its first node in each round.
        rank = degrees + np.arange(len(degrees)) * 0.6180339887498949 % 1
        chosen, first, second = np.zeros_like(open_), self.first, self.second
        for _ in range(PASSES):
            contested = open_[first] & open_[second]
            first, second, winners = first[contested], second[contested], open_.copy()
            winners[np.where(rank[first] < rank[second], second, first)] = False
            chosen |= winners
            open_ &= ~winners
            open_[first[winners[second]]] = open_[second[winners[first]]] = False
        return np.asarray(chosen)

    def degrees_after(self, chosen: Array, sample: Array) -> Array:
        """The degrees that the nodes of a `sample` will have once the `chosen` ones are gone."""
        count, (owner, neighbour, kept) = len(self.left), self._borders(chosen)
        row = np.full(count, -1)
        row[sample] = np.arange(len(sample))
        touches = np.flatnonzero(row[neighbour] >= 0)
        is_near = np.zeros(count, dtype=bool)
        is_near[owner[touches]] = True
        onward = np.flatnonzero(is_near[owner])
        joined = _mask(row[neighbour[touches]], owner[touches], count) @ _mask(
            owner[onward], neighbour[onward], count
        )
        for here, there in itertools.permutations((self.first[kept], self.second[kept])):
            joined += _mask(row[here[row[here] >= 0]], there[row[here] >= 0], count)
        return np.asarray(joined[: len(sample)] @ self.width)

    def by_term(self, marked: Array) -> dict[int, Array]:
        """The levels that a mask of the nodes marks, for each term that has any."""
        levels = {t: np.flatnonzero(marked[nodes]) for t, nodes in self.nodes.items()}
        return {t: own for t, own in levels.items() if len(own)}

    def _borders(self, chosen: Array) -> tuple[Array, Array, Array]:
        """The `chosen` end and the other end of each edge that has one, and a mask of the rest."""
        forward, backward = chosen[self.first], chosen[self.second]
        owner = np.concatenate([self.first[forward], self.second[backward]])
        neighbour = np.concatenate([self.second[forward], self.first[backward]])
        return owner, neighbour, ~(forward | backward)

    def eliminate(self, chosen: Array, fill: bool = True, exactly: bool = False) -> list[LevelSet]:
        """Take the `chosen` nodes out of the graph, and return a round for each term among them.

        Their `fill` is added to the edges, unless that makes the graph `full` and it need not be
        known `exactly`.
        """
        owner, neighbour, kept = self._borders(chosen)
        self.first, self.second = self.first[kept], self.second[kept]
        self.left &= ~chosen
        self.columns -= float(self.width[chosen].sum())
        if fill:
            self._join(owner, neighbour, exactly)
        out = []
        for t, nodes in self.nodes.items():
            if len(levels := np.flatnonzero(chosen[nodes])):
                mine = (nodes.start <= owner) & (owner < nodes.stop)
                number = np.cumsum(chosen[nodes]) - 1
                out.append(LevelSet(t, levels, number[owner[mine] - nodes.start], neighbour[mine]))
        return out

    def _join(self, owner: Array, neighbour: Array, exactly: bool) -> None:
        """Add the fill: edges between all the neighbours of each eliminated node, its `owner`."""
        count, sizes = len(self.left), np.bincount(owner).astype(float)
        pairs = sizes @ (sizes - 1)
        self.full = not exactly and bool(
            0 < self.columns <= SMALL_BLOCK and pairs >= self.columns**2
        )
        if self.full or not pairs:
            return
        joined = _mask(owner, neighbour, count)
        ends = np.minimum(self.first, self.second), np.maximum(self.first, self.second)
        edges = (joined.T.tocsr() @ joined + _mask(*ends, count)).tocoo()
        upper = edges.row < edges.col
        self.first, self.second = edges.row[upper].astype(np.intp), edges.col[upper].astype(np.intp)
