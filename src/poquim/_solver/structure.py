"""The order of elimination, and the cross-products that the rows reduce to.

The *chain* starts at the grouping factor with most columns and climbs through the factors that it
nests in; each is a block-diagonal *stage*. All other terms make up the dense *crossed* block.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from poquim._arrays import Array, Matrix
from poquim._design.term import Layout, Term, enclosing
from poquim._errors import PoquimError, listing
from poquim._machine import available_memory
from poquim._solver.algebra import CHUNK, compact, dense, is_ones
from poquim._solver.sampling import Diagonal

# The most square arrays of the crossed block's size alive at once, robust covariance included.
DENSE_COPIES = 12
# Eliminating an outer factor couples each inner level to every crossed column of its outer level.
# Past this many entries, a small outer factor is cheaper in the crossed block.
MOST_FILL = 20_000_000
# With no more rows and columns than this, Python's overhead costs more than the arithmetic.
TINY = 360


@dataclass(frozen=True, eq=False)
class Stage:
    """The terms on one factor of the chain, side by side.

    `gram` (k, w, L) holds each level's products with its own columns, those of later stages and X.
    `wide` (kL, q) holds those with the crossed block. `parents[s]` is its level in later stage s.
    """

    terms: dict[int, slice]
    codes: Array
    values: list[Array]
    parents: dict[int, Array]
    gram: Array
    wide: Matrix | None

    @property
    def width(self) -> int:
        return len(self.values)

    @property
    def levels(self) -> int:
        return int(self.gram.shape[2])


class Structure:
    """All that the solver needs of X (p, N) and the terms, whatever the response.

    Terms are numbered from 1, after the residual.
    """

    def __init__(self, x: Array, terms: Sequence[Term]) -> None:
        self.x = x
        self.terms = dict(enumerate(terms, 1))
        self.rank, self.rows = x.shape
        self.layout = Layout([term.width for term in terms])
        self.levels = (self.rows, *(term.levels for term in terms))
        chain = _chain(self.terms, self.rows)
        self.stage_of = {t: s for s, members in enumerate(chain) for t in members}
        self.crossed = _places({t: self._columns(t) for t in self.terms if t not in self.stage_of})
        self.crossed_size = sum(map(self._columns, self.crossed))
        self.tiny = self.rows + sum(map(self._columns, self.terms)) <= TINY
        self.rows_at_once = max(CHUNK // 4 // (self.rank + 4), 64)
        self._check_size()
        self.z = self.z_gram = self.z_transposed = None
        self.z_x = np.zeros((0, self.rank))
        if self.crossed:
            self.z = sparse.hstack([self.terms[t].matrix for t in self.crossed], format="csr")
            self.z_gram, self.z_transposed = _gram(self.z), self.z.T
            self.z_x = self.z_transposed @ x.T
        self.x_gram = x @ x.T
        self.stages = [self._stage(chain, s) for s in range(len(chain))]

    def _columns(self, t: int) -> int:
        return self.terms[t].width * self.terms[t].levels

    def _check_size(self) -> None:
        needed, free = DENSE_COPIES * 8 * self.crossed_size**2, available_memory()
        if needed > free:
            names = listing(f"{self.terms[t].group}: {self._columns(t):,}" for t in self.crossed)
            raise PoquimError(
                f"The crossed terms beyond the largest factor have {self.crossed_size:,} columns "
                f"({names}). They form one dense block that needs about {needed / 1e9:,.1f} GB, "
                f"and {free / 1e9:,.1f} GB is available, enough for about "
                f"{int((free / DENSE_COPIES / 8) ** 0.5):,} columns. Try fewer levels (pool or "
                "drop rare ones, or fit a sample of them), or no slopes on these factors. If a "
                "factor is really nested in another, write it so: (1 | a/b)."
            )

    def _stage(self, chain: list[list[int]], s: int) -> Stage:
        first = self.terms[chain[s][0]]
        own = [row for t in chain[s] for row in self.terms[t].values]
        later = [row for members in chain[s + 1 :] for t in members for row in self.terms[t].values]
        parents = {}
        for u in range(s + 1, len(chain)):
            parents[u] = np.empty(first.levels, dtype=np.intp)
            parents[u][first.codes] = self.terms[chain[u][0]].codes
        wide = None
        if self.z is not None:
            columns = sparse.hstack([self.terms[t].matrix for t in chain[s]], format="csr")
            wide = compact(columns.T.tocsr() @ self.z)
        gram = _level_products(first.codes, first.levels, own, [*own, *later, *self.x])
        terms = _places({t: self.terms[t].width for t in chain[s]})
        return Stage(terms, first.codes, own, parents, gram, wide)

    @cached_property
    def loadings(self) -> Matrix:
        """Z of all terms: the chain in its order, then the crossed block."""
        order = [*self.stage_of, *self.crossed]
        return sparse.hstack([self.terms[t].matrix for t in order], format="csr")

    @cached_property
    def row_diagonal(self) -> Diagonal:
        return Diagonal(self.loadings, self.crossed_size)

    @cached_property
    def column_squares(self) -> dict[int, Array]:
        """The sum of squares (k, L) in each of a term's columns."""
        out: dict[int, Array] = {}
        for stage in self.stages:
            squares = np.einsum("aal->al", stage.gram[:, : stage.width])
            out |= {t: squares[part] for t, part in stage.terms.items()}
        for t, part in self.crossed.items():
            assert self.z_gram is not None
            out[t] = self.z_gram.diagonal()[part].reshape(self.terms[t].width, -1)
        return out

    @cached_property
    def largest_level(self) -> Array:
        """The largest sum of squares in any one column, for each parameter's term."""
        sizes = np.array([0.0, *(self.column_squares[t].max() for t in self.terms)])
        return sizes.take(self.layout.term_of)


