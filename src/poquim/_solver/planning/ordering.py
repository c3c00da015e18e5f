"""The order of elimination: rounds of levels that share nothing, and then one dense block.

Levels are the nodes of a graph, joined where they share a row or are parent and offspring.
Eliminating a node joins its neighbours. A round takes nodes of one term, no two of them joined: a
whole factor where it can, so that nested designs need no dense block at all. Rounds stop when the
dense block would do the same work for less.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from poquim._common.arrays import Array, Matrix
from poquim._design.term import Term

# Nanoseconds in one iteration, as measured. Only their ratios matter.
ROUND_COST = 150_000
LISTED_PAIR_COST = 20.0
WIDE_PAIR_COST = 4.0
DENSE_ENTRY_COST = 5.0
DENSE_CUBE_COST = 0.05
# A batch of responses shares the overhead of a round, and inverts its dense blocks less well.
BATCH_ROUND_COST = 500
# Pairs of neighbours that one sparse round may list, at 24 bytes each.
MOST_LISTED = 30_000_000
# A term whose levels touch this share of each other has nothing sparse to offer.
FULL = 0.1
# Up to this size a dense block costs less than finding out exactly how full it is.
SMALL_BLOCK = 2000
# A term that lies partly in the block needs its own derivative, so the block costs this much more.
SPLIT_FACTOR = 1.6
# Passes that enlarge a set of unjoined nodes; more add few.
PASSES = 3
# Seconds in a whole fit with its covariance, as measured: for each nanosecond of a dense block's
# cost, for each listed pair and each wide one, and for each edge in the planning of each round.
DENSE_SECONDS, LISTED_SECONDS, WIDE_SECONDS, EDGE_SECONDS = 2.5e-9, 4e-7, 2e-8, 5e-8
# The nodes from whose degrees the rounds to come are foreseen.
SAMPLE = 200
# Before an iterative block, a whole term's fill is formed if its degrees are up to about this.
WHOLE_DEGREE = 8
# Any other round there takes nodes of up to this degree, if they are this share of those that are
# left, and this many. Its fill may be the last figure's multiple of the first edges.
SMALL_DEGREE, LEAST_SHARE, LEAST_NODES, MOST_FILL = 40, 0.01, 50, 8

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


class Order(NamedTuple):
    """The levels of each of the `rounds`, and each term's levels that are `left` for the block."""

    rounds: list[LevelSet]
    left: dict[int, Array]


def order_levels(
    terms: Mapping[int, Term], edges: Sequence[Edges], many: bool, seconds: float = np.inf
) -> Order | None:
    """The order for a dense block, or None as soon as the fit is seen to need more `seconds`.

    Each of `edges` has two terms and the pairs of their levels that are joined. `many` says that a
    batch of responses will share each round's overhead. See "Rounds".
    """
    if not terms:
        return Order([], {})
    graph, rounds = _Graph(terms, edges), list[LevelSet]()
    overhead = BATCH_ROUND_COST if many else ROUND_COST
    unsplit: tuple[list[LevelSet], Array, float] | None = None
    while _dense_cost(graph.columns) > overhead and not graph.full:
        degrees = graph.degrees()
        chosen = graph.whole_term(degrees)
        whole = chosen is not None and graph.pays(chosen, degrees, overhead, whole=True)
        if chosen is None or not whole:
            chosen = graph.unjoined(degrees)
            if not graph.pays(chosen, degrees, overhead, whole=False):
                break
            unsplit = unsplit or (rounds.copy(), graph.left.copy(), _dense_cost(graph.columns))
        seconds -= graph.round_seconds(chosen, degrees, whole)
        if seconds < np.inf and graph.seconds_after(chosen, degrees, whole) > seconds:
            return None
        rounds += graph.eliminate(chosen)
    if DENSE_SECONDS * _dense_cost(graph.columns) > seconds:
        return None
    in_block = graph.left
    if unsplit and unsplit[2] < SPLIT_FACTOR * _dense_cost(graph.columns):
        rounds, in_block, _ = unsplit
    return Order(rounds, graph.by_term(in_block))


