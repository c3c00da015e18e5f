"""The levels that the rounds left, as one matrix. See "The dense block" on the method page.

With A (d, d) what the rounds leave of Z'Z, and Γ diagonal, the block's inverse is C = (A + Γ⁻¹)⁻¹,
and H = Z'V⁻¹Z = Γ⁻¹ − Γ⁻¹CΓ⁻¹. A row of C is in proportion to its variance and keeps its relative
accuracy however small that is, so the variance can be divided out again.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from poquim._common.arrays import Array, slices
from poquim._common.linear import diagonal, outer
from poquim._common.memo import lazy
from poquim._common.threads import in_threads
from poquim._solver.elimination.border_products import BorderProducts
from poquim._solver.elimination.inversion import BAND, invert, mirror
from poquim._solver.elimination.last_block import LastBlock
from poquim._solver.elimination.step import Step
from poquim._solver.planning.pattern import Part

# Past this product of a variance ratio and a level's size, C's huge entries cost digits that
# iterative refinement restores.
NEEDS_REFINING = 1e4
REFINEMENTS = 2


def as_matrix(entries: Array, size: int, steps: Sequence[Step]) -> Array:
    """The block's `entries` as a view (..., d, d), after the rounds' wide products are taken."""
    matrix = entries.reshape(*entries.shape[:-1], size, size)
    for step in steps:
        if step.plan.wide is not None:
            step.plan.wide.subtract_gram(matrix, step.border, step.pull(step.border))
    return matrix


class _InvertedInPlace(LastBlock):
    """The members of `LastBlock` that read all of C, the `covariance`, from the flat array."""

    covariance: Array

    def write_inverse(self, entries: Array) -> None:
        """Do nothing, since C is there already."""

    def border_times_inverse(self, wide: BorderProducts, border: Array) -> Array:
        return wide.sample(border, self.covariance)


class DenseBlock(_InvertedInPlace):
    """The dense block, inverted: `covariance` is C (..., d, d), and `gram` is A.

    It is made from the upper triangle of A in `matrix`, which it replaces by all of C. `variances`
    (..., d) is the diagonal of Γ, and `logdet` is log det(I + ΓA).
    """

    def __init__(self, matrix: Array, gammas: Mapping[int, Array], parts: Sequence[Part]) -> None:
        self.start = parts[0].columns.start
        self.variances = np.concatenate(
            [np.repeat(diagonal(gammas[part.term]), part.count, axis=-1) for part in parts], axis=-1
        )
        self.gram = mirror(matrix).copy()
        diagonal(matrix)[...] += 1 / self.variances
        negative = int(np.count_nonzero(self.variances < 0))
        self.logdet = invert(matrix, negative) + np.log(np.abs(self.variances)).sum(axis=-1)
        self.covariance = matrix
        self.refined = (self.variances * diagonal(self.gram)).max() > NEEDS_REFINING

    def place(self, part: Part) -> slice:
        """A part's columns within the block."""
        return slice(part.columns.start - self.start, part.columns.stop - self.start)

    def solve(self, sides: Array) -> tuple[Array, Array]:
        """The scores Γ⁻¹Cb and the effects Cb, (..., c, d), for the right-hand `sides` b."""
        variances = self.variances[..., None, :]
        effects = sides @ self.covariance
        for _ in range(REFINEMENTS * self.refined):
            effects += (sides - effects @ self.gram - effects / variances) @ self.covariance
        return effects / variances, effects

    @lazy
    def _own_precision(self) -> Array:
        """The diagonal (..., d) of H, found as that of Γ⁻¹CA, which needs no subtraction."""
        out: Array = np.vecdot(self.covariance, self.gram) / self.variances
        return out

    def precision(self) -> Array:
        """H = Z'V⁻¹Z between all the block's columns, (..., d, d)."""
        out: Array = self.covariance / self.variances[..., None]
        out /= -self.variances[..., None, :]
        diagonal(out)[...] = self._own_precision
        return out

    def level_precision(self, part: Part) -> Array:
        """Z_l'V⁻¹Z_l (..., k, k, n) for each level of a part."""
        own = self._own_precision[..., self.place(part)]
        if part.width == 1:
            return own[..., None, None, :]
        out = -self.unscaled_levels(self.covariance, part)
        np.einsum("...aal->...al", out)[...] = own.reshape(*own.shape[:-1], part.width, -1)
        return out

    def unscaled_levels(self, matrix: Array, part: Part) -> Array:
        """Each level's own submatrix (..., k, k, n) of Γ⁻¹ `matrix` Γ⁻¹, for a part's levels."""
        place, shape = self.place(part), (*matrix.shape[:-2], *(part.width, part.count) * 2)
        variances = self.variances[..., place][..., :: part.count]
        stack = np.einsum("...albl->...abl", matrix[..., place, place].reshape(shape))
        out: Array = stack / outer(variances, variances)[..., None]
        return out


