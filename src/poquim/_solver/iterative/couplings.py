"""The last block's matrix A, split into each level's own A_l and the couplings O between levels."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from poquim._common.arrays import Array, Matrix
from poquim._common.stacks import sum_by
from poquim._solver.elimination.step import Step
from poquim._solver.planning.pattern import Part, SparsePattern


class Couplings:
    """A, from the block's stored `entries` and the wide products of the rounds' `steps`.

    Those products are never formed, but for their part in `own`, each part's A_l (k, k, n). `work`
    counts the multiplications in a product of O with one vector. Under a complex step, only the
    imaginary part of O is kept, since the block without the step has the real part.
    """

    def __init__(self, pattern: SparsePattern, entries: Array, steps: Sequence[Step]) -> None:
        self.own = {part: entries[pattern.own_places[part]] for part in pattern.block}
        # Each pair is B' and WB for one effect of a round.
        self._borders: list[tuple[Matrix, Matrix]] = []
        taken = {part: np.zeros_like(own) for part, own in self.own.items()}
        for step in steps:
            self._add_round(pattern, step, taken)
        for part, own in self.own.items():
            own -= taken[part]
        # The wide products take their levels' own entries too, so those are put back.
        stored = pattern.between_levels(entries) + levelwise(list(taken.values()))
        self._stored = stored.imag if np.iscomplexobj(entries) else stored
        wide = [step.part.width * len(step.plan.wide.columns) for step in steps if step.plan.wide]
        self.work = stored.nnz + 2 * sum(wide)

    def _add_round(self, pattern: SparsePattern, step: Step, taken: dict[Part, Array]) -> None:
        """Keep a round's wide border, and add each level's own part of its B'WB to `taken`."""
        if (wide := step.plan.wide) is None:
            return
        border, pull = step.border[:, wide.entries], step.pull(step.border)[:, wide.entries]
        pairs = list(zip(border, pull, strict=True))
        if np.iscomplexobj(pull):
            halves = (half for b, p in pairs for half in ((b.real, p.imag), (b.imag, p.real)))
            pairs = [(b.copy(), p.copy()) for b, p in halves if b.any() and p.any()]
        self._borders += [(wide.matrix(b).T, wide.matrix(p)) for b, p in pairs]
        for part, own in taken.items():
            levels, places = pattern.on_part(wide.columns, part)
            for a, b in np.ndindex(part.width, part.width):
                products = np.einsum("ce,ce->e", border[:, places[a]], pull[:, places[b]])
                own[a, b] += sum_by(levels, part.count, products)

    def times(self, vectors: Array) -> Array:
        """O times real vectors (d, c), or under a complex step its imaginary part times them."""
        out: Array = self._stored @ vectors
        for transposed, pull in self._borders:
            out -= transposed @ (pull @ vectors)
        return out


def levelwise(stacks: Sequence[Array]) -> Matrix:
    """The sparse matrix (d, d) that has each level's matrix, from each part's stack (k, k, n)."""
    values, columns, counts, start = [], [], [np.zeros(1, dtype=int)], 0
    for stack in stacks:
        k, _, n = stack.shape
        own = start + np.arange(n)[:, None] + n * np.arange(k)
        values.append(stack.swapaxes(1, 2).ravel())
        columns.append(np.tile(own.ravel(), k))
        counts.append(np.full(k * n, k))
        start += k * n
    indices = np.concatenate(columns, dtype=np.int32), np.concatenate(counts).cumsum(dtype=np.int32)
    return sparse.csr_array((np.concatenate(values), *indices), shape=(start, start))
