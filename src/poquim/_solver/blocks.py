"""Blocks Z_l'PZ_l' for chosen levels, and the same for cells of rows. Term 0's levels are the rows.

P has three layers: the chain's V₁⁻¹, less U C U' for the crossed block (U = V₁⁻¹Z_crossed), less
the part of X under REML. The residual variance is 1 here.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from poquim._arrays import Array, Matrix, slices
from poquim._design.term import joint_codes
from poquim._machine import in_threads
from poquim._solver.algebra import block_times, dense, flip, is_ones, product, sum_by, times
from poquim._solver.factor import Factor
from poquim._solver.sampling import Combination, Diagonal, apply, level_forms, sample, take
from poquim._solver.structure import Structure

Index = Array | slice
ALL = slice(None)
ROWS = -1
# Add or subtract the product of two factors, for the pairs whose two levels are the same.
Layer = tuple[np.ufunc, Array, Array, Array, Array]


@dataclass(frozen=True, slots=True)
class Path:
    """Some levels as the chain sees them, from their own stage upwards (ROWS for the residual).

    At stage s, `levels[s]` (n,) holds them and `products[s]` (k, k_s, n) is Z_l'V_s⁻¹Z_s.
    At later stages than their own, `pulls[s]` is that times W_s. `shrink` (k_s, k, n) is their
    columns of their own stage's F.
    """

    levels: dict[int, Array]
    products: dict[int, Array]
    pulls: dict[int, Array]
    shrink: Array


class Cells:
    """A partition of the rows, with what `Blocks.cells` needs of it at any σ."""

    def __init__(self, structure: Structure, codes: Array, count: int) -> None:
        self.codes, self.count, rows = codes, count, structure.rows
        # Each stage cuts the cells into pieces: each row's piece, and each piece's cell and level.
        self.pieces = []
        for stage in structure.stages:
            pieces, keys = joint_codes(codes, stage.codes, stage.levels)
            self.pieces.append((pieces, *np.divmod(keys, stage.levels)))
        if structure.crossed:
            members = sparse.csr_array((np.ones(rows), (codes, np.arange(rows))), (count, rows))
            self.diagonal = Diagonal(members @ structure.loadings, structure.crossed_size)


class Blocks:
    def __init__(self, factor: Factor) -> None:
        self.factor, self.structure = factor, factor.structure
        self.stage_of = {0: ROWS, **self.structure.stage_of}
        # X's layer is Z_a'V⁻¹X times this times X'V⁻¹Z_b. ML has no such layer.
        self._x_weights = -factor.x_covariance if factor.problem.reml else np.zeros((0, 0))
        self._whole: dict[tuple[int, int], Array] = {}

    def diagonal(self, t: int) -> Array:
        """H_l for every level, (k, k, L)."""
        return self.pairs(t, t, ALL, ALL)

    def pairs(self, t: int, u: int, a: Index, b: Index) -> Array:
        """The blocks (k_t, k_u, n) between levels a[i] of term t and b[i] of term u.

        An index is an array, or ALL for each level in turn.
        """
        if self._rank(t) > self._rank(u):
            return flip(self.pairs(u, t, b, a))
        count = self.structure.levels[t] if isinstance(a, slice) else len(a)
        step = self.structure.rows_at_once
        if count <= step:
            out = self._narrow(t, u, a, b)
        else:

            def piece(part: slice) -> Array:
                return self._narrow(
                    t, u, *(part if isinstance(c, slice) else c[part] for c in (a, b))
                )

            out = np.concatenate(in_threads(piece, slices(count, step)), axis=2)
        return out if self.factor.crossed is None else out + self._wide(t, u, a, b)

    def outer(self, t: int, u: int, a: Index) -> Array:
        """The blocks (k_t, k_u, n, L_u) between levels a of term t and all levels of term u."""
        left, right = self._low_rank(t, a), self._low_rank(u, ALL)
        out: Array = (self._x_weights @ left).swapaxes(1, 2)[:, None] @ right
        if u in self.stage_of and t in self.stage_of:
            if self._rank(t) > self._rank(u):
                self._add_chain(u, t, ALL, a, out.transpose(1, 0, 3, 2))
            else:
                self._add_chain(t, u, a, ALL, out)
        if self.factor.crossed is not None:
            wide = self._wide_outer(t, u, self._columns(t, a).ravel())
            out += wide.reshape(len(right), -1, len(left), left.shape[2]).transpose(2, 0, 3, 1)
        return out

    def whole(self, t: int, u: int) -> Array:
        """`outer` for all of t's levels. A tiny design keeps these, since it reads them twice."""
        if t > u:
            return self.whole(u, t).transpose(1, 0, 3, 2)
        out = self._whole[t, u] if (t, u) in self._whole else self.outer(t, u, ALL)
        if self.structure.tiny:
            self._whole[t, u] = out
        return out

    def _low_rank(self, t: int, a: Index) -> Array:
        """`fixed`, with no columns under ML."""
        if self.factor.problem.reml:
            return self.fixed(t, a)
        return np.zeros((self.structure.layout.widths[t], 0, len(self._numbers(t, a))))

    def fixed(self, t: int, a: Index) -> Array:
        """Z_l'V⁻¹X, (k, p, n)."""
        if t == 0 and self.factor.nudged:
            return self.factor.rows_solved(a, with_y=False)[None]
        if t == 0:
            return _at(self.factor.all_rows_solved[None, :-1], a)
        return _at(self.factor.solution.scores[t][:, :-1], a)

    def cells(self, cells: Cells) -> Array:
        """1_c'P1_c for each cell."""
        factor, codes, count = self.factor, cells.codes, cells.count
        out: Array = np.bincount(codes, minlength=count).astype(float)
        path = self._path(0, ALL)
        for s, step in enumerate(factor.steps):
            pieces, cell, level = cells.pieces[s]
            sums = sum_by(pieces, len(cell), path.products[s])
            taken = times(times(sums, _at(step.covariance, level)), flip(sums))
            out = out - sum_by(cell, count, taken[0, 0])
        if factor.problem.reml:
            sums = sum_by(codes, count, self.fixed(0, ALL)[0])
            out = out - np.einsum("pc,pc->c", factor.x_covariance @ sums, sums)
        if factor.crossed is not None:
            out = out - cells.diagonal(self._rows_on_crossed.rows, factor.crossed.covariance)
        return out

    def _rank(self, t: int) -> int:
        return self.stage_of.get(t, len(self.factor.steps))

    def _narrow(self, t: int, u: int, a: Index, b: Index) -> Array:
        """The layers of the chain and of X."""
        left = self._low_rank(t, a)
        right = left if t == u and a is b else self._low_rank(u, b)
        out = times(self._x_weights @ left, flip(right))
        for combine, first, second, here, there in self._chain(t, u, a, b):
            piece = times(first, second)
            out = combine(out, piece if here is there else piece * (here == there))
        return out

    def _add_chain(self, t: int, u: int, a: Index, b: Index, out: Array) -> None:
        """Add the chain's layer for every pair of levels a and b. Few pairs share a level."""
        for combine, first, second, here, there in self._chain(t, u, a, b):
            i, j = np.divmod(np.flatnonzero(here[:, None] == there), len(there))
            out[:, :, i, j] = combine(out[:, :, i, j], times(_at(first, i), _at(second, j)))

    def _path(self, t: int, a: Index) -> Path:
        own, steps = self.stage_of[t], self.factor.steps
        levels = {own: self._numbers(t, a)}
        if t == 0:
            shrink = np.broadcast_to(1.0, (1, 1, len(levels[own])))
            products = {own: shrink}
            for s, step in enumerate(steps):
                levels[s] = step.stage.codes[a]
                plain = step.stage.width == 1 and is_ones(step.stage.values[0])
                products[s] = shrink if plain else np.array([[v[a] for v in step.stage.values]])
        else:
            step = steps[own]
            part = step.stage.terms[t]
            shrink = _at(step.shrink[:, part], a)
            products = {own: _at(step.gram[part], a)}
            for s, parent in step.stage.parents.items():
                levels[s] = parent[a]
                products[s] = times(flip(shrink), _at(step.upper[s], a))
        pulls = {}
        for s in range(own + 1, len(steps)):
            pulls[s] = times(products[s], _at(steps[s].covariance, levels[s]))
            for later, upper in steps[s].upper.items():
                products[later] = products[later] - times(pulls[s], _at(upper, levels[s]))
        return Path(levels, products, pulls, shrink)

    def _chain(self, t: int, u: int, a: Index, b: Index) -> Iterator[Layer]:
        """Z_a'V₁⁻¹Z_b by stage, where t's stage is no later than u's."""
        if u not in self.stage_of:
            return
        left, own = self._path(t, a), self.stage_of[u]
        right = left if t == u and a is b else self._path(u, b)
        yield np.add, left.products[own], right.shrink, left.levels[own], right.levels[own]
        for s in range(own + 1, len(self.factor.steps)):
            second = flip(right.pulls[s])
            yield np.subtract, left.products[s], second, left.levels[s], right.levels[s]

    def _numbers(self, t: int, a: Index) -> Array:
        return np.arange(*a.indices(self.structure.levels[t])) if isinstance(a, slice) else a

    def _start(self, t: int) -> int:
        """Where term t begins among the rows of its stage's U, or in the crossed block."""
        structure = self.structure
        if t in structure.crossed:
            return int(structure.crossed[t].start)
        return t and int(structure.levels[t] * structure.stages[self.stage_of[t]].terms[t].start)

    def _columns(self, t: int, a: Index) -> Array:
        """The places (k, n) of levels a there."""
        k, levels = self.structure.layout.widths[t], self.structure.levels[t]
        starts = np.arange(self._start(t), self._start(t) + k * levels, levels)
        out: Array = starts[:, None] + self._numbers(t, a)
        return out

    @cached_property
    def _rows_on_crossed(self) -> Combination:
        """U by row: its crossed columns, less what each of its chain levels predicts of them."""
        factor, size = self.factor, self.structure.crossed_size
        parts = [
            block_times(np.broadcast_to(-step.gamma[:, :, None], step.gram.shape), scores)
            for s, step in enumerate(factor.steps)
            for scores in [factor.wide_scores[s]]
        ]
        if all(isinstance(part, np.ndarray) for part in parts):
            return Combination(self.structure.loadings, np.vstack([*parts, np.eye(size)]))
        parts = [*map(sparse.csr_array, parts), sparse.eye_array(size, format="csr")]
        return Combination(self.structure.loadings, sparse.vstack(parts, format="csr"))

    def _on_crossed(self, t: int) -> Matrix | Combination:
        if t == 0:
            return self._formed_rows if self.structure.tiny else self._rows_on_crossed
        return self.factor.wide_scores[self.stage_of[t]]

    @cached_property
    def _formed_rows(self) -> Matrix:
        return self._rows_on_crossed.weights @ self._rows_on_crossed.rows

    def _wide(self, t: int, u: int, a: Index, b: Index) -> Array:
        """The layer of the crossed block."""
        crossed = self.factor.crossed
        assert crossed is not None
        if t == u and a is b is ALL:
            if t not in self.stage_of:
                return crossed.diagonal(t)
            if t == 0:
                rows = self._rows_on_crossed.rows
                return -self.structure.row_diagonal(rows, crossed.covariance)[None, None]
            return -level_forms(self._on_crossed(t), crossed.covariance, self._columns(t, a))
        i, j = np.broadcast_arrays(self._columns(t, a)[:, None], self._columns(u, b)[None])
        out: Array
        if t not in self.stage_of:
            out = crossed.precision[i, j]
        elif u not in self.stage_of:
            out = sample(self._on_crossed(t), self._shrink, None, i.ravel(), j.ravel())
        else:
            left, right = self._on_crossed(u), self._on_crossed(t)
            out = -sample(left, crossed.covariance, right, j.ravel(), i.ravel())
        return out.reshape(i.shape)

    @cached_property
    def _shrink(self) -> Array:
        assert self.factor.crossed is not None
        return np.ascontiguousarray(self.factor.crossed.transposed.T)

    def _wide_outer(self, t: int, u: int, rows: Array) -> Array:
        """The same layer between all of u's columns and some of t's, (k_u L_u, n)."""
        crossed = self.factor.crossed
        assert crossed is not None
        if t not in self.stage_of:
            if u not in self.stage_of:
                return crossed.precision[self.structure.crossed[u], rows]
            weights = crossed.transposed[rows]
        elif u not in self.stage_of:
            left = dense(take(self._on_crossed(t), rows))
            return product(crossed.transposed[self.structure.crossed[u]], left.T)
        else:
            weights = -product(take(self._on_crossed(t), rows), crossed.covariance)
        start, size = self._start(u), self.structure.layout.widths[u] * self.structure.levels[u]
        return apply(self._on_crossed(u), np.ascontiguousarray(weights.T))[start : start + size]


def _at(blocks: Array, index: Index) -> Array:
    return blocks[:, :, index] if isinstance(index, slice) else blocks.take(index, axis=2)