def _sandwiched(bread: Array, meat: Array) -> Array:
    """CMC (..., d, d), for the symmetric `bread` C and `meat` M.

    Only its upper triangle is worked out, in bands.
    """
    out = np.empty_like(bread)

    def fill(band: slice) -> None:
        out[..., band, band.start :] = bread[..., band, :] @ meat @ bread[..., band.start :]

    in_threads(fill, slices(bread.shape[-1], max(2 * BAND, bread.shape[-1] // 8)))
    return mirror(out)


class DenseBlockDerivative(_InvertedInPlace):
    """The dense block after complex steps in A and in Γ, from the `base` without them.

    dC = −C dA C + F dΓ F'        dH = F' dA F − H dΓ H        F = CΓ⁻¹

    That is the product rule, so nothing is factored again. `matrix` is replaced by C + i dC. See
    "Derivatives".
    """

    def __init__(
        self, matrix: Array, gammas: Mapping[int, Array], parts: Sequence[Part], base: DenseBlock
    ) -> None:
        self.base, self.logdet, self.covariance = base, base.logdet, matrix
        self.steps = {p: gammas[p.term].imag for p in parts if gammas[p.term].imag.any()}
        self.gram_step = mirror(np.ascontiguousarray(matrix.imag))
        matrix.real = base.covariance
        if self.gram_step.any():
            np.negative(_sandwiched(base.covariance, self.gram_step), out=matrix.imag)
        self.changes = {part: -base.unscaled_levels(matrix.imag, part) for part in parts}
        self.precision = base.precision() if self.steps else np.zeros(0)
        for moved in self.steps:
            place = base.place(moved)
            shrink = base.covariance[..., place] / base.variances[..., None, place]
            matrix.imag += self._stepped(shrink, moved) @ shrink.mT
            columns = self.precision[..., place]
            stepped = self._stepped(columns, moved)
            for part in parts:
                shape = *matrix.shape[:-2], part.width, part.count, -1
                left, right = (
                    m[..., base.place(part), :].reshape(shape) for m in (columns, stepped)
                )
                self.changes[part] -= np.einsum("...alq,...blq->...abl", left, right)

    def _stepped(self, columns: Array, part: Part) -> Array:
        """The matrix `columns` (..., c, kn), on a part's columns, times that part's dΓ."""
        by_entry = columns.reshape(*columns.shape[:-1], part.width, part.count)
        out: Array = self.steps[part][..., None, :, :] @ by_entry
        return out.reshape(columns.shape)

    def solve(self, sides: Array) -> tuple[Array, Array]:
        """The scores Γ⁻¹Cb and the effects Cb, (..., c, d), with their complex steps."""
        base = self.base
        scores, effects = base.solve(sides.real)
        change, shift = base.solve(sides.imag - effects @ self.gram_step)
        for part in self.steps:
            place = base.place(part)
            pushed = self._stepped(scores[..., place], part)
            change -= pushed @ self.precision[..., place, :]
            shift += pushed / base.variances[..., None, place] @ base.covariance[..., place, :]
        return scores + 1j * change, effects + 1j * shift

    def level_precision(self, part: Part) -> Array:
        """Z_l'V⁻¹Z_l (..., k, k, n) for each level of a part, with its complex step."""
        return self.base.level_precision(part) + 1j * self.changes[part]
