"""The default: each term's cumulants from its decorrelated residuals r_l, put into I₁.

A term's fourth cumulant K is an (m, m) matrix on the coordinates of symmetric matrices, and its
third cumulant T is (k, m). M acts on their fully symmetric coordinates.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from poquim._arrays import (
    Array,
    congruence,
    eigen,
    pack,
    pseudo_inverse,
    slices,
    symmetric_tensors,
    unpack,
)
from poquim._covariance.base import Gaussian, Parts
from poquim._covariance.mixing import mixing_matrix
from poquim._solver.algebra import CHUNK
from poquim._solver.point import Point


class _TermSums:
    """One term's r_l (k, L), r_l r_l' (m, L), H_l (m, L) and b_jl (J, m, L), and their sums."""

    def __init__(self, point: Point, t: int) -> None:
        self.scores = point.scores(t)
        self.k = len(self.scores)
        self.squares = pack(self.scores[:, None] * self.scores)
        self.precision, self.slopes = point.levels[t]
        self.covariance = unpack(point.sigma[point.layout.slices[t]], self.k)
        self.tensors = symmetric_tensors(self.k, 4)
        size, m, _ = self.slopes.shape
        flat = self.slopes.reshape(size * m, -1)
        # Σ_l b_jl ⊗ b_kl, as (J², m²).
        self.products = (
            (flat @ flat.T).reshape(size, m, size, m).swapaxes(1, 2).reshape(size**2, -1)
        )
        excess = self.squares @ self.squares.T - 3 * self.precision @ self.precision.T
        self.excess = self.tensors @ excess.ravel()

    def weighted(self, weights: Array) -> Array:
        """The symmetric part of Σ_jk weights[j,k] Σ_l b_jl ⊗ b_kl."""
        out: Array = self.tensors @ (weights.ravel() @ self.products)
        return out

    def bounded(self, solved: Array) -> Array:
        """The nearest K for which the effect's outer product has a valid covariance."""
        if self.k == 1:
            raised: Array = np.maximum(solved, -2 * self.covariance**2)
            return raised
        m = len(self.precision)
        cumulant = (solved @ self.tensors).reshape(m, m)
        # Measured against ΣH, the clipping does not depend on how a covariate is coded.
        roots, axes = eigen(unpack(self.precision.sum(axis=1), self.k))
        ruler = congruence((axes * np.sqrt(np.abs(roots))) @ axes.T)
        normal = 2 * congruence(self.covariance)
        roots, axes = eigen(ruler @ (cumulant + normal) @ ruler)
        axes = np.linalg.lstsq(ruler, axes)[0]
        out: Array = cumulant - (axes * np.minimum(roots, 0.0)) @ axes.T
        return out

    def hermite_spread(self, weights: Array) -> float:
        """Σ_l (ψ_l − mean ψ)², for the fourth Hermite tensor of r_l contracted with the weights."""
        form = (weights @ self.tensors).reshape(len(self.precision), -1)
        psi = (self.squares * (form @ (self.squares - 6 * self.precision))).sum(axis=0)
        psi += 3 * (self.precision * (form @ self.precision)).sum(axis=0)
        return float(psi.var() * len(psi))


class Robust(Gaussian):
    """Under a hypothesis of zero variance, `confined` projects a term onto the effects it keeps."""

    def __init__(self, point: Point, confined: Mapping[int, Array] | None = None) -> None:
        super().__init__(point)
        self.confined = confined or {}

    @cached_property
    def _terms(self) -> list[_TermSums]:
        return [_TermSums(self.point, t) for t in range(len(self.point.layout.widths))]

    @cached_property
    def _unmixing(self) -> Array:
        return pseudo_inverse(mixing_matrix(self.point, 4))

    def _solve(self, unmixing: Array, sums: list[Array]) -> list[Array]:
        solved, start, out = unmixing @ np.concatenate(sums), 0, []
        for each in sums:
            out.append(solved[start : start + len(each)])
            start += len(each)
        return out

    def _bounded(self, excesses: list[Array]) -> list[Array]:
        solved = self._solve(self._unmixing, excesses)
        out = [term.bounded(each) for term, each in zip(self._terms, solved, strict=True)]
        for t, projection in self.confined.items():
            out[t] = congruence(projection) @ out[t] @ congruence(projection).T
        return out

    def _excess_information(self, cumulants: list[Array]) -> Array:
        out = np.zeros(self.information.size)
        for term, cumulant in zip(self._terms, cumulants, strict=True):
            out += term.products @ cumulant.ravel()
        return out.reshape(self.information.shape)

    @cached_property
    def fourth_cumulants(self) -> list[Array]:
        first = self._bounded([term.excess for term in self._terms])
        pilot = self.sandwich(self.information + self._excess_information(first))
        # Estimated variances shrink the fourth powers, by about this much.
        return self._bounded([term.excess + 12 * term.weighted(pilot) for term in self._terms])

    @cached_property
    def third_cumulants(self) -> list[Array]:
        bases = [symmetric_tensors(term.k, 3) for term in self._terms]
        cubes = [
            tensors @ (term.scores @ term.squares.T).ravel()
            for term, tensors in zip(self._terms, bases, strict=True)
        ]
        solved = self._solve(pseudo_inverse(mixing_matrix(self.point, 3)), cubes)
        return [
            (each @ tensors).reshape(term.k, -1)
            for term, each, tensors in zip(self._terms, solved, bases, strict=True)
        ]

    @cached_property
    def parts(self) -> Parts:
        return Parts(self._excess_information(self.fourth_cumulants), self.information)

    @cached_property
    def cross(self) -> Array:
        point = self.point
        out = np.zeros((point.structure.rank, point.layout.size))
        for t, (term, cumulant) in enumerate(zip(self._terms, self.third_cumulants, strict=True)):
            for part in slices(term.scores.shape[1], CHUNK):
                fixed, weighted = point.blocks.fixed(t, part), cumulant @ term.slopes[:, :, part]
                out += np.tensordot(fixed, weighted, ((0, 2), (1, 2))) / point.scale
        # The joint matrix is positive semi-definite while no canonical correlation passes 1.
        meat = pseudo_inverse(self.parts.observed + self.parts.estimated)
        squared = np.linalg.eigvals(meat @ out.T @ point.beta_covariance @ out).real.max()
        inside: Array = out @ meat @ (self.parts.observed + self.parts.estimated)
        return inside / float(np.sqrt(max(squared, 1.0)))

    def degrees(self, direction: Array) -> float:
        weights = self.inverse @ direction
        gaussian, robust = direction @ weights, direction @ self.components @ direction
        sums = [term.weighted(np.outer(weights, weights)) for term in self._terms]
        omegas = self._solve(self._unmixing, sums)
        normal = 24 * sum(a @ omega for a, omega in zip(sums, omegas, strict=True))
        spread = sum(t.hermite_spread(w) for t, w in zip(self._terms, omegas, strict=True))
        with np.errstate(divide="ignore", invalid="ignore"):
            estimates = np.array([gaussian, robust]) ** 2 * 2 / [normal, spread]
        return float(np.fmax(4.0, np.fmin(*estimates)))
