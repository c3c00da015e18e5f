"""The choice between the exact and the iterative block, by their predicted cost.

See "The choice of block".
"""

from collections.abc import Mapping, Sequence

from poquim._common.memory import check_memory, fits_in_memory
from poquim._design.term import Term
from poquim._solver.planning.graph import Edges
from poquim._solver.planning.ordering import Order, order_for_iteration, order_levels
from poquim._solver.planning.pattern import Pattern, SparsePattern

SOLVERS = ("auto", "exact", "iterative")
# A fit is exact if that takes no longer than this.
FEW_SECONDS = 5.0
# It is also exact if that takes no more than this multiple of the iterative fit's time.
PREFERENCE = 3.0
# Seconds in an iterative fit with its covariance, for each entry between levels and each effect in
# the block, as measured.
ENTRY_SECONDS = 1.5e-6
# Relatives take this many times as long.
RELATED = 20.0
# The most square arrays of the dense block's size that are alive at once, covariance included.
DENSE_COPIES = 9


def usual_budget(terms: Mapping[int, Term], edges: Sequence[Edges]) -> float:
    """The seconds that an exact fit may take, before an iterative one is preferred."""
    entries = sum(len(first) * terms[t].width * terms[u].width for t, u, first, _ in edges)
    # The rounds take the largest term, or most of it.
    effects = sum(term.width for term in sorted(terms.values(), key=lambda term: term.levels)[:-1])
    slowness = RELATED if any(term.related for term in terms.values()) else 1.0
    return max(FEW_SECONDS, PREFERENCE * ENTRY_SECONDS * slowness * entries * max(effects, 1))


def exact_pattern(
    terms: Mapping[int, Term], edges: Sequence[Edges], many: bool, seconds: float
) -> Pattern | None:
    """The pattern with a dense block, or None if that needs more memory, or more `seconds`."""
    order = order_levels(terms, edges, many, seconds)
    if order is None or not fits_in_memory(_bytes(_block_columns(terms, order))):
        return None
    return Pattern(terms, *order)


def required_pattern(
    terms: Mapping[int, Term], edges: Sequence[Edges], many: bool, purpose: str, advice: str
) -> Pattern:
    """The pattern with a dense block, or PoquimError that names the `purpose` that needs it."""
    order = order_levels(terms, edges, many)
    assert order is not None
    columns = _block_columns(terms, order)
    counts = ", ".join(f"{count:,} of {terms[t].group!r}" for t, count in columns.items())
    check_memory(
        _bytes(columns),
        f"{purpose} needs all the linked levels of the crossed or related terms in one dense "
        f"block. It has {sum(columns.values()):,} columns ({counts}), and",
        advice,
    )
    return Pattern(terms, *order)


def iterative_pattern(terms: Mapping[int, Term], edges: Sequence[Edges]) -> Pattern:
    """The pattern with an iterative block, if the rounds leave any block at all."""
    order = order_for_iteration(terms, edges)
    return SparsePattern(terms, *order, edges) if order.left else Pattern(terms, *order)


def _block_columns(terms: Mapping[int, Term], order: Order) -> dict[int, int]:
    """Each term's number of columns in the last block."""
    return {t: len(levels) * terms[t].width for t, levels in order.left.items()}


def _bytes(columns: Mapping[int, int]) -> float:
    """The memory that a dense block needs, for each term's number of `columns` in it."""
    return DENSE_COPIES * 8.0 * sum(columns.values()) ** 2
