"""The signed clusterings of a design: top factors and their joint partitions. See "Clusterings"."""

from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import ALL, CHUNK, Array, Index, at, slices
from poquim._common.memo import remembered
from poquim._common.partitions import enclosing, joint_codes
from poquim._common.stacks import add_at, sum_by
from poquim._common.threads import in_threads
from poquim._solver import Structure

# Each clustering costs a pass over the rows. It takes over ten crossed factors to need more.
MOST_CLUSTERINGS = 2048


@dataclass(frozen=True, eq=False)
class Clustering:
    """`size` clusters, which count `sign` times. `top` is the term whose levels they are, if any.

    `of_row` is each row's cluster, and `of_unit` each unit's, for the terms nested in the
    clustering. A slice says that each is a cluster of its own.
    """

    size: int
    sign: int
    top: int | None
    of_row: Index
    of_unit: dict[int, Index]

    def collect(self, clusters: Index, values: Array) -> Array:
        """The sums (..., size) of `values` (..., L) over the units, in their `clusters`.

        The result may be `values` itself.
        """
        return values if isinstance(clusters, slice) else sum_by(clusters, self.size, values)

    def collect_products(self, clusters: Index, values: Array, by: Array) -> Array:
        """Each cluster's sum (..., p, size) of `values` (..., p, L) times `by` (..., L).

        No long array of the products is formed.
        """
        if isinstance(clusters, slice) or by.size * values.shape[-2] <= CHUNK:
            return self.collect(clusters, values * by[..., None, :])
        out = np.zeros((*values.shape[:-1], self.size))

        def fill(i: int) -> None:
            for part in slices(len(clusters), CHUNK // 8 if by.ndim == 1 else len(clusters)):
                add_at(out[..., i, :], clusters[part], values[..., i, part] * by[..., part])

        in_threads(fill, range(values.shape[-2]))
        return out


@dataclass(frozen=True, slots=True)
class _Partition:
    """A joint partition: each row's cell as `codes` (N,), the number of cells, and its sign."""

    codes: Array
    size: int
    sign: int


@remembered
def clusterings(structure: Structure) -> list[Clustering]:
    """The design's clusterings whose sign is not zero.

    Empty if it has no independent clusters, as with relatives or a general Z, or too many.
    """
    terms = structure.factors
    if not all(term.is_factor and term.complete for term in terms.values()):
        return []
    if terms[(tops := _top_factors(structure))[0]].levels == 1:
        return []
    # A joint partition is known by the top factors that it refines.
    found: dict[frozenset[int], _Partition] = {}
    for t in tops:
        joins = [_join(structure, tops, key, each, t) for key, each in found.items()]
        for key, each in (*joins, (frozenset([t]), _Partition(terms[t].codes, terms[t].levels, 1))):
            kept = found.pop(key, _Partition(each.codes, each.size, 0))
            if kept.sign + each.sign:
                found[key] = _Partition(kept.codes, kept.size, kept.sign + each.sign)
        if len(found) > MOST_CLUSTERINGS:
            return []
    return [_clustering(structure, key, each) for key, each in found.items()]


def _top_factors(structure: Structure) -> list[int]:
    """The top factors: one term for each partition that is nested in no other."""
    terms, tops = structure.factors, list[int]()
    for t in sorted(terms, key=lambda t: (terms[t].levels, t not in structure.terms)):
        if all(enclosing(terms[t].codes, terms[t].levels, terms[u].codes) is None for u in tops):
            tops.append(t)
    return tops


def _join(
    structure: Structure, tops: list[int], key: frozenset[int], partition: _Partition, t: int
) -> tuple[frozenset[int], _Partition]:
    """A partition refined by term t with the opposite sign, and the top factors that it refines.

    `key` has those that the given partition refines.
    """
    terms, codes, size = structure.factors, partition.codes, partition.size
    if t not in key:
        codes, pairs = joint_codes(codes, terms[t].codes, terms[t].levels)
        size, key = len(pairs), key | {t}
        others = (u for u in tops if u not in key)
        key |= {u for u in others if enclosing(codes, size, terms[u].codes) is not None}
    return key, _Partition(codes, size, -partition.sign)


def _clustering(structure: Structure, key: frozenset[int], partition: _Partition) -> Clustering:
    """The clustering of a partition that refines the top factors in `key`."""
    top, members = (min(key) if len(key) == 1 else None), structure.residual.members
    single_rows = partition.size == structure.rows and (
        top is None or not (structure.terms or structure.subjects)
    )
    codes = np.arange(structure.rows) if single_rows else partition.codes
    of_row = ALL if single_rows else codes
    of_unit = {t: at(codes, rows) if len(members) > 1 else of_row for t, rows in enumerate(members)}
    if structure.subjects is not None:
        # Correlated residuals are nested only where their whole subjects are.
        own = structure.factors[0]
        is_nested = enclosing(own.codes, own.levels, codes) is not None
        of_unit = dict.fromkeys(range(structure.layout.residuals * is_nested), of_row)
    for t, term in structure.terms.items():
        if t == top:
            of_unit[t] = ALL
        elif term.levels < partition.size:
            continue
        elif (parents := enclosing(term.codes, term.levels, codes)) is not None:
            of_unit[t] = parents
    return Clustering(partition.size, partition.sign, top, of_row, of_unit)
