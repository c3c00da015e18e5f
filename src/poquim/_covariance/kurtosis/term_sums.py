"""The sums over one term's units from which its cumulants are estimated."""

import numpy as np

from poquim._common.arrays import CHUNK, Array, slices
from poquim._common.linear import eigen
from poquim._common.memo import lazy
from poquim._common.symmetric import congruence, pack_levels, symmetric_tensors, unpack
from poquim._solver import Solution


class TermSums:
    """One term's r_l (k, L), r_l r_l' (m, L), H_l (m, L) and b_jl (J, m, L), and their sums."""

    def __init__(self, solution: Solution, t: int) -> None:
        self.scores = solution.scores(t)
        self.k = len(self.scores)
        self.squares = pack_levels(self.scores[:, None] * self.scores)
        self.precision, self.slopes = solution.precision_slopes[t]
        self.covariance = unpack(solution.sigma[solution.layout.slices[t]], self.k)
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
        """The symmetric part of the tensor Σ_jk weights[..., j, k] Σ_l b_jl ⊗ b_kl."""
        out: Array = weights.reshape(*weights.shape[:-2], -1) @ self.products @ self.tensors.T
        return out

    def bounded(self, solved: Array) -> Array:
        """The fourth cumulant K (m, m) nearest to `solved` that some law can have.

        That is, the effect's outer product must have a positive semi-definite covariance.
        """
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

    @lazy
    def hermite_spread(self) -> Array:
        """Σ_l (ψ_l − mean ψ)(ψ_l − mean ψ)', where ψ_l is the fourth Hermite tensor of r_l."""
        (m, count), size = self.precision.shape, len(self.tensors)
        total, products = np.zeros(size), np.zeros((size, size))
        for part in slices(count, CHUNK // m**2):
            squares, precision = self.squares[:, part], self.precision[:, part]
            whole = squares[:, None] * (squares - 6 * precision)
            psi = self.tensors @ (whole + 3 * precision[:, None] * precision).reshape(m * m, -1)
            total += psi.sum(axis=1)
            products += psi @ psi.T
        products -= np.outer(total, total) / count
        return products
