"""The random effects' equations, factored at one σ. See "The mixed-model equations".

The first residual variance is 1 here, so V = R + ZΓZ' and the equations are M = Z'R⁻¹Z + Γ⁻¹. Each
term is *rotated* to the eigenvectors of its covariance, which makes Γ diagonal. A pedigree adds
Γ⁻¹ ⊗ (A⁻¹ − I) to Z'R⁻¹Z, and is then like any other term.
"""

import copy
from collections.abc import Mapping
from typing import Self

import numpy as np

from poquim._common.arrays import Array, at
from poquim._common.linear import eigen
from poquim._common.memo import lazy
from poquim._common.stacks import on_columns, on_rows
from poquim._solver.elimination.dense_block import DenseBlock, DenseBlockDerivative, as_matrix
from poquim._solver.elimination.last_block import LastBlock
from poquim._solver.elimination.step import Step
from poquim._solver.iterative.block import IterativeBlock
from poquim._solver.iterative.determinant import Bounded
from poquim._solver.planning.links import Link
from poquim._solver.planning.pattern import Part, SparsePattern
from poquim._solver.structure import Structure

# Stands in for a variance of zero. It changes no sum, and can be divided out again.
TINY = 1e-40
# A pedigree's variance cancels as well as divides, so its stand-in has to be larger.
TINY_RELATED = 1e-10
# An eigenvalue that is negative by less than this share of the largest is a rounded zero.
ROUNDED = 1e-12
# Conjugate gradients cannot make up for more magnification than this.
MOST_MAGNIFIED = 1e6


