"""One round of the elimination, forwards and back. See "Rounds" on the method page.

A level has its own matrix A (k, k) and its border B (k, entries), as earlier rounds left them. With
Γ its term's covariance, F = (I + ΓA)⁻¹ and W = FΓ, eliminating it takes B'WB from later columns.
"""

import numpy as np

from poquim._common.arrays import ALL, CHUNK, Array, Matrix, runs
from poquim._common.memo import lazy
from poquim._common.stacks import add_at, flip, on_columns, sum_by, times
from poquim._common.symmetric import triangle_indices
from poquim._common.threads import in_threads
from poquim._solver.elimination.inversion import shrinkage
from poquim._solver.elimination.last_block import LastBlock
from poquim._solver.planning.pattern import Round


class Step:
    """One round, which is eliminated from the flat array `entries` when this is made.

    The pairs of its `wide` products are left to the last block. The round keeps its own copies of A
    and B, as `gram` and `border`, and has F and W as `shrink` and `covariance`.
    """

    def __init__(self, plan: Round, gamma: Array, entries: Array) -> None:
        self.plan, self.gamma, self.part = plan, gamma, plan.part
        lead, k, n = entries.shape[:-1], plan.part.width, plan.part.count
        self.gram = entries[..., plan.own].reshape(*lead, -1, n).take(plan.square, axis=-2)
        self.shrink, self.covariance, self.logdet = shrinkage(gamma, self.gram)
        self.joined = len(plan.neighbours) > 0
        self.border = entries[..., plan.border].reshape(*lead, k, len(plan.neighbours)).copy()
        if len((pairs := plan.listed).first):
            pull = self.pull(self.border)
            products = self.border.take(pairs.first, axis=-1) * pull.take(pairs.second, axis=-1)
            add_at(entries, pairs.places, -products.sum(axis=-2))

    def pull(self, entries: Array, levels: slice = ALL) -> Array:
        """Each level's W times its part of `entries` (..., k, entries), on these levels' border."""
        spread = np.repeat(self.covariance[..., levels], self.plan.counts[levels], axis=-1)
        return times(spread, entries[..., None, :])[..., 0, :]

    @lazy
    def _matrix(self) -> Matrix:
        """The border B as a sparse matrix, from this round's columns to the later ones."""
        return self.plan.matrix(self.border)

    @lazy
    def _transposed(self) -> Matrix:
        """B', as a sparse matrix from the later columns to this round's."""
        return self._matrix.T

    def _own(self, vectors: Array) -> Array:
        """This round's columns of vectors (..., c, q), as (..., c, k, n)."""
        shape = *vectors.shape[:-1], self.part.width, self.part.count
        return vectors[..., self.part.columns].reshape(shape)

    def forward(self, sides: Array) -> None:
        """Take this round's share, B'W times its own sides, from the later `sides` (..., c, q)."""
        if self.joined:
            own = times(self._own(sides), self.covariance).reshape(*sides.shape[:-1], -1)
            sides[..., self.part.columns.stop :] -= _product(self._transposed, own)

    def backward(self, sides: Array, effects: Array) -> None:
        """Fill in this round's `effects` (..., c, q) from the later ones, and its scores.

        The scores replace this round's `sides`.
        """
        columns, shape = self.part.columns, (*sides.shape[:-1], -1)
        if self.joined:
            sides[..., columns] -= _product(self._matrix, effects[..., columns.stop :])
        scores = times(self._own(sides), self.shrink)
        sides[..., columns] = scores.reshape(shape)
        if self.part.width == 1:
            np.multiply(scores[..., 0, :], self.gamma, out=effects[..., columns])
        else:
            effects[..., columns] = on_columns(self.gamma, scores).reshape(shape)

    def invert(self, entries: Array, block: LastBlock | None) -> Array:
        """Write C on this round's `entries`, and return its levels' Z_l'V⁻¹Z_l, (..., k, k, n).

        C must already be on the later columns. With S = BCB', the result is AF − F'SF. See "The
        selected inverse".
        """
        plan, own, precision = self.plan, self.covariance, times(self.gram, self.shrink)
        if self.joined:
            explained = self._invert_border(entries, self._times_inverse(entries, block))
            own = own + times(times(own, explained), own)
            precision -= times(times(flip(self.shrink), explained), self.shrink)
        a, b = triangle_indices(self.part.width)
        entries[..., plan.own] = own[..., a, b, :].reshape(*entries.shape[:-1], -1)
        return precision

    def _invert_border(self, entries: Array, reach: Array) -> Array:
        """Write C = −WBC on the border's `entries`, and return S (..., k, k, n). `reach` is BC."""
        plan, explained = self.plan, np.empty(self.gram.shape, reach.dtype)
        inverse = entries[..., plan.border].reshape(reach.shape)

        def fill(levels: slice) -> None:
            own = slice(plan.starts[levels.start], plan.starts[levels.stop])
            products = reach[..., None, own] * self.border[..., None, :, own]
            owner, count = plan.owner[own] - levels.start, levels.stop - levels.start
            explained[..., levels] = sum_by(owner, count, products)
            np.negative(self.pull(reach[..., own], levels), out=inverse[..., own])

        # A run of levels stays in the cache, which a long border would not.
        in_threads(fill, runs(plan.counts, CHUNK // 4))
        return explained

    def _times_inverse(self, entries: Array, block: LastBlock | None) -> Array:
        """BC (..., k, entries) on the border's own entries, from C on the later columns."""
        plan, pairs = self.plan, self.plan.listed
        out = np.zeros(self.border.shape, self.border.dtype)
        if plan.wide is not None and block is not None:
            in_block = block.border_times_inverse(plan.wide, self.border)
            if not len(pairs.first):
                return in_block
            out[:, plan.wide.entries] = in_block
        inverse = entries.take(pairs.places, axis=-1)[..., None, :]
        add_at(out, pairs.first, self.border.take(pairs.second, axis=-1) * inverse)
        if len(pairs.first) > len(plan.neighbours) or plan.wide is not None:
            inverse *= pairs.first != pairs.second
            add_at(out, pairs.second, self.border.take(pairs.first, axis=-1) * inverse)
        return out


def _product(matrix: Matrix, vectors: Array) -> Array:
    """A sparse matrix, with the responses along its diagonal, times vectors (..., c, columns)."""
    *lead, count, _ = vectors.shape
    out: Array = matrix @ vectors.mT.reshape(matrix.shape[1], count)
    return out.reshape(*lead, -1, count).mT
