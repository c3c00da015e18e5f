"""Two terms' part of M: the sum over the pairs of their units.

Small designs sum every pair. Large ones start with the pairs that share a row. The squares that
this leaves out are known for each unit from b, which bounds the fourth powers left out. Among
grouping factors, the units with the largest bounds then get their neighbours too, and failing
that, all their pairs. Among relatives, whose neighbours are everywhere, a sample of units does.
"""

from collections.abc import Callable, Iterator

import numpy as np

from poquim._common.arrays import CHUNK, Array, Matrix, slices
from poquim._common.symmetric import congruence_levels, symmetric_tensors, triangle
from poquim._solver import Solution

# Two terms with no more pairs than this are summed exactly. So are relatives, in place of a sample,
# if the smaller term's units times all units are no more than the second figure.
FEW_PAIRS = 1 << 17
FEW_RELATED_PAIRS = 1 << 22
# The units in a sample. Each costs a solve.
SAMPLE = 128
# Two levels are neighbours if both touch one level that touches no more than this many.
NEIGHBOURS = 64
# Pairs that the last, exact, round may visit for two terms.
MOST_PAIRS = 100_000_000
# Correlated effects have many products for each pair. With more than this many in all, the smallest
# pairs are passed over, up to the second figure's share of the sum.
FEW_PRODUCTS, NEGLIGIBLE = 1 << 20, 1e-4


