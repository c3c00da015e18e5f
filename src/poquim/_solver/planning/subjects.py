"""Z by subject, for residuals that are correlated. See "Correlated residuals" on the method page.

R⁻¹ joins all the rows of a subject, so two levels are linked if they share a subject. Each subject
*touches* a few columns of Z, and a panel holds just those, K of them for each subject.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from poquim._common.arrays import Array, Matrix, ranges
from poquim._common.memory import check_memory
from poquim._common.partitions import distinct
from poquim._common.stacks import sum_by
from poquim._design.dependence.protocol import Dependence
from poquim._design.dependence.subjects import Panel, Subjects
from poquim._design.term import Term, level_matrix
from poquim._solver.planning.links import Link, own_links

# The memory that a fit takes for each pair of the columns that a subject touches, and for each of
# those columns in each of its rows.
PAIR_BYTES, CELL_BYTES = 80, 160


@dataclass(frozen=True, eq=False)
class Touched:
    """The `columns` (S, K) of Z that a panel's subjects touch, and their `values` (K, S, n).

    A subject that touches fewer has −1 for the rest, with values of 0. `pairs` (S, K, K) numbers
    each pair of its columns, among those of all subjects.
    """

    columns: Array
    values: Array
    pairs: Array


class SubjectColumns:
    """What each panel has `touched` of the `terms`, and the `links` that this makes.

    Columns are numbered as in Z with the terms side by side.
    """

    def __init__(self, terms: Mapping[int, Term], dependence: Dependence) -> None:
        self.subjects = subjects = dependence.subjects
        rows = np.ones((1, len(subjects.codes)), dtype=bool)
        members = level_matrix(subjects.codes, rows, subjects.count).T.tocsr()
        levels = {t: sparse.csr_array(members @ term.incidence) for t, term in terms.items()}
        ends = np.cumsum([0, *(term.width * term.levels for term in terms.values())])
        self.size, self._starts = int(ends[-1]), dict(zip(terms, ends.tolist(), strict=False))
        self._shapes = {t: (term.width, term.levels) for t, term in terms.items()}
        counts = sum(
            (terms[t].width * np.diff(m.indptr) for t, m in levels.items()), 0 * subjects.sizes
        )
        _check_size(dependence, counts)
        self.links = _links(terms, levels)
        found = _touched(terms, subjects, self.size)
        keys = [self._keys(columns[:, :, None], columns[:, None]) for columns, _ in found]
        # A link's pair that no subject has, such as an ancestor's own, gets a number too.
        keys += [self._keys(*self._link_columns(terms, link)) for link in self.links]
        distinct_keys, numbers = distinct(np.concatenate([each.ravel() for each in keys]))
        pieces = np.split(numbers, np.cumsum([each.size for each in keys])[:-1])
        pairs = [piece.reshape(each.shape) for piece, each in zip(pieces, keys, strict=True)]
        self.touched = [
            Touched(*own, numbered) for own, numbered in zip(found, pairs, strict=False)
        ]
        self._all_pairs = numbers[: sum(own.pairs.size for own in self.touched)]
        self._link_pairs = pairs[len(found) :]
        first, second = np.divmod(distinct_keys, self.size + 1)
        # A subject holds a pair of different columns twice, once on each side of its diagonal.
        self._shares = np.where(first == second, 1.0, 0.5)

    def _keys(self, first: Array, second: Array) -> Array:
        """A key for each pair of columns, whatever their order. Those with a −1 touch no link."""
        low, high = np.minimum(first, second), np.maximum(first, second)
        return np.asarray((low.astype(np.int64) + 1) * (self.size + 1) + high + 1)

    def _link_columns(self, terms: Mapping[int, Term], link: Link) -> tuple[Array, Array]:
        """The two columns of each entry of a link, (k_t, 1, pairs) and (k_u, pairs)."""
        first, second = (
            self._starts[t] + terms[t].levels * np.arange(terms[t].width)[:, None] + levels
            for t, levels in ((link.t, link.first), (link.u, link.second))
        )
        return first[:, None], second

    def link_values(self, solved: Sequence[Array]) -> list[Array]:
        """Z'R⁻¹Z as (k_t, k_u, pairs) for each link, from R⁻¹ times each panel's values."""
        products = [
            subject_products(own.values, right).ravel()
            for own, right in zip(self.touched, solved, strict=True)
        ]
        sums = sum_by(self._all_pairs, len(self._shares), np.concatenate(products)) * self._shares
        return [sums[pairs] for pairs in self._link_pairs]

    def by_term(self, solved: Sequence[Array], cells: Sequence[Array]) -> dict[int, Array]:
        """Z'R⁻¹v as (c, k, L) for each term, from R⁻¹ times each panel's values, and v's cells."""
        products = [
            subject_products(own, right).swapaxes(0, 1).reshape(len(own), -1)
            for own, right in zip(cells, solved, strict=True)
        ]
        # The first place is for the columns −1, which stand for none.
        places = 1 + np.concatenate([own.columns.ravel() for own in self.touched])
        sums = sum_by(places, 1 + self.size, np.concatenate(products, axis=1))
        return {
            t: sums[:, 1 + self._starts[t] :][:, : k * levels].reshape(len(sums), k, levels)
            for t, (k, levels) in self._shapes.items()
        }

    def by_subject(self, on_links: Sequence[Array]) -> list[Array]:
        """For each panel, its subjects' parts (S, K, K) of a symmetric matrix given by link."""
        entries = np.zeros(len(self._shares), dtype=np.result_type(float, *on_links))
        for pairs, values in zip(self._link_pairs, on_links, strict=True):
            entries[pairs] = values
        return [entries[own.pairs] for own in self.touched]

    def as_matrix(self, values: Sequence[Array]) -> Matrix:
        """The sparse matrix (N, q) that has each panel's `values` (K, S, n) in its columns."""
        entries = []
        for panel, own, cells in zip(self.subjects.panels, self.touched, values, strict=True):
            rows, columns = np.broadcast_arrays(panel.rows, own.columns.T[:, :, None])
            kept = (rows >= 0) & (columns >= 0)
            entries.append((cells[kept], rows[kept], columns[kept]))
        data, *places = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((data, places), (len(self.subjects.codes), self.size))


