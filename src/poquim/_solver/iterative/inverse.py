"""The estimate of the last block's inverse from its probes. See "The iterative block"."""

from collections.abc import Mapping
from types import ModuleType

import numpy as np
from scipy import sparse

from poquim._common.arrays import CHUNK, Array, runs, slices
from poquim._common.stacks import flip, times
from poquim._common.threads import in_threads
from poquim._solver.elimination.border_products import BorderProducts, compiled_loops
from poquim._solver.iterative.couplings import levelwise
from poquim._solver.planning.pattern import Part, SparsePattern

# With this many multiplications in one pass, a fit repays loading numba.
WORTH_COMPILING = 2e6


class ProbedInverse:
    """C = W − WΩW, where Ω is estimated by the symmetric part of UV'.

    `covariances` has W (k, k, n) for each part. The probes' `images` U and `readers` V are (d, K),
    and so are their `sides`, which estimate O in the same way. A level's own part of O is zero, so
    that estimate is pure noise, and is taken from its `own_couplings`, Ω_ll (k, k, n).
    """

    def __init__(
        self,
        pattern: SparsePattern,
        covariances: Mapping[Part, Array],
        images: Array,
        sides: Array,
        readers: Array,
    ) -> None:
        self._pattern = pattern
        self.own_couplings: dict[Part, Array] = {}
        # What C has in each level's own matrix, beside the product of the `_rows`.
        self._stacks: dict[Part, Array] = {}
        for part, own in covariances.items():
            place = pattern.place(part)
            noise = _own_products(sides[place], readers[place], part)
            self.own_couplings[part] = _own_products(images[place], readers[place], part) - noise
            self._stacks[part] = own + times(times(own, noise), own)
        self._own, scale = (levelwise([*each.values()]) for each in (self._stacks, covariances))
        # Row i has those of −WU/2 and WV. So an entry of C is the crossed product of two rows.
        self._rows = np.empty((len(images), 2, images.shape[1]), images.dtype)
        self._rows[:, 0], self._rows[:, 1] = (scale / -2) @ images, scale @ readers

    def at(self, i: Array, j: Array) -> Array:
        """The entries (n,) that join the block's columns i and j."""
        out = np.zeros(len(i), self._rows.dtype)
        if len(i):
            out += self._own[i, j]
        loops, size = self._loops(len(i)), self._rows[0].size

        def fill(some: slice) -> None:
            if loops:
                loops.add_crossed(self._rows, i[some], j[some], out[some])
            else:
                out[some] += _crossed(self._rows[i[some]], self._rows[j[some]])

        in_threads(fill, slices(len(i), CHUNK if loops else CHUNK // size))
        return out

    def border_times(self, wide: BorderProducts, border: Array) -> Array:
        """BC (k, entries) on the entries of a `border` B, all of which are in the block."""
        out, size = np.zeros(border.shape, self._rows.dtype), self._rows[0].size
        loops = self._loops(border.shape[1])

        def fill(levels: slice) -> None:
            own = slice(wide.starts[levels.start], wide.starts[levels.stop])
            starts = wide.starts[levels.start : levels.stop + 1] - own.start
            columns = wide.columns[own]
            for values, found in zip(border[:, own], out[:, own], strict=True):
                self._add_own(columns, values, found)
                if loops:
                    loops.add_border_crossed(self._rows, starts, columns, values, found)
                    continue
                matrix = sparse.csr_array((values, columns, starts), (len(starts) - 1, wide.size))
                sums = (matrix @ self._rows.reshape(-1, size)).reshape(-1, 2, size // 2)
                spread = np.repeat(sums, wide.counts[levels], axis=0)
                found += _crossed(spread, self._rows[columns])

        in_threads(fill, runs(wide.counts, CHUNK // (4 if loops else size) + 1))
        return out

    def _add_own(self, columns: Array, values: Array, out: Array) -> None:
        """Add to `out` each level's own matrix times a border's `values` in its `columns`."""
        for part, stack in self._stacks.items():
            levels, places = self._pattern.on_part(columns, part)
            for a, b in np.ndindex(part.width, part.width):
                out[places[a]] += values[places[b]] * stack[b, a].take(levels)

    def _loops(self, entries: int) -> ModuleType | None:
        """The module of compiled loops if so many entries repay loading it, and otherwise None."""
        return compiled_loops() if entries * self._rows[0].size > WORTH_COMPILING else None


def _own_products(first: Array, second: Array, part: Part) -> Array:
    """Each level's own matrix (k, k, n) of the symmetric product of a part's rows (kn, K)."""
    shape = part.width, part.count, -1
    products = np.einsum("alp,blp->abl", first.reshape(shape), second.reshape(shape))
    return np.asarray((products + flip(products)) / 2)


def _crossed(first: Array, second: Array) -> Array:
    """The sum (n,) of each half of the first rows (n, 2, K) times the second's other half."""
    return np.asarray(np.einsum("nhk,nhk->n", first, second[:, ::-1]))