class PairSum:
    """The sum of powers of Z_a'PZ_b over units a of term t and b of u, which has no more units.

    `moments` is the sum so far, and `size` that of the pairs' norms⁴. `squares` has the squares
    summed so far for each of t's units. It is `exact` if every pair has been added. `touching`
    marks the pairs of two terms' units that share a row.
    """

    def __init__(
        self, solution: Solution, t: int, u: int, order: int, touching: Callable[[int, int], Matrix]
    ) -> None:
        self.solution, self.t, self.u, self.order = solution, t, u, order
        self.structure = structure = solution.structure
        self.count, self.partners = solution.units[t], solution.units[u]
        self.moments: Array | float = 0.0
        self.size, self.squares, self._touching = 0.0, np.zeros(self.count), touching
        terms, pairs = structure.terms, self.count * self.partners
        self.sampled = structure.layout.residual_size > 1 or any(v.related for v in terms.values())
        general = any(v in terms and not terms[v].grouped for v in (t, u))
        full = general and touching(0, t).nnz * touching(0, u).nnz > pairs * structure.rows / 8
        self.exact = pairs <= FEW_PAIRS or full
        if self.sampled:
            self.exact |= self.partners <= max(SAMPLE, FEW_RELATED_PAIRS / sum(solution.units))
        if self.exact:
            self._add_every_pair()
        else:
            self._add_sharing()

    def submatrix(self) -> Array:
        """The two terms' part of M, on the coordinates of their symmetric tensors."""
        k, n = (self.solution.layout.widths[v] for v in (self.t, self.u))
        m, q = len(triangle(k)), len(triangle(n))
        a, c = (m, q) if self.order == 4 else (k, n)
        tensor = np.reshape(self.moments, (a, c, m, q)).swapaxes(1, 2).reshape(a * m, c * q)
        out: Array = symmetric_tensors(k, self.order) @ tensor @ symmetric_tensors(n, self.order).T
        return out

    def refine(self, allowance: float) -> None:
        """Add pairs until the bound on those left out is within the allowance."""
        if self.exact:
            return
        if self.sampled:
            self._add_sample()
            return
        # For rows the omitted sum lies between 0 and its bound, so the middle halves the error.
        middle = self.t == self.u == 0 and self.order == 4
        allowance *= 1 + middle
        bounds = self._bounds()
        units = _largest(bounds, allowance)
        if len(units):
            self._widen(units, allowance)
            bounds = self._bounds()
        if middle:
            self.moments = self.moments + bounds.sum() / 2

    def _widen(self, units: Array, allowance: float) -> None:
        """Add the neighbours of these units, and then all pairs of those still worst bounded."""
        step = 4 * CHUNK // (NEIGHBOURS * len(self.structure.units))
        finest = max(self.structure.terms.values(), key=lambda term: term.levels * term.grouped)
        if self.t == 0 and finest.grouped:
            # Rows of one level together keep their neighbours in the cache.
            units = units[np.argsort(finest.codes[units])]
        for chunk in _chunks(units, step):
            self._add_pattern(chunk, self._neighbours(chunk) > self._sharing(chunk))
        worst = _largest(self._bounds()[units], allowance / 2, MOST_PAIRS // self.partners)
        for chunk in _chunks(units[worst], step):
            self._add_pattern(chunk, self._neighbours(chunk), sign=-1.0)
            self._add_all(chunk)
            self.squares[chunk] = np.inf

    def _bounds(self) -> Array:
        """For each of t's units, a bound on the powers not yet summed."""
        layout = self.solution.layout
        precision, slopes = self.solution.precision_slopes[self.t]
        own, other = (layout.is_variance[layout.slices[v]] for v in (self.t, self.u))
        whole = 2 * slopes[layout.slices[self.u]][other][:, own].sum(axis=(0, 1))
        left = np.maximum(whole - self.squares, 0.0)
        largest = left
        if self.t == self.u == 0 and self.structure.subjects is None:
            # R⁻¹ − P is positive semi-definite, so its diagonal bounds the other entries.
            largest = np.minimum(left, (1 / self.solution.scale - precision[0]) ** 2)
        out: Array = left * (largest if self.order == 4 else np.sqrt(largest))
        return out

    def _add(self, stack: Array, sign: float = 1.0) -> Array:
        """Add a stack (k_t, k_u, n) of Z_a'PZ_b `sign` times. Returns each one's squared norm."""
        squared = congruence_levels(stack).reshape(-1, stack.shape[2])
        first = squared if self.order == 4 else stack.reshape(-1, stack.shape[2])
        self.moments = self.moments + sign * (first @ squared.T)
        norms: Array = squared[0] if len(squared) == 1 else np.einsum("abn,abn->n", stack, stack)
        self.size += sign * float(norms @ norms)
        return norms

    def _add_dense(self, stack: Array) -> None:
        """Add a stack (k_t, k_u, n, n') of some units with all of the other term's."""
        stack = stack.reshape(*stack.shape[:2], -1)
        if self._products > max(1, FEW_PRODUCTS / (self.count * self.partners)):
            powers = np.einsum("abn,abn->n", stack, stack) ** (self.order / 2)
            stack = stack[:, :, powers >= NEGLIGIBLE * powers.mean()]
        for part in slices(stack.shape[2], CHUNK // self._products):
            self._add(stack[:, :, part])

    @property
    def _products(self) -> int:
        """The number of products of two entries that each pair has."""
        k, n = (self.solution.layout.widths[v] for v in (self.t, self.u))
        return len(triangle(k)) * len(triangle(n))

    def _pairs_at_once(self) -> int:
        """The number of pairs whose entries fit in one scratch array."""
        widths = self.solution.layout.widths
        return CHUNK // (widths[self.t] * widths[self.u])

    def _units_at_once(self, partners: int) -> int:
        """The number of units to solve for together, each of which has so many `partners`."""
        return max(self._pairs_at_once() // partners, self.structure.least_solves)

    def _add_every_pair(self) -> None:
        """Add all the pairs, from the side with fewer units, since each unit costs a solve."""
        for chunk in _chunks(np.arange(self.partners), self._units_at_once(self.count)):
            stack = self.solution.with_all_units(self.u, self.t, chunk).swapaxes(0, 1)
            self._add_dense(stack)

    def _add_all(self, units: Array) -> None:
        """Add every pair that these units of term t are in."""
        for chunk in _chunks(units, self._units_at_once(self.partners)):
            self._add_dense(self.solution.with_all_units(self.t, self.u, chunk))

    def _add_stack(self, units: Array, stack: Array, sign: float = 1.0) -> None:
        """Add a stack (k_t, k_u, n) `sign` times, and credit its squares to t's `units` (n,)."""
        parts = slices(len(units), CHUNK // self._products)
        norms = np.concatenate([self._add(stack[:, :, part], sign) for part in parts])
        np.add.at(self.squares, units, sign * norms)

    def _add_pairs(self, a: Array, b: Array, sign: float = 1.0) -> None:
        """Add the pairs of unit a[i] of term t and unit b[i] of term u, `sign` times."""
        if len(a):
            self._add_stack(a, self.solution.pairs(self.t, self.u, a, b), sign)

    def _add_pattern(self, units: Array, pattern: Matrix, sign: float = 1.0) -> None:
        """Add the pairs that the sparse `pattern` (n, L_u) marks, for term t's `units` (n,).

        A `sign` of −1 takes them out of the sums again.
        """
        self._add_pairs(np.repeat(units, np.diff(pattern.indptr)), pattern.indices, sign)

    def _add_sharing(self) -> None:
        """Add the pairs that share a row."""
        everyone, terms = np.arange(self.count), self.structure.terms
        if self.t == self.u and (self.t not in terms or terms[self.t].grouped):
            self._add_stack(everyone, self.solution.precision(self.t))
        elif self.t == 0 and self._rows_in_levels:
            self._add_stack(everyone, self.solution.with_own_level(self.u)[None])
        else:
            self._add_pattern(everyone, self._touching(self.t, self.u))

    @property
    def _rows_in_levels(self) -> bool:
        """Whether the solver has P between each row and its own levels at hand."""
        return not self.sampled and all(term.grouped for term in self.structure.terms.values())

    def _add_sample(self) -> None:
        """Estimate the pairs that share no row, from units drawn in proportion to their bounds.

        A drawn unit's powers count for 1 over its chance, so its entries get that weight's root.
        """
        units, chances = _systematic_sample(self._bounds())
        for part in slices(len(units), self._units_at_once(self.partners)):
            stack = self.solution.with_all_units(self.t, self.u, units[part])
            stack[:, :, *self._sharing(units[part]).nonzero()] = 0.0
            stack *= chances[part, None] ** (-1 / self.order)
            self._add_dense(stack)

    def _sharing(self, units: Array) -> Matrix:
        """The mask (n, L_u) of the units of term u that share a row with these of term t."""
        return self._touching(self.t, self.u)[units]

    def _neighbours(self, units: Array) -> Matrix:
        """The mask (n, L_u) of u's units that share a row or a small level with these of term t."""
        out = self._sharing(units)
        for v in self.structure.terms:
            # A level with more rows than this is not small, and need not be looked at.
            if self.u == 0 and self.structure.terms[v].sizes.min() > NEIGHBOURS:
                continue
            onward = self._touching(v, self.u)
            via = self._touching(self.t, v)[units]
            via.data = np.diff(onward.indptr)[via.indices] <= NEIGHBOURS
            via.eliminate_zeros()
            out = out + via @ onward
        return out


def _systematic_sample(sizes: Array) -> tuple[Array, Array]:
    """About SAMPLE units at even steps through the sorted sizes, and each one's chance."""
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    sizes, chances = sizes[order], np.ones(len(order))
    if len(order) > SAMPLE:
        # The largest are certain, and the others share what is left of the sample.
        steps = np.cumsum(sizes[::-1])[::-1][:SAMPLE] / np.arange(SAMPLE, 0, -1)
        chances = np.minimum(sizes / steps.min(), 1.0)
    drawn = np.diff(np.round(np.cumsum(chances)), prepend=0) > 0
    return order[drawn], chances[drawn]


def _chunks(units: Array, size: int) -> Iterator[Array]:
    """The units in runs of this size."""
    return (units[part] for part in slices(len(units), size))


def _largest(bounds: Array, allowance: float, most: float = np.inf) -> Array:
    """The places of up to `most` of the largest bounds, leaving less than the allowance.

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
