"""The matrix M that mixes the terms' cumulants: M[t,u] = Σ_l Σ_l' (Z_l'PZ_l')⊗4, or with cubes.

Small designs sum every pair. Large ones start with the pairs that share a row. The squares that
this leaves out are known for each level from b, which bounds the fourth powers left out. The levels
with the largest bounds then get their neighbours too, and failing that, all their pairs.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
from scipy import sparse

from poquim._arrays import Array, Matrix, congruence, slices, symmetric, symmetric_tensors, triangle
from poquim._design.term import enclosing, joint_codes
from poquim._solver.algebra import CHUNK
from poquim._solver.blocks import ALL
from poquim._solver.point import Point
from poquim._solver.structure import Structure

# Two terms with no more pairs than this are summed exactly.
FEW_PAIRS = 1 << 17
# The bound on what is left out, as a share of M.
TOLERANCE = 3e-3
# Two levels are neighbours if both touch one level that touches no more than this many.
NEIGHBOURS = 64
# Pairs that the last, exact, round may visit for two terms.
MOST_PAIRS = 100_000_000


def mixing_matrix(point: Point, order: int) -> Array:
    """M on the symmetric tensors of `order` 3 or 4, the terms side by side."""
    terms = range(len(point.layout.widths))
    sums, touching = {}, cache(partial(_touching, point.structure))
    for pair in itertools.combinations_with_replacement(terms, 2):
        t, u = sorted(pair, key=lambda t: -point.structure.levels[t])
        sums[t, u] = _PairSum(point, t, u, order, touching)
    if not all(each.exact for each in sums.values()):
        allowances = _allowances(point, sums, order)
        for (t, u), each in sums.items():
            each.refine(allowances[t, u])
    blocks = {pair: each.block() for pair, each in sums.items()}
    rows = [
        np.hstack([blocks[t, u] if (t, u) in blocks else blocks[u, t].T for u in terms])
        for t in terms
    ]
    whole: Array = np.vstack(rows) / point.scale**order
    return symmetric(whole)


def _allowances(point: Point, sums: dict[tuple[int, int], "_PairSum"], order: int) -> Array:
    """How much each block of M may leave out."""
    sizes = np.empty((len(point.levels),) * 2)
    for (t, u), each in sums.items():
        # Cubes can cancel, and it is what they leave that counts.
        sizes[t, u] = sizes[u, t] = each.size if order == 4 else np.linalg.norm(each.block())
    own = sizes.diagonal() + 1e-100
    scale: Array = np.sqrt(np.outer(own, own))
    # Terms that are hard to tell apart magnify any error.
    margin = max(float(np.linalg.eigvalsh(sizes / scale)[0]), 0.05)
    if order == 4:
        # An error in M[t,u] moves t's kurtosis by its share of this.
        squares = np.array([(precision**2).sum() for precision, _ in point.levels])
        scale = np.outer(squares, own / squares)
        scale = np.minimum(scale, scale.T)
    return TOLERANCE * margin * scale


class _PairSum:
    """The sum for terms t and u, where t has no fewer levels. The residual variance is 1 here."""

    def __init__(
        self, point: Point, t: int, u: int, order: int, touching: Callable[[int, int], Matrix]
    ) -> None:
        self.point, self.t, self.u, self.order = point, t, u, order
        self.structure = point.structure
        self.count, self.partners = point.structure.levels[t], point.structure.levels[u]
        self.moments: Array | float = 0.0
        self.size = 0.0
        self.squares = np.zeros(self.count)
        self._touching = touching
        general = any(v and not self.structure.terms[v].grouped for v in (t, u))
        full = general and touching(0, t).nnz * touching(0, u).nnz > (
            self.count * self.partners * self.structure.rows / 8
        )
        self.exact = self.count * self.partners <= FEW_PAIRS or full
        if self.count * self.partners <= min(FEW_PAIRS, self._pairs_at_once()):
            blocks = point.blocks.whole(t, u)
            self._add(blocks.reshape(*blocks.shape[:2], -1))
        elif self.exact:
            self._add_all(np.arange(self.count))
        else:
            self._add_sharing()

    def block(self) -> Array:
        k, n = (self.point.layout.widths[v] for v in (self.t, self.u))
        m, q = len(triangle(k)), len(triangle(n))
        a, c = (m, q) if self.order == 4 else (k, n)
        tensor = np.reshape(self.moments, (a, c, m, q)).swapaxes(1, 2).reshape(a * m, c * q)
        out: Array = symmetric_tensors(k, self.order) @ tensor @ symmetric_tensors(n, self.order).T
        return out

    def refine(self, allowance: float) -> None:
        if self.exact:
            return
        # For rows the omitted sum lies between 0 and its bound, so the middle halves the error.
        middle = self.t == self.u == 0 and self.order == 4
        allowance *= 1 + middle
        bounds = self._bounds()
        levels = _largest(bounds, allowance)
        if len(levels):
            self._widen(levels, allowance)
            bounds = self._bounds()
        if middle:
            self.moments = self.moments + bounds.sum() / 2

    def _widen(self, levels: Array, allowance: float) -> None:
        step = 4 * CHUNK // (NEIGHBOURS * len(self.structure.levels))
        if self.t == 0 and self.structure.stages:
            # Rows of one level together keep their neighbours in the cache.
            levels = levels[np.argsort(self.structure.stages[0].codes[levels])]
        for chunk in _chunks(levels, step):
            self._add_pattern(chunk, self._neighbours(chunk) > self._sharing(chunk))
        worst = _largest(self._bounds()[levels], allowance / 2, MOST_PAIRS // self.partners)
        for chunk in _chunks(levels[worst], step):
            self._add_pattern(chunk, self._neighbours(chunk), sign=-1.0)
            self._add_all(chunk)
            self.squares[chunk] = np.inf

    def _bounds(self) -> Array:
        """For each level, a bound on the powers not yet summed."""
        layout, scale = self.point.layout, self.point.scale
        precision, slopes = self.point.levels[self.t]
        own, other = (layout.is_variance[layout.slices[v]] for v in (self.t, self.u))
        whole = 2 * scale**2 * slopes[layout.slices[self.u]][other][:, own].sum(axis=(0, 1))
        left = np.maximum(whole - self.squares, 0.0)
        largest = left
        if self.t == self.u == 0:
            # I − P is positive semi-definite, so its diagonal bounds the other entries.
            largest = np.minimum(left, (1 - scale * precision[0]) ** 2)
        out: Array = left * (largest if self.order == 4 else np.sqrt(largest))
        return out

    def _add(self, blocks: Array, sign: float = 1.0) -> Array:
        """Take in blocks (k_t, k_u, n), and return the sum of squares of each."""
        squared = congruence(blocks).reshape(-1, blocks.shape[2])
        first = squared if self.order == 4 else blocks.reshape(-1, blocks.shape[2])
        self.moments = self.moments + sign * (first @ squared.T)
        norms: Array = squared[0] if len(squared) == 1 else np.einsum("abn,abn->n", blocks, blocks)
        self.size += sign * float(norms @ norms)
        return norms

    def _pairs_at_once(self) -> int:
        k, n = (self.point.layout.widths[v] for v in (self.t, self.u))
        return CHUNK // (len(triangle(k)) * len(triangle(n)))

    def _add_all(self, levels: Array) -> None:
        for chunk in _chunks(levels, self._pairs_at_once() // self.partners):
            blocks = self.point.blocks.outer(self.t, self.u, chunk)
            self._add(blocks.reshape(*blocks.shape[:2], -1))

    def _add_blocks(self, levels: Array, blocks: Array, sign: float = 1.0) -> None:
        parts = slices(len(levels), self._pairs_at_once())
        norms = np.concatenate([self._add(blocks[:, :, part], sign) for part in parts])
        np.add.at(self.squares, levels, sign * norms)

    def _add_pairs(self, a: Array, b: Array, sign: float = 1.0) -> None:
        if len(a):
            self._add_blocks(a, self.point.blocks.pairs(self.t, self.u, a, b), sign)

    def _add_pattern(self, levels: Array, pattern: Matrix, sign: float = 1.0) -> None:
        self._add_pairs(np.repeat(levels, np.diff(pattern.indptr)), pattern.indices, sign)

    def _add_sharing(self) -> None:
        everyone = np.arange(self.count)
        if self.t == self.u and (self.t == 0 or self.structure.terms[self.t].grouped):
            self._add_blocks(everyone, self.point.precision(self.t) * self.point.scale)
        elif self.t == 0 and self.structure.terms[self.u].grouped:
            codes = self.structure.terms[self.u].codes
            self._add_blocks(everyone, self.point.blocks.pairs(0, self.u, ALL, codes))
        else:
            self._add_pattern(everyone, self._touching(self.t, self.u))

    def _sharing(self, levels: Array) -> Matrix:
        return self._touching(self.t, self.u)[levels]

    def _neighbours(self, levels: Array) -> Matrix:
        out = self._sharing(levels)
        for v in self.structure.terms:
            # A level with more rows than this is not small, and need not be looked at.
            if self.u == 0 and self.structure.terms[v].sizes.min() > NEIGHBOURS:
                continue
            onward = self._touching(v, self.u)
            via = self._touching(self.t, v)[levels]
            via.data = np.diff(onward.indptr)[via.indices] <= NEIGHBOURS
            via.eliminate_zeros()
            out = out + via @ onward
        return out


def _touching(structure: Structure, v: int, w: int) -> Matrix:
    """Which levels of term v share a row with which levels of term w."""
    if v == w and (v == 0 or structure.terms[v].grouped):
        return sparse.eye_array(structure.levels[v], dtype=bool, format="csr")
    if v == 0:
        return structure.terms[w].incidence
    first = structure.terms[v]
    if w == 0:
        return first.incidence.T.tocsr()
    second = structure.terms[w]
    if not (first.grouped and second.grouped):
        return first.incidence.T.tocsr() @ second.incidence
    if (parent := enclosing(first.codes, first.levels, second.codes)) is not None:
        pairs = np.arange(first.levels), parent
    elif (parent := enclosing(second.codes, second.levels, first.codes)) is not None:
        pairs = parent, np.arange(second.levels)
    else:
        pairs = np.divmod(joint_codes(first.codes, second.codes, second.levels)[1], second.levels)
    return sparse.csr_array(
        (np.ones(len(pairs[0]), dtype=bool), pairs), (first.levels, second.levels)
    )


def _chunks(levels: Array, size: int) -> Iterator[Array]:
    return (levels[part] for part in slices(len(levels), size))


def _largest(bounds: Array, allowance: float, most: float = np.inf) -> Array:
    """Up to `most` of the largest bounds, so that the rest add up to less than the allowance.

    The cut is at a fixed, unremarkable size, so that equal bounds go together in any row order.
    """
    if bounds.sum() <= allowance:
        return np.zeros(0, dtype=np.intp)
    octave = np.frexp(np.maximum(bounds / allowance, 1e-30) * 1.371)[1]
    octave -= octave.min()
    left_out = np.cumsum(np.bincount(octave, bounds))
    taken = np.cumsum(np.bincount(octave)[::-1])[::-1]
    cut = max(np.count_nonzero(left_out <= allowance), np.count_nonzero(taken > most))
    return np.flatnonzero(octave >= cut)
