"""The paper's sums for independent slopes and any Z, by enumeration within columns."""

from collections.abc import Iterator

import numpy as np

from poquim._common.arrays import CHUNK, Array, slices
from poquim._covariance.paper.multisets import Columns, Multisets
from poquim._solver import Solution

PAIRINGS = ((0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2))


class QuadrupleSums:
    """The sums of Theorems 1 and 3 for any Z, from the raw `residuals` (N,).

    For a class of quadruples, h is its size, W its sum of products of two B_j, O its sum of
    products of four residuals, and E the expectation of O under normality.
    """

    def __init__(self, solution: Solution, residuals: Array) -> None:
        self.solution, self.residuals = solution, residuals
        self.columns = columns = Columns(solution.structure)
        pairs = columns.pairs.tocoo()
        a, b = pairs.row.astype(np.intp), pairs.col.astype(np.intp)
        self.keys = a * columns.rows + b
        # B_j (J, pairs) and V (pairs,) for the pairs of rows that share a column.
        self.forms = solution.row_pair_slopes(a, b)
        z, variances = columns.by_row, solution.sigma[columns.term_of]
        parts = slices(len(a), int(CHUNK / columns.width))
        self.covariances = np.concatenate([z[a[p]].multiply(z[b[p]]) @ variances for p in parts])

    def _pair(self, rows: Array, first: int, second: int) -> Array:
        """For each multiset in `rows` (order, n), the place of two of its rows among the pairs."""
        keys: Array = rows[first].astype(np.intp) * self.columns.rows + rows[second]
        return np.searchsorted(self.keys, keys)

    def _pairings(self, rows: Array) -> list[tuple[Array, Array]]:
        """The places of both pairs, for each of the three ways to split quadruples (4, n)."""
        return [(self._pair(rows, a, b), self._pair(rows, c, d)) for a, b, c, d in PAIRINGS]

    def fourth(self) -> tuple[Array, Array]:
        """The observed part Σ W·O/h of I, and its normal expectation Σ W·E/h, each (J, J)."""
        chunks, v = self.columns.multisets(4), self.covariances
        observed = _class_means(chunks, (self.residuals[c.rows].prod(axis=0) for c in chunks))
        expected = _class_means(
            chunks, (sum(v[a] * v[b] for a, b in self._pairings(c.rows)) for c in chunks)
        )
        out = np.zeros((2, len(self.forms), len(self.forms)))
        for chunk in chunks:
            means = np.array([observed[chunk.classes], expected[chunk.classes]]) * chunk.orderings
            for a, b in self._pairings(chunk.rows):
                out += (self.forms.take(a, axis=1) * means[:, None]) @ self.forms.take(b, axis=1).T
        out = (out + out.swapaxes(1, 2)) / 6
        return out[0], out[1]

    def third(self) -> Array:
        """The covariance (p, J) of the scores for β and for σ, from triples of rows."""
        chunks = self.columns.multisets(3)
        observed = _class_means(chunks, (self.residuals[c.rows].prod(axis=0) for c in chunks))
        solved = self.solution.x_scores(0)[:, 0]
        out = np.zeros((len(solved), len(self.forms)))
        for chunk in chunks:
            weight = observed[chunk.classes] * chunk.orderings / 3
            for alone, a, b in ((0, 1, 2), (1, 0, 2), (2, 0, 1)):
                forms = self.forms[:, self._pair(chunk.rows, a, b)]
                out += (solved[:, chunk.rows[alone]] * weight) @ forms.T
        return out


def _class_means(chunks: list[Multisets], values: Iterator[Array | int]) -> Array:
    """Each class's mean of the `values`, which has an array for each chunk, over all orderings."""
    size = max(chunk.classes.max(initial=0) for chunk in chunks) + 1
    totals, counts = np.zeros((2, size))
    for chunk, value in zip(chunks, values, strict=True):
        np.add.at(totals, chunk.classes, chunk.orderings * value)
        np.add.at(counts, chunk.classes, chunk.orderings.astype(float))
    totals /= counts
    out: Array = totals
    return out
