"""Bilinear forms a'Cb in the inverse C, wherever in it they lie. See "The selected inverse".

An entry that the pattern does not hold is a combination of later ones, by Takahashi's recurrence.
Where that would spread too far, the vectors are eliminated as the equations were.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from poquim._common.arrays import CHUNK, Array, Matrix, dense, ranges, runs, slices
from poquim._common.memo import lazy
from poquim._common.partitions import distinct
from poquim._common.stacks import sum_by, times
from poquim._solver.projection.inverse import Inverse

# Nanoseconds, as measured: to look up one entry, and in one solve for each column, each entry of
# the borders and each entry of the dense block.
LOOKUP_COST = 40.0
COLUMN_COST = 10.0
BORDER_COST = 2.0
BLOCK_COST = 0.05
# The same for each multiplication in one product with an iterative block.
ITERATIVE_COST = 20.0


class Forms:
    """Forms in C for vectors on the factor's columns, given as the rows of matrices (n, q)."""

    def __init__(self, inverse: Inverse) -> None:
        self.entries, self.factor = inverse.entries, inverse.factor
        self.pattern = self.factor.pattern
        borders = sum(step.border.size for step in self.factor.steps)
        in_block = BLOCK_COST * self.pattern.block_size**2
        if (iterative := self.factor.iterative_block) is not None:
            in_block = ITERATIVE_COST * iterative.couplings.work
        self._solve_cost = COLUMN_COST * self.pattern.size + BORDER_COST * borders + in_block
        self.at_once = max(
            2 * CHUNK // max(self.pattern.size, 1), self.factor.structure.least_solves
        )

    def solved(self, vectors: Matrix) -> Array:
        """C times each of the vectors, as a dense matrix (n, q)."""
        # With the vectors as the fastest axis, no sparse product has to copy them.
        sides = vectors.toarray(order="F") if sparse.issparse(vectors) else vectors.copy(order="F")
        return self.factor.solve(sides.astype(self.entries.dtype, copy=False))[1]

    def between(self, left: Matrix, right: Matrix, by_solves: bool = False) -> Array:
        """left[i]' C right[i] for each row i, (n,). If `by_solves`, it owes nothing to probes."""
        out = np.empty(left.shape[0], dtype=self.entries.dtype)
        solving = self._by_elimination, slices(len(out), self.at_once)
        method, parts = solving if by_solves else self._cheaper_method(left, right)
        for part in parts:
            out[part] = method(left[part], right[part])
        return out

    def _cheaper_method(
        self, left: Matrix, right: Matrix
    ) -> tuple[Callable[[Matrix, Matrix], Array], list[slice]]:
        """The quicker way to these forms, and the runs of vectors that it should take at once."""
        count = left.shape[0]
        if sparse.issparse(left) and sparse.issparse(right):
            pairs = np.diff(left.indptr).astype(np.int64) * np.diff(right.indptr)
            lookups = pairs.sum() + self._further_lookups(left, right)
            if LOOKUP_COST * lookups <= self._solve_cost * count:
                return self._expanded, runs(pairs, 2 * CHUNK)
        return self._by_elimination, slices(count, self.at_once)

    def _by_elimination(self, left: Matrix, right: Matrix) -> Array:
        """left[i]' C right[i] (n,), by eliminating the vectors as the equations were.

        Each round adds its own a'Wb, and takes its share from the vectors' later columns.
        """
        out = np.zeros(left.shape[0], dtype=self.entries.dtype)
        for step in self.factor.steps:
            own, shape = step.part.columns, (len(out), step.part.width, step.part.count)
            a, b = left[:, own], right[:, own]
            weighted = times(dense(a).reshape(shape), step.covariance)
            out += (weighted * dense(b).reshape(shape)).sum(axis=(1, 2))
            left, right = left - a @ self._pull[own], right - b @ self._pull[own]
        if self.factor.block is not None:
            a, b = (dense(each[:, self.pattern.first_in_block :]) for each in (left, right))
            out += (self.factor.block.solve(a)[1] * b).sum(axis=1)
        return out

    def _further_lookups(self, left: Matrix, right: Matrix) -> float:
        """About how many more entries of C these sparse vectors need, beyond their own pairs.

        Two levels of the first round are never joined, so such a pair costs a whole border.
        """
        if not self.pattern.rounds:
            return 0.0
        first = self.pattern.rounds[0]
        a, b = (
            np.diff(np.append(0, np.cumsum(m.indices < first.part.columns.stop))[m.indptr])
            for m in (left, right)
        )
        return float(np.maximum(a * b - first.part.width**2, 0).sum() * first.counts.mean())

    def _expanded(self, left: Matrix, right: Matrix) -> Array:
        """left[i]' C right[i] (n,) for sparse vectors, as a sum over each pair of their entries."""
        owner = np.repeat(np.arange(left.shape[0]), np.diff(left.indptr))
        counts = np.diff(right.indptr)[owner]
        first, second = np.repeat(np.arange(left.nnz), counts), ranges(right.indptr[owner], counts)
        entries = self.inverse_at(left.indices[first], right.indices[second])
        return sum_by(owner[first], left.shape[0], left.data[first] * right.data[second] * entries)

    def inverse_at(self, i: Array, j: Array) -> Array:
        """The entries (n,) of C that join the columns i and j, stored or not."""
        i, j = np.minimum(i, j, dtype=np.intp), np.maximum(i, j, dtype=np.intp)
        places = self.pattern.locate(i, j)
        out: Array = self.entries[places]
        is_absent, first = places < 0, self.pattern.first_in_block
        if (iterative := self.factor.iterative_block) is not None:
            inside = np.flatnonzero(is_absent & (i >= first))
            out[inside] = iterative.inverse.at(i[inside] - first, j[inside] - first)
            is_absent[inside] = False
        if len(absent := np.flatnonzero(is_absent)):
            keys, which = distinct(j[absent] * self.pattern.size + i[absent])
            j, i = np.divmod(keys, self.pattern.size)
            out[absent] = self._off_pattern(i, j)[which]
        return out

    def _off_pattern(self, i: Array, j: Array) -> Array:
        """Entries (n,) of C that are not stored, for distinct pairs with i < j, in order of j.

        A column that many pairs need is solved for. Any other entry is −WB times later ones.
        """
        pull, out = self._pull, np.empty(len(i), dtype=self.entries.dtype)
        counts = np.diff(pull.indptr)[i]
        columns, starts, sizes = np.unique(j, return_index=True, return_counts=True)
        whole = LOOKUP_COST * np.add.reduceat(counts, starts, dtype=float) > self._solve_cost
        solved = np.flatnonzero(whole)
        for part in slices(len(solved), self.at_once):
            chosen = solved[part]
            units = np.zeros((len(chosen), self.pattern.size))
            units[np.arange(len(chosen)), columns[chosen]] = 1.0
            places = ranges(starts[chosen], sizes[chosen])
            rows = np.repeat(np.arange(len(chosen)), sizes[chosen])
            out[places] = self.solved(units)[rows, i[places]]
        rest = np.flatnonzero(~np.repeat(whole, sizes))
        for places in (rest[part] for part in runs(counts[rest], 2 * CHUNK)):
            owner = np.repeat(np.arange(len(places)), counts[places])
            stored = ranges(pull.indptr[i[places]], counts[places])
            later = self.inverse_at(pull.indices[stored], j[places][owner])
            out[places] = -sum_by(owner, len(places), pull.data[stored] * later)
        return out

    @lazy
    def _pull(self) -> Matrix:
        """WB of every round as one sparse matrix, with a row for each column of the rounds."""
        steps, size = self.factor.steps, self.pattern.size
        values = np.concatenate([step.pull(step.border).ravel() for step in steps])
        columns = np.concatenate([np.tile(s.plan.neighbours, s.part.width) for s in steps])
        counts = np.concatenate([[0], *(np.tile(s.plan.counts, s.part.width) for s in steps)])
        return sparse.csr_array((values, columns, np.cumsum(counts)), (len(counts) - 1, size))
