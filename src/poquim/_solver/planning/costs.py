"""What rounds and a dense block would cost, as foreseen from the graph of levels."""

import numpy as np

from poquim._common.arrays import Array
from poquim._solver.planning.graph import SMALL_BLOCK, Graph

# Nanoseconds in one iteration, as measured. Their ratios choose the rounds.
ROUND_COST = 150_000
LISTED_PAIR_COST = 20.0
WIDE_PAIR_COST = 4.0
DENSE_ENTRY_COST = 5.0
DENSE_CUBE_COST = 0.05
# A batch of responses shares the overhead of a round, and inverts its dense blocks less well.
BATCH_ROUND_COST = 500
# Pairs of neighbours that one sparse round may list, at 24 bytes each.
MOST_LISTED = 30_000_000
# Seconds in a whole fit with its covariance, as measured: for each nanosecond of a dense block's
# cost, for each listed pair and each wide one, and for each edge in the planning of each round.
DENSE_SECONDS, LISTED_SECONDS, WIDE_SECONDS, EDGE_SECONDS = 2.5e-9, 4e-7, 2e-8, 5e-8
# The nodes from whose degrees the rounds to come are foreseen.
SAMPLE = 200


def dense_cost(columns: float) -> float:
    """The nanoseconds that a dense block of this many columns adds to an iteration."""
    return columns**2 * (DENSE_ENTRY_COST + DENSE_CUBE_COST * columns)


def pays(graph: Graph, chosen: Array, degrees: Array, overhead: float, whole: bool) -> bool:
    """Whether a round for the `chosen` nodes costs less than it takes off the dense block.

    `overhead` is the cost of any round, and `whole` says that the nodes are all of a term.
    """
    width, joined = graph.width[chosen], degrees[chosen]
    rest = graph.columns - width.sum()
    pairs = float(width * joined @ (joined + 1)) / 2
    cost = LISTED_PAIR_COST * pairs if pairs < MOST_LISTED else np.inf
    if whole:
        as_dense = DENSE_CUBE_COST * width.sum() * rest**2 + LISTED_PAIR_COST * joined.sum()
        cost = min(WIDE_PAIR_COST * pairs, as_dense)
    return bool(overhead + cost < dense_cost(graph.columns) - dense_cost(rest))


def round_seconds(graph: Graph, chosen: Array, degrees: Array, whole: bool) -> float:
    """What a round for the `chosen` nodes adds to the time of a whole fit."""
    width, joined = graph.width[chosen], degrees[chosen]
    pairs = float(width * joined @ (joined + 1)) / 2
    if not whole:
        return LISTED_SECONDS * pairs + EDGE_SECONDS * len(graph.first)
    as_dense = DENSE_CUBE_COST * width.sum() * (graph.columns - width.sum()) ** 2
    return float(min(WIDE_SECONDS * pairs, DENSE_SECONDS * as_dense))


def seconds_after(graph: Graph, chosen: Array, degrees: Array, whole: bool) -> float:
    """The least time that the rounds after that of the `chosen` nodes and the block will take.

    It is found from a sample of the other nodes, as if their degrees rose no further.
    """
    others = np.flatnonzero(graph.left & ~chosen)
    columns, sample = graph.width[others].sum(), others[:: len(others) // SAMPLE + 1]
    if columns <= SMALL_BLOCK:
        return DENSE_SECONDS * dense_cost(columns)
    later = graph.degrees_after(chosen, sample) if whole else degrees[sample]
    # Rounds take the lowest degrees first, for as long as that lowers an iteration's cost.
    pairs = np.cumsum(np.append(0.0, np.sort(later) ** 2 / 2)) * columns / len(sample)
    blocks = np.array([dense_cost(left) for left in np.linspace(columns, 0, len(pairs))])
    end = np.argmin(LISTED_PAIR_COST * pairs + blocks)
    return float(LISTED_SECONDS * pairs[end] + DENSE_SECONDS * blocks[end])
