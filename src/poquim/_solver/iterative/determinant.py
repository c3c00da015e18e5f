"""What the couplings add to the last block's log determinant. See "The determinant".

With LL' = W and T = I + L'OL, that is the trace of log T − (T − I), since T − I has none.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from poquim._common.arrays import CHUNK, Array, Matrix, slices
from poquim._common.memo import lazy, remembered
from poquim._common.memory import fits_in_memory
from poquim._common.progress import report
from poquim._solver.elimination.inversion import NotPositiveDefinite
from poquim._solver.iterative.conjugate import Run, conjugate_gradients, in_groups
from poquim._solver.iterative.couplings import Couplings
from poquim._solver.iterative.probes import SEED, SPREADS

# The quadrature's error goes as the square of this share of a side that is left as a residual.
TOLERANCE = 1e-4
AT_ONCE = 16
# Multiplications that may be spent, which take about two minutes.
MOST_WORK = 2e11
# Where those would not be enough, only this share of them is spent.
HOPELESS = 0.1
# Cholesky's factorisation costs as much as this share of d³ multiplications in a sparse product.
CUBE_WORK = 0.02


class Bounded(NamedTuple):
    """A `value` that is within `error` of the true one, at `SPREADS` standard deviations."""

    value: float
    error: float


class Determinant:
    """The log determinant of T, from the block's `couplings`, its W as `own`, and L as `root`.

    The block's own `probes` (d, K) are centred, and include the `slow` directions (d, r).
    """

    def __init__(
        self, couplings: Couplings, own: Matrix, root: Matrix, probes: Array, slow: Array
    ) -> None:
        self._couplings, self._own, self._root = couplings, own, root
        self._probes, self._slow, self._size = probes, slow, len(probes)

    @lazy
    def smooth(self) -> float:
        """The estimate from the block's own probes. Its error is nearly the same at nearby σ."""
        return float(self._forms(self._probes)[0].sum())

    @remembered
    def within(self, error: float) -> Bounded:
        """The estimate from as many new probes as bring it within the `error`, if work allows."""
        rng, slow, size = np.random.default_rng(SEED), self._slow, self._size
        whole_work = size * self._couplings.work + CUBE_WORK * size**3
        if whole_work > MOST_WORK or not fits_in_memory(8 * size**2):
            whole_work = np.inf
        forms, spent = np.zeros(0), 0.0
        while True:
            probes = rng.choice([-1.0, 1.0], (size, AT_ONCE))
            more, steps = self._forms(probes - slow @ (slow.T @ probes))
            forms, spent = np.append(forms, more), spent + steps * self._couplings.work
            reached = SPREADS * forms.std(ddof=1) / np.sqrt(len(forms))
            needed = spent * (reached / error) ** 2
            # A few probes can look alike by chance, so the whole matrix is also taken if as cheap.
            if whole_work < max(needed - spent, spent):
                return Bounded(self._whole(), 0.0)
            if reached <= error or (needed > MOST_WORK and spent > HOPELESS * MOST_WORK):
                return Bounded(float(forms.mean() + self._forms(slow)[0].sum()), float(reached))
            report(f"the log-likelihood, to ±{reached / 2:.2g} so far")

    def _forms(self, probes: Array) -> tuple[Array, int]:
        """z'(log T − T + I)z (c,) for each of the `probes` z (d, c), and their steps in all."""
        out, steps = np.zeros((2, probes.shape[1]))

        def fill(some: slice) -> None:
            sides = self._couplings.times(self._root @ probes[:, some])
            run = conjugate_gradients(self._couplings, self._own, sides, TOLERANCE)
            out[some] = [_quadrature(run, i) for i in range(sides.shape[1])]
            steps[some] = len(run.squares)

        in_groups(fill, probes.shape[1], self._couplings.work)
        return out, int(steps.sum())

    def _whole(self) -> float:
        """The exact value, from all of T."""
        matrix = np.eye(self._size)
        for some in slices(self._size, max(CHUNK // self._size, AT_ONCE)):
            columns = self._root @ np.ascontiguousarray(matrix[some].T)
            matrix[some] += (self._root.T @ self._couplings.times(columns)).T
        root, failed = linalg.lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
        if failed:
            raise NotPositiveDefinite
        return float(2 * np.log(root.diagonal()).sum())


def _quadrature(run: Run, i: int) -> float:
    """Lanczos's quadrature of (log x − x + 1) / (x − 1)² for the run's i-th side, (T − I)z.

    The coefficients of conjugate gradients give Lanczos's tridiagonal matrix.
    """
    if not (steps := np.count_nonzero(run.lengths[:, i])):
        return 0.0
    lengths, squares = run.lengths[:steps, i], run.squares[:steps, i]
    ratios = squares[1:] / squares[:-1]
    diagonal = 1 / lengths + np.append(0.0, ratios / lengths[:-1])
    nodes, axes = linalg.eigh_tridiagonal(diagonal, np.sqrt(ratios) / lengths[:-1])
    gaps = np.where(np.abs(nodes - 1) < 1e-7, 1e-7, nodes - 1)
    return float(squares[0] * axes[0] ** 2 @ ((np.log1p(gaps) - gaps) / gaps**2))