class Problem:
    """A structure with a response: y joins X as the last column of every cross-product."""

    def __init__(self, structure: Structure, y: Array, reml: bool) -> None:
        self.structure, self.y, self.reml = structure, y, reml
        self.grams = [
            np.concatenate([s.gram, _level_products(s.codes, s.levels, s.values, [y])], axis=1)
            for s in structure.stages
        ]
        p = structure.rank
        self.z_xy = np.empty((structure.crossed_size, p + 1))
        self.z_xy[:, :p] = structure.z_x
        if structure.z_transposed is not None:
            self.z_xy[:, p] = structure.z_transposed @ y
        self.xy_gram = np.empty((p + 1, p + 1))
        self.xy_gram[:p, :p] = structure.x_gram
        self.xy_gram[p, :p] = self.xy_gram[:p, p] = structure.x @ y
        self.xy_gram[p, p] = y @ y
        self.degrees = structure.rows - p * reml

    def lone_variances(self) -> Array:
        """A moment estimate of each effect's variance as if it were alone, for var(y) = 1."""
        structure, out = self.structure, []
        for t, term in structure.terms.items():
            if t in structure.crossed:
                sums = self.z_xy[structure.crossed[t], -1].reshape(term.width, -1)
            else:
                s = structure.stage_of[t]
                sums = self.grams[s][structure.stages[s].terms[t], -1]
            squares = structure.column_squares[t]
            between = (sums * sums / (squares + 1e-100)).sum(axis=1) - term.levels + 1
            out.append(between / max(structure.rows - term.levels, structure.rows / 10))
        return np.concatenate(out)


def _places(sizes: dict[int, int]) -> dict[int, slice]:
    ends = np.cumsum(list(sizes.values()), dtype=int).tolist()
    return {t: slice(end - size, end) for (t, size), end in zip(sizes.items(), ends, strict=True)}


def _gram(z: Matrix) -> Matrix:
    if z.nnz > z.shape[0] * z.shape[1] / 6:
        return dense(z).T @ dense(z)
    return compact(z.T @ z)


def _level_products(codes: Array, levels: int, left: list[Array], right: list[Array]) -> Array:
    out = np.empty((len(left), len(right), levels))
    for a, first in enumerate(left):
        for b, second in enumerate(right):
            out[a, b] = np.bincount(codes, second if is_ones(first) else first * second, levels)
    return out


def _chain(terms: dict[int, Term], rows: int) -> list[list[int]]:
    """The terms of each stage, finest first: the nested sequence that takes in most columns."""
    factors: list[list[int]] = []
    for t in sorted((t for t in terms if terms[t].grouped), key=lambda t: -terms[t].levels):
        for members in factors:
            if terms[members[0]].levels == terms[t].levels and _nests(terms[members[0]], terms[t]):
                members.append(t)
                break
        else:
            factors.append([t])

    def columns(chain: list[list[int]]) -> int:
        return sum(terms[t].width * terms[t].levels for members in chain for t in members)

    chains: list[list[list[int]]] = [[]]
    for members in reversed(factors):
        above = [c for c in chains if not c or _nests(terms[members[0]], terms[c[0][0]])]
        chains.append([members, *max(above, key=columns)])
    chain = max(chains, key=columns)
    crossed = columns([list(terms)]) - columns(chain)
    while len(chain) > 1 and columns(chain[-1:]) <= max(crossed, 2000):
        reach = min(crossed, rows / terms[chain[-1][0]].levels)
        if columns(chain[:1]) * reach <= MOST_FILL:
            break
        chain = chain[:-1]
    return chain


def _nests(fine: Term, coarse: Term) -> bool:
    return enclosing(fine.codes, fine.levels, coarse.codes) is not None
