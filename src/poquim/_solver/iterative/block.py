"""The levels that the rounds left, solved iteratively. See "The iterative block".

A is each level's own A_l plus the couplings O between levels. A level has F = (I + ΓA_l)⁻¹ and
W = FΓ, as in a round. With Ω = O − OCO, which is finite even where a variance is zero,

    C = W − WΩW        Z_l'V⁻¹Z_l = A_lF + F'Ω_llF

Solves are exact but for their tolerance. Only Ω is left to the probes.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from poquim._common.arrays import Array, Matrix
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
TOLERANCE, PROBE_TOLERANCE = 1e-8, 1e-5
# A complex step is not differenced over short steps, so its solve may be this many times as rough.
ROUGHER = 30.0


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
        self._gammas, self._margin = gammas, margin
        self.couplings = Couplings(pattern, entries, steps)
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
        return (self._transposed_shrinks @ left).T, (self._own @ left).T

    @lazy
    def _transposed_shrinks(self) -> Matrix:
        """Each level's F', as one sparse matrix (d, d)."""
        return levelwise([flip(each) for each in self.shrinks.values()])

    def _less_others(self, sides: Array, tolerance: float, real: Array | None = None) -> Array:
        """The solutions u (d, c) of (I + OW)u = b, for the `sides` b.

        A complex step is one more solve of the base's equations, after that for the `real` part.
        """
        if (base := self.base) is not None:
            real = base._less_others(sides.real, tolerance) if real is None else real
            effects = self._own @ real
            change = sides.imag - self._coupled(effects.real) - base._coupled(effects.imag)
            return np.asarray(real + 1j * base._less_others(change, ROUGHER * tolerance))
        # A side may hold 1/Γ where a variance is zero, which would swamp the residual's norm.
        return sides - self._iterated(self._coupled(self._own @ sides), tolerance)[0]

    def _coupled(self, vectors: Array) -> Array:
        """`Couplings.times` the vectors (d, c), in threads."""
        out = np.zeros(vectors.shape)

        def fill(some: slice) -> None:
            if (own := np.ascontiguousarray(vectors[:, some])).any():
                out[:, some] = self.couplings.times(own)

        in_groups(fill, vectors.shape[1], self.couplings.work)
        return out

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

    def _effects(self) -> Iterator[tuple[Part, slice, slice, slice]]:
        """Each effect of each part, as the part, its columns, its probes and its slow ones."""
        column = first = 0
        for part, probes in self.probes.items():
            for _ in range(part.width):
                middle, last = first + probes.count, first + probes.solves
                columns = slice(column, column + part.count)
                yield part, columns, slice(first, middle), slice(middle, last)
                column, first = columns.stop, last

    @lazy
    def _scales(self) -> Array:
        """The size (d, 1) of each column's entry in a probe, which evens out the levels' noise."""
        out = []
        for part, own in self.couplings.own.items():
            pivots = 1 + np.einsum("aal->l", on_rows(self._gammas[part.term], own)) / part.width
            out.append(np.tile(pivots**-0.5, part.width))
        return np.concatenate(out)[:, None]

    @lazy
    def _vectors(self) -> tuple[Array, Array]:
        """All the parts' `Probes.vectors`, (d, K) each, with each effect probed on its own.

        The known slow direction moves all of a part's effects alike, which a crossed factor
        offsets. A probe is a side and not an effect, so it has that move times A_l, and is scaled.
        """
        effects = list(self._effects())
        plain, centred = np.zeros((2, self.pattern.block_size, effects[-1][-1].stop))
        for part, columns, probes, slow in effects:
            known = np.einsum("aal->l", self.couplings.own[part]) * self._scales[columns, 0]
            own = columns, slice(probes.start, slow.stop)
            plain[own], centred[own] = self.probes[part].vectors(known)
        return plain, centred

    @lazy
    def _sides(self) -> Array:
        """O times each scaled and centred probe, (d, K). For that side, u is Ω times the probe."""
        base = self.base or self
        own = self._coupled(base._scales * base._vectors[1])
        return own if base is self else base._sides + 1j * own

    @lazy
    def _probed(self) -> tuple[Array, float]:
        """`_iterated` for the probes' sides, where there is no complex step."""
        return self._iterated(self._sides, PROBE_TOLERANCE / self._margin)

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
        return self._less_others(self._sides, tolerance, self.base._images)

    @lazy
    def inverse(self) -> ProbedInverse:
        """The estimate of C."""
        base = self.base or self
        readers = base._vectors[0] / base._scales
        return ProbedInverse(self.pattern, self.covariances, self._images, self._sides, readers)

    def redrawn(self, draw: int) -> "IterativeBlock":
        """The block with as much noise again in its inverse as the probes have left there."""
        images, sides = self._images.copy(), self._sides.copy()
        for part, _, probes, _ in self._effects():
            for each in (images, sides):
                each[:, probes] += each[:, probes] @ self.probes[part].mixture(draw)
        out = copy.copy(self)
        vars(out).pop("inverse", None)
        out._images, out._sides = images, sides
        return out

    def slow_directions(self, part: Part) -> Array:
        """The directions (n, r) towards which the part's own probes were drawn, by OCO."""
        own = [(columns, probes) for each, columns, probes, _ in self._effects() if each is part]
        return np.hstack([(self._images[i] - self._sides[i]) * self._scales[i[0]] for i in own])

    def level_precision(self, part: Part) -> Array:
        shrink, coupled = self.shrinks[part], self.inverse.own_couplings[part]
        return times(self.couplings.own[part] + times(flip(shrink), coupled), shrink)

    def write_inverse(self, entries: Array) -> None:
        entries[:] = self.inverse.at(*self.pattern.stored)

    def border_times_inverse(self, wide: BorderProducts, border: Array) -> Array:
        return self.inverse.border_times(wide, border[:, wide.entries])

    # The determinant

    @lazy
    def determinant(self) -> Determinant:
        """What the couplings add to `logdet`."""
        stacks = (np.moveaxis(each, -1, 0) for each in self.covariances.values())
        root = levelwise([np.moveaxis(np.linalg.cholesky(each), 0, -1) for each in stacks])
        centred = self._vectors[1]
        slow = np.hstack([centred[:, slow] for *_, slow in self._effects()])
        return Determinant(self.couplings, self._own, root, centred, slow)
