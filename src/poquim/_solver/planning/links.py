"""Z'Z, stored as the pairs of levels that share a row."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from poquim._common.arrays import Array, Matrix, compact, dense
from poquim._common.memory import check_memory
from poquim._common.partitions import enclosing, joint_codes
from poquim._common.stacks import scaled, sum_by
from poquim._design.term import Term

# The memory that planning and solving take for each pair of linked levels.
PAIR_BYTES = 120
# A link's two terms, and whether it pairs each level with itself.
LinkKey = tuple[int, int, bool]


@dataclass(frozen=True, eq=False)
class Link:
    """The pairs of levels at which two terms' part of Z'Z is not zero.

    Level first[i] of term t shares a row with level second[i] of term u.

    Between grouped terms, each row is in the one pair `of_row` (N,). A term's `own` link pairs each
    level with itself. Its other link with itself, if it has one, has first < second.
    """

    t: int
    u: int
    first: Array
    second: Array
    of_row: Array | None
    own: bool = False

    @property
    def key(self) -> LinkKey:
        """What tells it from a design's other links."""
        return self.t, self.u, self.own


def find_links(terms: Mapping[int, Term]) -> list[Link]:
    """Each term's own link, in the order of the terms, and then all the other links."""
    out = own_links(terms)
    for t, term in terms.items():
        if not term.grouped:
            first, second = _touching(term, term)
            out.append(Link(t, t, first[first < second], second[first < second], None))
    for pair in itertools.combinations(terms, 2):
        t, u = sorted(pair, key=lambda t: -terms[t].levels)
        out.append(Link(t, u, *_between(terms[t], terms[u])))
    return out


def own_links(terms: Mapping[int, Term]) -> list[Link]:
    """Each term's link of its levels with themselves, in the order of the terms."""
    out = []
    for t, term in terms.items():
        levels = np.arange(term.levels)
        out.append(Link(t, t, levels, levels, term.codes if term.grouped else None, own=True))
    return out


def _between(fine: Term, coarse: Term) -> tuple[Array, Array, Array | None]:
    """The `first`, `second` and `of_row` of the link between two terms, the finer first."""
    if not (fine.grouped and coarse.grouped):
        return *_touching(fine, coarse), None
    # A pedigree has levels with no row, which touch nothing.
    parent = enclosing(fine.codes, fine.levels, coarse.codes) if fine.is_factor else None
    if parent is not None:
        return np.arange(fine.levels), parent, fine.codes
    codes, keys = joint_codes(fine.codes, coarse.codes, coarse.levels)
    first = keys // coarse.levels
    return first, keys - first * coarse.levels, codes


def _touching(first: Term, second: Term) -> tuple[Array, Array]:
    """The pairs of two terms' levels that share a row. With a dense Z, that is all pairs."""
    if any(not t.grouped and isinstance(compact(t.general), np.ndarray) for t in (first, second)):
        return every_pair(first, second)
    shared = (first.incidence.T @ second.incidence).tocoo()
    return shared.row.astype(np.intp), shared.col.astype(np.intp)


def every_pair(first: Term, second: Term | None = None) -> tuple[Array, Array]:
    """All the pairs of two terms' levels, or of one term's different levels, if memory allows."""
    other = second or first
    counts = first.width * first.levels, other.width * other.levels
    check_memory(
        PAIR_BYTES * first.levels * other.levels,
        f"Linking each of the {counts[0]:,} columns of '{first.group}' to each of the "
        f"{counts[1]:,} of '{other.group}'",
        "Try fewer levels, or leave out one of the terms.",
    )
    if second is None:
        rows, columns = np.triu_indices(first.levels, 1)
        return rows, columns
    return np.divmod(np.arange(first.levels * second.levels), second.levels)


def link_products(link: Link, terms: Mapping[int, Term], weights: Array | None) -> Array:
    """Z_a'WZ_b (..., k_t, k_u, n) for each pair of a link. W has `weights` (..., N), or is I."""
    left, right, count = terms[link.t], terms[link.u], len(link.first)
    if link.of_row is None:
        return _general_products(link, left, right, weights)
    lead, kind = ((), float) if weights is None else (weights.shape[:-1], weights.dtype)
    out = np.empty((*lead, left.width, right.width, count), kind)
    for a, b in np.ndindex(left.width, right.width):
        if link.own and b < a:
            out[..., a, b, :] = out[..., b, a, :]
        else:
            products = scaled(left.values[a], right.values[b])
            products = products if weights is None else scaled(products, weights)
            out[..., a, b, :] = sum_by(link.of_row, count, products)
    return out


def _general_products(link: Link, left: Term, right: Term, weights: Array | None) -> Array:
    """Z_a'WZ_b (k_t, k_u, n) for each pair of a link in which a term has a general Z."""
    z: Matrix = compact(right.matrix)
    weighted = z if weights is None else sparse.diags_array(weights) @ z
    if link.own:
        squares: Array = (z * weighted).sum(axis=0)
        return squares[None, None]
    rows = link.first + left.levels * np.arange(left.width)[:, None, None]
    columns = link.second + right.levels * np.arange(right.width)[:, None]
    rows, columns = np.broadcast_arrays(rows, columns)
    if not rows.size:
        return np.zeros(rows.shape)
    whole = compact(compact(left.matrix).T @ weighted)
    return dense(whole[rows.flatten(), columns.flatten()]).reshape(rows.shape)


def term_products(term: Term, vectors: Array) -> Array:
    """Z' times each of the vectors (..., N), as (..., k, L)."""
    if term.general is not None:
        flat = vectors.reshape(-1, vectors.shape[-1]) @ term.general
        return np.asarray(flat).reshape(*vectors.shape[:-1], 1, term.levels)
    sums = [sum_by(term.codes, term.members, scaled(vectors, values)) for values in term.values]
    return term.from_members(sums[0][..., None, :] if len(sums) == 1 else np.stack(sums, axis=-2))
