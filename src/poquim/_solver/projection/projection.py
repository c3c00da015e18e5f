"""P between the units of the terms, where σ[0] is 1. See "Entries of P" on the method page.

P is V⁻¹ less, under REML, the *layer of X*: UA⁻¹U', with U = V⁻¹X and A = X'V⁻¹X. Code here must
never conjugate, take an absolute value or branch on an imaginary part, since the derivatives come
from running it after a tiny complex step.
"""

import numpy as np

from poquim._common.arrays import ALL, Array, Matrix, at
from poquim._common.memo import lazy, remembered
from poquim._common.stacks import gatherer, on_rows, scaled
from poquim._common.symmetric import pack
from poquim._solver.elimination.factor import Factor
from poquim._solver.projection.forms import Forms
from poquim._solver.projection.inverse import Inverse
from poquim._solver.projection.rows import GroupedRows, by_chunks, less_effects
from poquim._solver.projection.subjects import WithinSubjects, later_traces
from poquim._solver.projection.unit_vectors import UnitVectors


class Projection:
    """The entries of P and of V⁻¹[X, û] that a factor gives, each found on first use.

    `units` has each term's number of units.
    """

    def __init__(self, factor: Factor) -> None:
        self.factor, self.structure, self.reml = factor, factor.structure, factor.problem.reml
        self.vectors, self.units = UnitVectors(factor), self.structure.units

    @lazy
    def inverse(self) -> Inverse:
        """The inverse C of the equations, on the entries that the pattern stores."""
        return Inverse(self.factor)

    def redrawn(self, draw: int) -> "Projection":
        """The projection with one more draw of the probes' noise in it."""
        return type(self)(self.factor.redrawn(draw))

    @lazy
    def forms(self) -> Forms:
        """Bilinear forms in C, for the entries that the pattern does not store."""
        return Forms(self.inverse)

    @lazy
    def _less_effects(self) -> Array:
        """`rows` before any R⁻¹ that is not diagonal."""
        return less_effects(self.factor)

    @lazy
    def rows(self) -> Array:
        """V⁻¹[X, û], (..., p + 1, N): each column less its predicted effects, times R⁻¹."""
        inverse = self.factor.products.residual
        return self._less_effects if inverse is None else inverse.times(self._less_effects)

    @lazy
    def within(self) -> WithinSubjects | None:
        """P within each subject, or None if the residuals are independent."""
        if self.structure.subjects is None:
            return None
        return WithinSubjects(self.factor, self.inverse, self.rows)

    def residual_solve(self, vectors: Array) -> Array:
        """R⁻¹ times the vectors (..., N)."""
        inverse = self.factor.products.residual
        return vectors * self.row_weights if inverse is None else inverse.times(vectors)

    @remembered
    def solved(self, t: int) -> Array:
        """Z_l'V⁻¹[X, û] for each unit of term t, (..., p + 1, k, L)."""
        if t in self.structure.terms:
            return self.structure.terms[t].to_units(self.factor.scores[t])
        if self.within is not None:
            return self.within.innovations[:, None]
        return self._on_own_rows(self.rows, t, 0.5)[..., None, :]

    def _on_own_rows(self, values: Array, t: int, power: float) -> Array:
        """The rows' `values` (..., c, N) as those (..., c, L) of the units of the residual t.

        Under a response's own weight w, a unit's Z is 1/√w. So they are divided by this `power` of
        w, which is ½ for each time that Z enters them.
        """
        own, weights = (
            at(values, self.structure.residual.members[t]),
            self.factor.problem.base.weights,
        )
        return own if weights is None else own / weights[..., None, :] ** power

    def scores(self, t: int) -> Array:
        """r_l = Z_l'V⁻¹û for each unit of term t, (..., k, L)."""
        return self.solved(t)[..., -1, :, :]

    def x_scores(self, t: int) -> Array:
        """U_l = X'V⁻¹Z_l for each unit of term t, (..., p, k, L)."""
        return self.solved(t)[..., :-1, :, :]

    def less_x(self, stack: Array, left: Array, right: Array) -> Array:
        """Z_a'PZ_b (..., k, k', n) for pairs of units, from the `stack` of their Z_a'V⁻¹Z_b.

        Under REML that takes away the layer of X, U_a'A⁻¹U_b. `left` and `right` (..., p, k, n) are
        U_a = X'V⁻¹Z_a and U_b. See "Entries of P".
        """
        if not self.reml:
            return stack
        weighted = on_rows(self.factor.x_covariance, left)
        out: Array = stack - np.einsum("...pal,...pbl->...abl", weighted, right)
        return out

    @lazy
    def row_diagonal(self) -> Array:
        """The diagonal of P, (..., N)."""
        if self.within is not None:
            return self.within.diagonal
        if all(term.general is None for term in self.structure.terms.values()):
            weights = self.row_weights
            explained = scaled(scaled(GroupedRows(self.inverse).explained, weights), weights)
        else:
            explained = self.forms.between(self.vectors.rows, self.vectors.rows)
        out: Array = self.row_weights - explained
        fixed = self._row_fixed

        def fill(rows: slice) -> None:
            some = fixed[..., rows]
            out[..., rows] = self.less_x(out[..., None, None, rows], some, some)[..., 0, 0, :]

        by_chunks(fill, self.structure.rows)
        return out

    @property
    def row_weights(self) -> Array:
        """The diagonal (..., N) of R⁻¹."""
        weights = self.factor.weights
        return np.broadcast_to(1.0, self.structure.rows) if weights is None else weights

    @property
    def _row_fixed(self) -> Array:
        """X'V⁻¹ with each row as a unit of one effect, (..., p, 1, N)."""
        return self.rows[..., :-1, None, :]

    @remembered
    def diagonal(self, t: int) -> Array:
        """H_l = Z_l'PZ_l for each unit of term t, (..., k, k, L)."""
        if t not in self.structure.terms:
            if self.within is not None:
                return self.within.innovation_precision[None, None]
            return self._on_own_rows(self.row_diagonal[..., None, :], t, 1.0)[..., None, :]
        return self.less_x(self.inverse.precision(t), self.x_scores(t), self.x_scores(t))

    @remembered
    def x_score_products(self, t: int) -> Array:
        """X'V⁻¹V_jV⁻¹X for each of term t's m parameters j, (..., p, p, m)."""
        fixed = self.x_scores(t)
        *lead, p, k, count = fixed.shape
        flat = fixed.reshape(*lead, p * k, count)
        return pack((flat @ flat.mT).reshape(*lead, p, k, p, k).swapaxes(-3, -2))

    def traces(self) -> Array:
        """tr(PV_j) for each parameter, (..., J).

        The first follows from the others, since tr(PV) is the number of contrasts.
        """
        layout, out = self.structure.layout, np.zeros_like(self.factor.ratios)
        if layout.residual_size > 1 and self.structure.subjects is not None:
            out[1 : layout.residual_size] = later_traces(
                self.factor, self.inverse, self._less_effects
            )
        else:
            for t in range(1, layout.residuals):
                out[..., t] = self.diagonal(t).sum()
        for t in self.structure.terms:
            out[..., layout.slices[t]] = pack(self.inverse.precision_total(t))
            if self.reml:
                layer = self.factor.x_covariance[..., None] * self.x_score_products(t)
                out[..., layout.slices[t]] -= layer.sum(axis=(-3, -2))
        out[..., 0] = self.factor.problem.degrees - (self.factor.shares * out).sum(axis=-1)
        return out

    def with_own_level(self, t: int) -> Array:
        """Z_l'P at each row of level l, (..., k, N). Every term must be a grouping factor."""
        codes, inverse = self.structure.terms[t].codes, self.factor.products.residual
        if inverse is None:
            own = GroupedRows(self.inverse).with_own_level(t)
            own = scaled(own, self.row_weights[..., None, :])
        else:
            solved = self.vectors.on_factor(inverse.columns.as_matrix(inverse.times_z))
            effects = (
                self._unit_vectors(t, codes, a) for a in range(self.structure.terms[t].width)
            )
            own = -np.array([self.forms.between(each, solved) for each in effects])
            own = self.inverse.rotated_back(own[:, None], t, 0)[:, 0]
        levels, fixed = gatherer(self.x_scores(t)), self._row_fixed

        def fill(rows: slice) -> None:
            sides = levels(codes[rows]), fixed[..., rows]
            own[..., rows] = self.less_x(own[..., None, rows], *sides)[..., 0, :]

        by_chunks(fill, self.structure.rows)
        return own

    def _unit_vectors(self, t: int, units: Array, entry: int) -> Matrix:
        """The φ (n, q) of these units of term t, for one `entry` of their effects."""
        return self.vectors.some(t, entry * self.units[t] + units)

    def pairs(self, t: int, u: int, a: Array, b: Array) -> Array:
        """Z_a'PZ_b (k_t, k_u, n) between units a[i] of term t and b[i] of term u."""
        widths = self.structure.layout.widths
        out = np.empty((widths[t], widths[u], len(a)), dtype=self.factor.ratios.dtype)
        for i, j in np.ndindex(widths[t], widths[u]):
            out[i, j] = -self.forms.between(
                self._unit_vectors(t, a, i), self._unit_vectors(u, b, j)
            )
        out = self.inverse.rotated_back(out, t, u)
        out = self.less_x(out, at(self.x_scores(t), a), at(self.x_scores(u), b))
        if t == u:
            out[..., a == b] = at(self.diagonal(t), a[a == b])
        return out

    def with_all_units(self, t: int, u: int, a: Array) -> Array:
        """Z_a'PZ_b (k_t, k_u, n, L_u) between the units a (n,) of term t and every unit of u."""
        widths, count = self.structure.layout.widths, self.units[u]
        out = np.empty((widths[t], widths[u], len(a), count))
        for i in range(widths[t]):
            solved = self.forms.solved(self._unit_vectors(t, a, i))
            out[i] = -self.vectors.times(u, solved).reshape(widths[u], count, len(a)).mT
        out = self.inverse.rotated_back(out.reshape(*out.shape[:2], -1), t, u).reshape(out.shape)
        if self.reml:
            weighted = on_rows(self.factor.x_covariance, at(self.x_scores(t), a))
            out -= weighted.transpose(1, 2, 0)[:, None] @ at(self.x_scores(u), ALL).swapaxes(0, 1)
        if t == u:
            out[:, :, np.arange(len(a)), a] = at(self.diagonal(t), a)
        return out

    def cells(self, members: Matrix) -> Array:
        """1_c'P1_c for each row of `members` (cells, N), which marks the rows of a cell."""
        vectors, fixed = members @ self.vectors.rows, (members @ self.rows[:-1].T).T[:, None]
        own = members @ self.row_weights - self.forms.between(vectors, vectors)
        out: Array = self.less_x(own[None, None], fixed, fixed)[0, 0]
        return out
