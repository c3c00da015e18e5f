"""The levels that the rounds left, solved iteratively. See "The iterative block".

A is each level's own A_l plus the couplings O between levels. A level has F = (I + ΓA_l)⁻¹ and
W = FΓ, as in a round. With Ω = O − OCO, which is finite even where a variance is zero,

    C = W − WΩW        Z_l'V⁻¹Z_l = A_lF + F'Ω_llF

Solves are exact but for their tolerance. Only Ω is left to the probes.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from poquim._common.arrays import Array
from poquim._common.memo import lazy
from poquim._common.stacks import flip, on_rows, times
from poquim._solver.elimination.border_products import BorderProducts
from poquim._solver.elimination.inversion import shrinkage
from poquim._solver.elimination.last_block import LastBlock
from poquim._solver.elimination.step import Step
from poquim._solver.iterative.conjugate import conjugate_gradients, in_groups
from poquim._solver.iterative.couplings import Couplings, levelwise
from poquim._solver.iterative.determinant import Determinant
from poquim._solver.iterative.inverse import ProbedInverse
from poquim._solver.iterative.probes import Probes
from poquim._solver.planning.pattern import Part, SparsePattern

# A solve ends when its residual is this share of its side. A probe's result is rough in any case.
TOLERANCE, PROBE_TOLERANCE = 1e-9, 1e-5


class IterativeBlock(LastBlock):
    """The members of `LastBlock`, from its stored `entries` and the rounds' `steps`.

    `logdet` has the levels' own pivots only, and `determinant` estimates the rest. If there is a
    complex step, `base` is the block without it. `margin` is the factor by which results will be
    magnified, so the probes are solved for that much more closely.
    """

    def __init__(
        self,
        pattern: SparsePattern,
        entries: Array,
        steps: Sequence[Step],
        gammas: Mapping[int, Array],
        probes: Mapping[Part, Probes],
        margin: float,
        base: "IterativeBlock | None",
    ) -> None:
        self.pattern, self.probes, self.base = pattern, probes, base
        self.couplings, self._gammas, self._margin = (
            Couplings(pattern, entries, steps),
            gammas,
            margin,
        )
        self.shrinks: dict[Part, Array] = {}
        self.covariances: dict[Part, Array] = {}
        self.logdet = np.zeros(())
        for part, own in self.couplings.own.items():
            self.shrinks[part], self.covariances[part], logdet = shrinkage(gammas[part.term], own)
            self.logdet = self.logdet + logdet
        self._own = levelwise(list(self.covariances.values()))

    # Solves

    def solve(self, sides: Array) -> tuple[Array, Array]:
        left = self._less_others(sides.T, TOLERANCE)
        transposed = levelwise([flip(each) for each in self.shrinks.values()])
        return (transposed @ left).T, (self._own @ left).T

    def _less_others(self, sides: Array, tolerance: float, real: Array | None = None) -> Array:
        """The solutions u (d, c) of (I + OW)u = b, for the `sides` b.

        A complex step is one more solve of the base's equations, after that for the `real` part.
        """
        if (base := self.base) is not None:
            real = base._less_others(sides.real, tolerance) if real is None else real
            change = (sides - self.couplings.times(self._own @ real)).imag
            return np.asarray(real + 1j * base._less_others(change, tolerance))
        return self._iterated(sides, tolerance)[0]

    def _iterated(self, sides: Array, tolerance: float) -> tuple[Array, float]:
        """`_less_others` for real equations, and the number of multiplications that it took."""
        out, steps = np.empty(sides.shape), np.zeros(sides.shape[1])

        def fill(some: slice) -> None:
            own = np.ascontiguousarray(sides[:, some])
            run = conjugate_gradients(self.couplings, self._own, own, tolerance)
            out[:, some], steps[some] = run.solutions, len(run.squares)

        in_groups(fill, sides.shape[1], self.couplings.work)
        return out, float(steps.sum()) * self.couplings.work

    # The probes

    def _effects(self) -> Iterator[tuple[Part, slice, slice]]:
        """For each effect of each part: the part, its columns of the block, and its probes."""
        column = probe = 0
        for part, probes in self.probes.items():
            count = probes.count + (not probes.is_exact)
            for _ in range(part.width):
                yield part, slice(column, column + part.count), slice(probe, probe + count)
                column, probe = column + part.count, probe + count

    @lazy
    def _scales(self) -> Array:
        """The size (d, 1) of each column's entry in a probe, which evens out the levels' noise."""
        out = []
        for part, own in self.couplings.own.items():
            pivots = 1 + np.einsum("aal->l", on_rows(self._gammas[part.term], own)) / part.width
            out.append(np.tile(pivots**-0.5, part.width))
        return np.concatenate(out)[:, None]

    def _slow_direction(self, part: Part) -> Array:
        """The unit vector (n,) in which a probe moves all of a part's effects alike.

        A crossed factor can take up that move, so C is far larger along it than along others.
        """
        scales = self._scales[self.pattern.place(part)][: part.count, 0]
        out = np.einsum("aal->l", self.couplings.own[part]) * scales
        return np.asarray(out / max(np.linalg.norm(out), 1e-300))

    def _unscaled_probes(self, centred: bool) -> Array:
        """All the probes (d, K), with each part's slow direction as its last.

        If they are `centred`, the others have no part in that direction.
        """
        effects = list(self._effects())
        out = np.zeros((self.pattern.block_size, effects[-1][2].stop))
        for part, columns, some in effects:
            vectors = self.probes[part].vectors()
            if not self.probes[part].is_exact:
                slow = self._slow_direction(part)[:, None]
                vectors = np.hstack(
                    [vectors - slow * (slow.T @ vectors) if centred else vectors, slow]
                )
            out[columns, some] = vectors
        return out

    def _probe_sides(self) -> Array:
        """O times each scaled and centred probe, (d, K). For that side, u is Ω times the probe."""
        base = self.base or self
        return self.couplings.times(base._scales * base._unscaled_probes(centred=True))

    @lazy
    def _probed(self) -> tuple[Array, float]:
        """`_iterated` for the probes' sides, where there is no complex step."""
        return self._iterated(self._probe_sides(), PROBE_TOLERANCE / self._margin)

    @property
    def probe_work(self) -> float:
        """The number of multiplications in the solves for the probes."""
        return self._probed[1]

    @lazy
    def _images(self) -> Array:
        """Ω times each scaled and centred probe, (d, K)."""
        if self.base is None:
            return self._probed[0]
        tolerance = PROBE_TOLERANCE / self._margin
        return self._less_others(self._probe_sides(), tolerance, self.base._images)

    @lazy
    def inverse(self) -> ProbedInverse:
        """The estimate of C."""
        base = self.base or self
        readers = base._unscaled_probes(centred=False) / base._scales
        return ProbedInverse(self.pattern, self._own, self.covariances, self._images, readers)

    def redrawn(self, draw: int) -> "IterativeBlock":
        """The block with as much noise again in its inverse as the probes have left there."""
        out = copy.copy(self)
        vars(out).pop("inverse", None)
        out._images = self._images.copy()
        for part, _, some in self._effects():
            own = slice(some.start, some.start + self.probes[part].count)
            out._images[:, own] += self._images[:, own] @ self.probes[part].mixture(draw)
        return out

    def level_precision(self, part: Part) -> Array:
        shrink, coupled = self.shrinks[part], self.inverse.own_couplings(part)
        return times(self.couplings.own[part] + times(flip(shrink), coupled), shrink)

    def write_inverse(self, entries: Array) -> None:
        entries[:] = self.inverse.at(*self.pattern.stored)

    def border_times_inverse(self, wide: BorderProducts, border: Array) -> Array:
        return np.array([self.inverse.border_times(wide, row) for row in border[:, wide.entries]])

    # The determinant

    @lazy
    def determinant(self) -> Determinant:
        """What the couplings add to `logdet`."""
        stacks = (np.moveaxis(each, -1, 0) for each in self.covariances.values())
        root = levelwise([np.moveaxis(np.linalg.cholesky(each), 0, -1) for each in stacks])
        slow = [
            some.stop - 1 for part, _, some in self._effects() if not self.probes[part].is_exact
        ]
        return Determinant(
            self.couplings, self._own, root, self._unscaled_probes(centred=True), slow
        )