class Equations:
    """The equations M, eliminated round by round at the `ratios` σ / σ[0], (..., J).

    `gram` has Z'R⁻¹Z by link, and `weights` (..., N) is the diagonal of R⁻¹, or None for I. The
    ratios may carry a complex step, and `base` is then the equations without it. `gammas` has each
    term's diagonal Γ, and `axes` the eigenvectors of each term with correlated effects.
    """

    def __init__(
        self,
        structure: Structure,
        ratios: Array,
        weights: Array | None,
        gram: list[Array],
        base: "Equations | None" = None,
    ) -> None:
        self.structure, self.ratios, self.weights, self.gram = structure, ratios, weights, gram
        self.pattern = pattern = self.structure.pattern
        self.axes: dict[int, Array] = {} if base is None else base.axes
        self.gammas: dict[int, Array] = {
            t: self._rotated_gamma(t, base) for t in self.structure.terms
        }
        self._workspace = self._assemble()
        self.steps = [
            Step(plan, self.gammas[plan.part.term], self._workspace) for plan in pattern.rounds
        ]
        self.block: LastBlock | None = None
        if pattern.block:
            self.block = self._last_block(base.block if base else None)

    def _last_block(self, base: LastBlock | None) -> LastBlock:
        """The block that the rounds leave. `base` is that without any complex step."""
        pattern = self.pattern
        if isinstance(pattern, SparsePattern):
            assert base is None or isinstance(base, IterativeBlock)
            given = self.gammas, self.structure.probes, self._magnification()
            return IterativeBlock(pattern, self._block_entries, self.steps, *given, base)
        matrix = as_matrix(self._block_entries, pattern.block_size, self.steps)
        if isinstance(base, DenseBlock):
            return DenseBlockDerivative(matrix, self.gammas, pattern.block, base)
        return DenseBlock(matrix, self.gammas, pattern.block)

    def _magnification(self) -> float:
        """The factor by which H_l magnifies an error in C, since a pedigree's divides by Γ."""
        structure = self.structure
        least = min((self.gammas[t].real.diagonal().min() for t in structure.pedigrees), default=1)
        return float(np.clip(structure.related_scale(self.ratios) / least, 1.0, MOST_MAGNIFIED))

    @property
    def iterative_block(self) -> IterativeBlock | None:
        """The last block if it is iterative, and otherwise None."""
        return self.block if isinstance(self.block, IterativeBlock) else None

    def redrawn(self, draw: int) -> Self:
        """The equations with one more draw of the probes' noise in their inverse."""
        assert self.iterative_block is not None
        out = copy.copy(self)
        vars(out).pop("selected_inverse", None)
        out.block, out._workspace = self.iterative_block.redrawn(draw), self._workspace.copy()
        return out

    @property
    def probed_logdet(self) -> float:
        """The part of log det V that an iterative block estimates from its probes, or else 0."""
        return self.iterative_block.determinant.smooth if self.iterative_block else 0.0

    def probed_logdet_within(self, error: float) -> Bounded:
        """A closer estimate of `probed_logdet`, within this error if work allows."""
        block = self.iterative_block
        return block.determinant.within(error) if block else Bounded(0.0, 0.0)

    @property
    def effects_logdet(self) -> Array:
        """What the effects add (...) to log det V: log det(I + ΓZ'R⁻¹Z), less `probed_logdet`."""
        parts: list[Step | LastBlock] = [*self.steps, *filter(None, [self.block])]
        return np.asarray(sum((each.logdet for each in parts), self.structure.pedigree_logdet))

    def _rotated_gamma(self, t: int, base: "Equations | None") -> Array:
        """Term t's Γ (..., k, k) on its own axes, with the variances falling and none zero.

        The axes are kept in `axes`. A complex step uses those of the `base`.
        """
        gamma = self.structure.layout.matrix(self.ratios, t)
        if base is not None:
            step = gamma.imag
            step = self.axes[t].mT @ step @ self.axes[t] if t in self.axes else step
            return np.asarray(base.gammas[t] + 1j * step)
        k, least = gamma.shape[-1], TINY
        if t in self.structure.pedigrees:
            least = TINY_RELATED * self.structure.related_scale(self.ratios)
        if k == 1:
            return np.where(np.abs(gamma) < least, least, gamma)
        values, axes = eigen(gamma)
        self.axes[t] = axes[..., ::-1]
        values = np.where(values >= -ROUNDED * values[..., -1:], np.maximum(values, least), values)
        out: Array = values[..., ::-1, None] * np.eye(k)
        return out

    def inverse_gamma(self, t: int) -> Array:
        """Γ⁻¹ (k, k) of term t on its own axes. Only a complex step lies off its diagonal."""
        gamma = self.gammas[t]
        inverse = np.diag(1 / gamma.real.diagonal())
        return inverse - 1j * inverse @ gamma.imag @ inverse if gamma.dtype.kind == "c" else inverse

    def rotated(self, stack: Array, link: Link) -> Array:
        """A stack (..., k_t, k_u, pairs) on a link, from Z's own axes to those of its terms."""
        stack = on_rows(self.axes[link.t].mT, stack) if link.t in self.axes else stack
        return on_columns(self.axes[link.u].mT, stack) if link.u in self.axes else stack

    def _assemble(self) -> Array:
        """A new flat array that holds Z'R⁻¹Z and the pedigrees' entries, on the terms' own axes."""
        structure = self.structure
        entries = np.zeros((*self.ratios.shape[:-1], self.pattern.length), dtype=self.ratios.dtype)
        for link, places, values in zip(
            structure.links, structure.link_places, self.gram, strict=True
        ):
            entries[..., places] = self.rotated(values, link)
        for t, pedigree in structure.pedigrees.items():
            entries[structure.pedigree_places[t]] += (
                self.inverse_gamma(t)[..., None] * pedigree.values
            )
        return entries

    @property
    def _block_entries(self) -> Array:
        """The last block's part of the workspace, as a view."""
        return self._workspace[..., self.pattern.block_entries]

    @lazy
    def selected_inverse(self) -> tuple[Array, dict[Part, Array]]:
        """C = M⁻¹ on the pattern's entries, and each part's Z_l'V⁻¹Z_l (..., k, k, n).

        Each round copied all that it needs out of the workspace, and a dense block left its inverse
        there. So C is completed in it, which saves a copy of the block and changes no member.
        """
        entries, block, precisions = self._workspace, self.block, {}
        if block is not None:
            block.write_inverse(self._block_entries)
            precisions = {part: block.level_precision(part) for part in self.pattern.block}
        precisions |= {step.part: step.invert(entries, block) for step in reversed(self.steps)}
        return entries, precisions

    def joined(self, by_term: Mapping[int, Array], count: int = 0) -> Array:
        """Each term's values (..., c, k, L) as one array (..., c, q) on the factor's columns.

        Those are rotated to the term's axes, and in the order of elimination. A model with no
        term has q = 0, and c is then the `count`.
        """
        count = next((values.shape[-3] for values in by_term.values()), count)
        shape = *self.ratios.shape[:-1], count
        out = np.empty((*shape, self.pattern.size), dtype=self.ratios.dtype)
        for t, values in by_term.items():
            values = on_columns(self.axes[t].mT, values) if t in self.axes else values
            out[..., self.pattern.places[t]] = values.reshape(*shape, -1)
        return out

    def by_term(self, joined: Array) -> dict[int, Array]:
        """Each term's part (..., c, k, L) of c vectors (..., c, q) on the factor's columns.

        The factor has its columns in the order of elimination, and rotated to each term's axes. The
        parts are as the design has them, so this undoes `joined`.
        """
        out = {}
        for t, term in self.structure.terms.items():
            shape = *joined.shape[:-1], term.width, term.levels
            values = at(joined, self.pattern.places[t]).reshape(shape)
            out[t] = on_columns(self.axes[t], values) if t in self.axes else values
        return out

    def solve(self, sides: Array) -> tuple[Array, Array]:
        """The scores Z'V⁻¹w and the effects, Γ times those, from the `sides` Z'R⁻¹w.

        All are (..., c, q), on the factor's columns. The sides are overwritten by the scores.
        """
        effects, start = np.empty_like(sides), self.pattern.first_in_block
        for step in self.steps:
            step.forward(sides)
        if self.block is not None:
            sides[..., start:], effects[..., start:] = self.block.solve(sides[..., start:])
        for step in reversed(self.steps):
            step.backward(sides, effects)
        return sides, effects