def subject_products(left: Array, right: Array) -> Array:
    """Each subject's inner products (S, c, d) of two sets of vectors, (c, S, n) and (d, S, n)."""
    return np.asarray(left.swapaxes(0, 1) @ right.transpose(1, 2, 0))


def subject_sums(weights: Array, vectors: Array) -> Array:
    """Each subject's sums (c, S, n) of the vectors (d, S, n), with its `weights` (S, c, d)."""
    return np.asarray(weights @ vectors.swapaxes(0, 1)).swapaxes(0, 1)


def _check_size(dependence: Dependence, counts: Array) -> None:
    """Refuse subjects that touch more columns, their `counts`, than memory can hold."""
    sizes = [
        (panel.rows.shape, int(counts[panel.subjects].max()))
        for panel in dependence.subjects.panels
    ]
    check_memory(
        sum(count * k * (PAIR_BYTES * k + CELL_BYTES * width) for (count, width), k in sizes),
        f"The correlated rows of one level of '{dependence.group}' have up to {counts.max():,} "
        "different random effects. Joining those",
        "Drop a term whose levels change within a subject, or split the subjects into shorter "
        "series.",
    )


def _links(terms: Mapping[int, Term], levels: Mapping[int, Matrix]) -> list[Link]:
    """Each term's own link, and then those between the `levels` (subjects, L) of one subject."""
    out = own_links(terms)
    for pair in itertools.combinations_with_replacement(terms, 2):
        t, u = sorted(pair, key=lambda t: -terms[t].levels)
        first, second = (each.astype(np.intp) for each in (levels[t].T @ levels[u]).tocoo().coords)
        if len(apart := np.flatnonzero((first < second) | (t != u))):
            out.append(Link(t, u, first[apart], second[apart], None))
    return out


def _touched(terms: Mapping[int, Term], subjects: Subjects, size: int) -> list[tuple[Array, Array]]:
    """For each panel, the `columns` and `values` of `Touched`."""
    nothing = sparse.coo_array((len(subjects.codes), 0))
    z = sparse.hstack([nothing, *(sparse.coo_array(term.matrix) for term in terms.values())], "coo")
    keys, which = distinct(subjects.codes[z.row].astype(np.int64) * max(size, 1) + z.col)
    owners, columns = np.divmod(keys, max(size, 1))
    counts = np.bincount(owners, minlength=subjects.count)
    firsts = np.cumsum(counts) - counts
    ranks = np.arange(len(keys)) - firsts[owners]
    # Z with each subject's own columns moved to the front.
    packed = sparse.csr_array((z.data, (z.row, ranks[which])), (z.shape[0], counts.max()))

    def of_panel(panel: Panel) -> tuple[Array, Array]:
        own = counts[panel.subjects]
        table = np.full((len(own), own.max()), -1)
        table[np.arange(own.max()) < own[:, None]] = columns[ranges(firsts[panel.subjects], own)]
        values = np.zeros((own.max(), *panel.rows.shape))
        values[:, panel.present] = packed[panel.rows[panel.present]][:, : own.max()].toarray().T
        return table, values

    return list(map(of_panel, subjects.panels))