def order_for_iteration(terms: Mapping[int, Term], edges: Sequence[Edges]) -> Order:
    """The order for an iterative block: rounds that add little fill, and one whole term at most.

    That term's fill is never formed, so its round is the last.
    """
    if not terms:
        return Order([], {})
    graph, rounds = _Graph(terms, edges), list[LevelSet]()
    most_fill = MOST_FILL * graph.degrees().sum() / 2
    while graph.columns:
        degrees = graph.degrees()
        chosen = graph.whole_term(degrees)
        if chosen is None:
            chosen = graph.unjoined(degrees, SMALL_DEGREE)
            taken, fill = np.count_nonzero(chosen), degrees[chosen] @ degrees[chosen] / 2
            is_few = taken < max(LEAST_SHARE * np.count_nonzero(graph.left), LEAST_NODES)
            if is_few or fill > most_fill:
                break
        elif degrees[chosen] @ degrees[chosen] > WHOLE_DEGREE * degrees[chosen].sum():
            rounds += graph.eliminate(chosen, fill=False)
            break
        rounds += graph.eliminate(chosen, exactly=True)
    return Order(rounds, graph.by_term(graph.left))


def _dense_cost(columns: float) -> float:
    """The nanoseconds that a dense block of this many columns adds to an iteration."""
    return columns**2 * (DENSE_ENTRY_COST + DENSE_CUBE_COST * columns)


def _mask(rows: Array, columns: Array, count: int) -> Matrix:
    """The sparse matrix (count, count) that is true at these pairs."""
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (count, count))


class _Graph:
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

    def pays(self, chosen: Array, degrees: Array, overhead: float, whole: bool) -> bool:
        """Whether a round for the `chosen` nodes costs less than it takes off the dense block.

        `overhead` is the cost of any round, and `whole` says that the nodes are all of a term.
        """
        width, joined = self.width[chosen], degrees[chosen]
        rest = self.columns - width.sum()
        pairs = float(width * joined @ (joined + 1)) / 2
        cost = LISTED_PAIR_COST * pairs if pairs < MOST_LISTED else np.inf
        if whole:
            as_dense = DENSE_CUBE_COST * width.sum() * rest**2 + LISTED_PAIR_COST * joined.sum()
            cost = min(WIDE_PAIR_COST * pairs, as_dense)
        return bool(overhead + cost < _dense_cost(self.columns) - _dense_cost(rest))

    def round_seconds(self, chosen: Array, degrees: Array, whole: bool) -> float:
        """What a round for the `chosen` nodes adds to the time of a whole fit."""
        width, joined = self.width[chosen], degrees[chosen]
        pairs = float(width * joined @ (joined + 1)) / 2
        if not whole:
            return LISTED_SECONDS * pairs + EDGE_SECONDS * len(self.first)
        as_dense = DENSE_CUBE_COST * width.sum() * (self.columns - width.sum()) ** 2
        return float(min(WIDE_SECONDS * pairs, DENSE_SECONDS * as_dense))

    def seconds_after(self, chosen: Array, degrees: Array, whole: bool) -> float:
        """The least time that the rounds after that of the `chosen` nodes and the block will take.

        It is found from a sample of the other nodes, as if their degrees rose no further.
        """
        others = np.flatnonzero(self.left & ~chosen)
        columns, sample = self.width[others].sum(), others[:: len(others) // SAMPLE + 1]
        if columns <= SMALL_BLOCK:
            return DENSE_SECONDS * _dense_cost(columns)
        later = self._degrees_after(chosen, sample) if whole else degrees[sample]
        # Rounds take the lowest degrees first, for as long as that lowers an iteration's cost.
        pairs = np.cumsum(np.append(0.0, np.sort(later) ** 2 / 2)) * columns / len(sample)
        blocks = np.array([_dense_cost(left) for left in np.linspace(columns, 0, len(pairs))])
        end = np.argmin(LISTED_PAIR_COST * pairs + blocks)
        return float(LISTED_SECONDS * pairs[end] + DENSE_SECONDS * blocks[end])

    def _degrees_after(self, chosen: Array, sample: Array) -> Array:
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
