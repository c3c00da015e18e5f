"""The solver as later stages see it: the likelihood, and P with its derivatives, at one σ."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from poquim._arrays import EPSILON, Array, basis, pack, pseudo_inverse, symmetric
from poquim._solver.algebra import NotPositiveDefinite
from poquim._solver.blocks import Blocks
from poquim._solver.factor import Factor
from poquim._solver.structure import Problem

# The imaginary part of f(γ + ih) is h·f'(γ), with no subtraction and so no loss of digits.
STEP = 1e-30

# Entries of P, each with the same entries of every B_j = PV_jP/2 along a new first axis.
Entries = list[tuple[Array, Array]]


@dataclass(frozen=True, slots=True)
class Slope:
    """The gradient is (observed − expected) / 2, where these are y'PV_jPy and tr(PV_j).

    `information` is the average information, y'PV_jPV_kPy / 2.
    """

    observed: Array
    expected: Array
    information: Array

    @property
    def gradient(self) -> Array:
        out: Array = (self.observed - self.expected) / 2
        return out


class Point:
    """The model at σ. With `rescale`, at the multiple of σ that has the highest likelihood."""

    def __init__(self, problem: Problem, sigma: Array, rescale: bool = False) -> None:
        self.problem, self.structure = problem, problem.structure
        self.layout = self.structure.layout
        if not sigma[0] > 0:
            raise NotPositiveDefinite
        self.ratios = sigma / sigma[0]
        self.factor = Factor(problem, self.layout.matrices(self.ratios))
        self.blocks = Blocks(self.factor)
        self._levels: Entries = []
        degrees, squares = problem.degrees, self.factor.squares
        self.scale = squares / degrees if rescale else float(sigma[0])
        self.sigma: Array = self.ratios * self.scale if rescale else sigma
        deviance = degrees * math.log(2 * math.pi * self.scale) + squares / self.scale
        self.loglik = -(deviance + self.factor.logdet) / 2

    @cached_property
    def rounding(self) -> float:
        """The relative error to expect in sums: it grows with the variance ratios."""
        return EPSILON * (8 + float(np.abs(self.ratios) @ self.structure.largest_level))

    @property
    def beta(self) -> Array:
        return self.factor.beta

    @property
    def beta_covariance(self) -> Array:
        return self.factor.x_covariance * self.scale

    def scores(self, t: int) -> Array:
        """r_l = Z_l'V⁻¹û for every level, (k, L)."""
        factor = self.factor
        solved = factor.solution.scores[t] if t else factor.all_rows_solved[None]
        return factor.residual_part(solved) / self.scale

    @cached_property
    def slope(self) -> Slope:
        factor, layout, ratios = self.factor, self.layout, self.ratios
        observed, expected = np.zeros((2, layout.size))
        moved, columns = {}, {}
        for t in self.structure.terms:
            part, k = layout.slices[t], layout.widths[t]
            r = factor.residual_part(factor.solution.scores[t])
            observed[part] = pack(r @ r.T)
            expected[part] = pack(self.blocks.diagonal(t).sum(axis=2))
            moved[t] = (basis(k) @ r).swapaxes(0, 1) if k > 1 else r[:, None]
            columns[t] = slice(part.start - 1, part.stop - 1)
        information = np.empty((layout.size, layout.size))
        information[1:, 1:] = factor.quadratic(moved, columns, layout.size - 1)
        # The residual's entries follow from Σσ_jV_j = V and PVP = P.
        observed[0] = factor.squares - ratios @ observed
        expected[0] = self.problem.degrees - ratios @ expected
        information[0, 1:] = information[1:, 0] = observed[1:] - information[1:, 1:] @ ratios[1:]
        information[0, 0] = observed[0] - information[0, 1:] @ ratios[1:]
        scale = self.scale
        return Slope(observed / scale**2, expected / scale, information / (2 * scale**3))

    def _differentiate(self, read: Callable[[Blocks], Sequence[Array]]) -> Entries:
        """For each array of entries of P that `read` returns: it, and the same of every B_j."""
        slopes: list[Array] = []
        for j in range(1, self.layout.size):
            t = int(self.layout.term_of[j])
            gammas = list(self.factor.gammas)
            step = basis(self.layout.widths[t])[j - self.layout.slices[t].start]
            gammas[t] = gammas[t] + 1j * STEP * step
            entries = read(Blocks(Factor(self.problem, gammas, self.factor)))
            slopes = slopes or [np.empty((self.layout.size, *entry.shape)) for entry in entries]
            for slope, entry in zip(slopes, entries, strict=True):
                np.multiply(entry.imag, -0.5 / STEP / self.scale**2, out=slope[j])
        out = []
        for slope, entry in zip(slopes, entries, strict=True):
            value = entry.real / self.scale
            others = (self.ratios[1:] @ slope[1:].reshape(len(slope) - 1, -1)).reshape(value.shape)
            slope[0] = value / (2 * self.scale) - others
            out.append((value, slope))
        return out

    @property
    def levels(self) -> Entries:
        """For each term, the coordinates of H_l (m, L) and of b_jl (J, m, L)."""
        if not self._levels and self.structure.tiny:
            self._levels = self._levels_from_pairs()
        return self._levels or self.levels_and(lambda _: [])[0]

    def _levels_from_pairs(self) -> Entries:
        """b_jl as a sum of squares over all levels: quadratic work, but little overhead."""
        terms, out = range(len(self.layout.widths)), []
        for t in terms:
            slopes = []
            for u in terms:
                block = self.blocks.whole(t, u)
                squares = np.vecdot(block[:, None, :, None], block[None, :, None, :])
                slopes.append(pack(pack(squares).transpose(1, 2, 0, 3)))
            own = pack(np.einsum("abll->abl", self.blocks.whole(t, t)))
            out.append((own / self.scale, np.concatenate(slopes) / (2 * self.scale**2)))
        return out

    def levels_and(self, read: Callable[[Blocks], Sequence[Array]]) -> tuple[Entries, Entries]:
        """`levels`, and the like for the entries of P that `read` returns, in the same passes."""
        terms = range(0 if self._levels else len(self.layout.widths))

        def both(blocks: Blocks) -> list[Array]:
            return [*(pack(blocks.diagonal(t)) for t in terms), *read(blocks)]

        found = self._differentiate(both)
        self._levels = self._levels or found[: len(terms)]
        return self._levels, found[len(terms) :]

    @cached_property
    def information(self) -> Array:
        """G (J, J), the expected information."""
        whole = np.concatenate([slopes.sum(axis=2) for _, slopes in self.levels], axis=1)
        # The residual's row comes by subtraction, so its column, which is direct, serves for both.
        whole[0, 1:] = whole[1:, 0]
        return symmetric(whole)

    @cached_property
    def inverse_information(self) -> Array:
        return pseudo_inverse(self.information)

    def precision(self, t: int) -> Array:
        """H_l for every level, as matrices (k, k, L)."""
        out: Array = np.tensordot(basis(self.layout.widths[t]), self.levels[t][0], (0, 0))
        return out

    @cached_property
    def beta_information_slopes(self) -> Array:
        """The derivative of X'V⁻¹X in each σ_j, (J, p, p)."""
        factor, layout = self.factor, self.layout
        out = np.zeros((layout.size, *factor.x_gram.shape))
        for t in self.structure.terms:
            fixed = factor.solution.scores[t][:, :-1]
            out[layout.slices[t]] = -pack(fixed[:, None] @ fixed.swapaxes(1, 2))
        out[0] = -factor.x_gram - np.tensordot(self.ratios, out, 1)
        out /= self.scale**2
        return out

    def conditional_covariances(self, t: int) -> Array:
        """The covariance (k, k, L) of each of t's effects given the data, with β taken as known."""
        problem = Problem(self.structure, self.problem.y, reml=False)
        precision = Blocks(Factor(problem, self.factor.gammas)).diagonal(t)
        gamma = self.factor.gammas[t]
        out: Array = gamma[:, :, None] - np.einsum("ab,bcl,cd->adl", gamma, precision, gamma)
        return out * self.scale
