"""The paper's sums for random intercepts, at any size.

A class of row quadruples is the exact set of terms on which all four rows agree. Sums over "agree
on at least these terms" factor over the cells of a joint partition, and subtracting the classes
with more terms leaves the exact class.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from poquim._common.arrays import Array, Matrix
from poquim._common.errors import PoquimError
from poquim._common.memo import remembered
from poquim._common.partitions import enclosing, joint_codes
from poquim._common.stacks import sum_by
from poquim._solver import Solution, Structure

MOST_PARTITIONS = 1024


@dataclass(frozen=True, slots=True)
class Partition:
    """Cells of rows. `shared` (T + 1, cells) counts the pairs in a cell that agree on each term.

    `source` is the term whose levels these cells are, if there is one. `counts` has the number
    of triples and of quadruples in the exact class, as Python integers since they overflow 64 bits.
    """

    agree: frozenset[int]
    codes: Array
    size: int
    source: int | None
    shared: Array
    counts: dict[int, int]

    @property
    def members(self) -> Matrix:
        """The matrix (cells, N) that marks the rows of each cell."""
        rows = len(self.codes)
        return sparse.csr_array((np.ones(rows), (self.codes, np.arange(rows))), (self.size, rows))


@remembered
def partitions(structure: Structure) -> list[Partition]:
    """Every distinct joint partition of the terms, finest first."""
    codes = [np.arange(structure.rows), *(term.codes for term in structure.terms.values())]
    levels = structure.units

    def agreement(cells: Array, size: int) -> frozenset[int]:
        return frozenset(t for t, c in enumerate(codes) if enclosing(cells, size, c) is not None)

    found: dict[frozenset[int], tuple[Array, int, int | None]] = {}
    for t, cells in enumerate(codes):
        found.setdefault(agreement(cells, levels[t]), (cells, levels[t], t))
    queue, shared = list(found), {}
    for agree in queue:
        cells, size, _ = found[agree]
        shared[agree] = np.tile(np.bincount(cells).astype(float) ** 2, (len(codes), 1))
        for t in set(range(len(codes))) - agree:
            finer, keys = joint_codes(cells, codes[t], levels[t])
            shared[agree][t] = np.bincount(keys // levels[t], np.bincount(finer) ** 2.0)
            closure = agreement(finer, len(keys))
            if closure not in found:
                found[closure] = finer, len(keys), None
                queue.append(closure)
        if len(queue) > MOST_PARTITIONS:
            raise PoquimError(
                f'cov="poquim" needs every joint partition of the grouping factors, and these have '
                f'more than the limit of {MOST_PARTITIONS:,}. Use cov="robust".'
            )
    out: list[Partition] = []
    for agree in sorted(found, key=len, reverse=True):
        cells, size, term = found[agree]
        sizes, repeats = (part.tolist() for part in np.unique_counts(np.bincount(cells)))
        counts = {
            order: sum(times * n**order for n, times in zip(sizes, repeats, strict=True))
            - sum(finer.counts[order] for finer in out if finer.agree > agree)
            for order in (3, 4)
        }
        out.append(Partition(agree, cells, size, term, shared[agree], counts))
    return out


class CellSums:
    """The sums of Theorems 1 and 3 for random intercepts, from the raw `residuals` (N,).

    For a class of quadruples, h is its size, W its sum of products of two B_j, O its sum of
    products of four residuals, and E the expectation of O under normality.
    """

    def __init__(self, solution: Solution, residuals: Array) -> None:
        self.solution = solution
        self.partitions = partitions(solution.structure)
        self.totals = [np.bincount(part.codes, residuals) for part in self.partitions]
        joint = [part.members for part in self.partitions if part.source is None]
        extra = iter(solution.cell_slopes(joint) if joint else [])
        # 1_c'B_j 1_c, (J, cells).
        self.forms = [
            next(extra) if part.source is None else solution.precision_slopes[part.source][1][:, 0]
            for part in self.partitions
        ]

    def _exact(self, at_least: Callable[[int], Array]) -> list[Array]:
        """Each partition's sum over its exact class, from `at_least`, its sum over its cells."""
        out: list[Array] = []
        for i, part in enumerate(self.partitions):
            finer = (out[j] for j in range(i) if self.partitions[j].agree > part.agree)
            out.append(at_least(i) - sum(finer))
        return out

    def _combine(self, order: int, weights: list[Array], sums: list[Array]) -> Array:
        """Σ weight·sum/h over the classes of triples or quadruples, as `order` is 3 or 4."""
        terms = [
            np.multiply.outer(total, weight) / float(part.counts[order])
            for part, weight, total in zip(self.partitions, weights, sums, strict=True)
            if part.counts[order]
        ]
        out: Array = np.sum(terms, axis=0)
        return out

    def fourth(self) -> tuple[Array, Array]:
        """The observed part Σ W·O/h of I, and its normal expectation Σ W·E/h, each (J, J)."""

        def moments(i: int) -> Array:
            squares, variances = (
                self.totals[i] ** 2,
                self.solution.sigma @ self.partitions[i].shared,
            )
            return np.array([squares @ squares, 3 * variances @ variances])

        weights = self._exact(lambda i: self.forms[i] @ self.forms[i].T)
        observed, expected = self._combine(4, weights, self._exact(moments))
        return observed, expected

    def third(self) -> Array:
        """The covariance (p, J) of the scores for β and for σ, from triples of rows."""
        solved = self.solution.x_scores(0)[:, 0]
        parts = self.partitions
        weights = self._exact(
            lambda i: sum_by(parts[i].codes, parts[i].size, solved) @ self.forms[i].T
        )
        return self._combine(
            3, weights, self._exact(lambda i: self.totals[i] ** 2 @ self.totals[i])
        )
