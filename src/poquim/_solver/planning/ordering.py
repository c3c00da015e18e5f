"""The order of elimination: rounds of levels that share nothing, and then one last block.

A round takes levels of one term, no two of them joined: a whole factor where it can, so that nested
designs need no last block at all. Rounds stop when the block would do the same work for less.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from poquim._common.arrays import Array
from poquim._design.term import Term
from poquim._solver.planning import costs
from poquim._solver.planning.graph import Edges, Graph, LevelSet

# A term that lies partly in the block needs its own derivative, so the block costs this much more.
SPLIT_FACTOR = 1.6
# Before an iterative block, a whole term's fill is formed if its degrees are up to about this.
WHOLE_DEGREE = 8
# Any other round there takes nodes of up to this degree.
SMALL_DEGREE = 40
# Those must be at least this share of the nodes that are left, and this many.
LEAST_SHARE, LEAST_NODES = 0.01, 50
# Such a round's fill may be this multiple of the number of edges at the start.
MOST_FILL = 8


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
    graph, rounds = Graph(terms, edges), list[LevelSet]()
    overhead = costs.BATCH_ROUND_COST if many else costs.ROUND_COST
    unsplit: tuple[list[LevelSet], Array, float] | None = None
    while costs.dense_cost(graph.columns) > overhead and not graph.full:
        degrees = graph.degrees()
        chosen = graph.whole_term(degrees)
        whole = chosen is not None and costs.pays(graph, chosen, degrees, overhead, whole=True)
        if chosen is None or not whole:
            chosen = graph.unjoined(degrees)
            if not costs.pays(graph, chosen, degrees, overhead, whole=False):
                break
            unsplit = unsplit or (rounds.copy(), graph.left.copy(), costs.dense_cost(graph.columns))
        seconds -= costs.round_seconds(graph, chosen, degrees, whole)
        if seconds < np.inf and costs.seconds_after(graph, chosen, degrees, whole) > seconds:
            return None
        rounds += graph.eliminate(chosen)
    if costs.DENSE_SECONDS * costs.dense_cost(graph.columns) > seconds:
        return None
    in_block = graph.left
    if unsplit and unsplit[2] < SPLIT_FACTOR * costs.dense_cost(graph.columns):
        rounds, in_block, _ = unsplit
    return Order(rounds, graph.by_term(in_block))


def order_for_iteration(terms: Mapping[int, Term], edges: Sequence[Edges]) -> Order:
    """The order for an iterative block: rounds that add little fill, and one whole term at most.

    That term's fill is never formed, so its round is the last.
    """
    if not terms:
        return Order([], {})
    graph, rounds = Graph(terms, edges), list[LevelSet]()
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
