"""The inverse C of the mixed-model equations, on the entries that the pattern holds."""

import numpy as np

from poquim._common.arrays import Array, Matrix
from poquim._common.linear import diagonal
from poquim._common.stacks import flip, on_columns, on_rows, total
from poquim._solver.elimination.equations import Equations
from poquim._solver.projection.members import on_member_links


class Inverse:
    """The factor's selected inverse by term and by link. `entries` has it as the pattern does."""

    def __init__(self, factor: Equations) -> None:
        self.factor, (self.entries, found) = factor, factor.selected_inverse
        self._precision: dict[int, Array] = {}
        for part, stack in found.items():
            levels = factor.structure.units[part.term]
            if part.count == levels:
                self._precision[part.term] = stack
            else:
                whole = np.empty((*stack.shape[:-1], levels), dtype=stack.dtype)
                self._precision.setdefault(part.term, whole)[..., part.levels] = stack

    def rotated_back(self, stack: Array, t: int, u: int) -> Array:
        """A stack (..., k_t, k_u, n) between terms t and u, from the factor's axes to Z's own."""
        axes = self.factor.axes
        stack = on_rows(axes[t], stack) if t in axes else stack
        return on_columns(axes[u], stack) if u in axes else stack

    def precision(self, t: int) -> Array:
        """Z_l'V⁻¹Z_l for each unit of term t, (..., k, k, L)."""
        if (pedigree := self.factor.structure.pedigrees.get(t)) is None:
            return self.rotated_back(self._precision[t], t, t)
        return self._of_sampling_terms(t, pedigree.unit_weights, 1)

    def precision_total(self, t: int) -> Array:
        """The sum of Z_l'V⁻¹Z_l over the term's units, (..., k, k)."""
        structure = self.factor.structure
        if (pedigree := structure.pedigrees.get(t)) is None:
            return self.rotated_back(self._precision[t].sum(axis=-1, keepdims=True), t, t)[..., 0]
        if structure.is_iterative:
            return self._total_from_rows(t)
        return self._of_sampling_terms(t, pedigree.total_weights[None], structure.units[t])[..., 0]

    def _total_from_rows(self, t: int) -> Array:
        """`precision_total` as Γ⁻¹ times the sum of the levels' own matrices of CZ'R⁻¹Z.

        That has no difference in it, which would magnify the probes' noise where Γ is small.
        """
        factor, structure = self.factor, self.factor.structure
        out = np.zeros(factor.gammas[t].shape, self.entries.dtype)
        for link, places, gram in zip(
            structure.links, structure.link_places, factor.gram, strict=True
        ):
            if t not in (link.t, link.u):
                continue
            inverse, gram = self.entries[places], factor.rotated(gram, link)
            if link.t == t:
                out += total(inverse, gram)
            if link.u == t and not link.own:
                out += total(flip(inverse), flip(gram))
        out = factor.inverse_gamma(t) @ out
        return self.rotated_back((out + out.T)[..., None] / 2, t, t)[..., 0]

    def _of_sampling_terms(self, t: int, weights: Matrix, count: int) -> Array:
        """Sums (k, k, n) of Z_l'V⁻¹Z_l over `count` of a pedigree's Mendelian sampling terms each.

        One term's is Γ⁻¹ − Γ⁻¹SΓ⁻¹, where S is its covariance given the data. The `weights`
        (n, pairs) make the sums of those from C between relatives.
        """
        between, inverse = (
            self.entries[self.factor.structure.pedigree_places[t]],
            self.factor.inverse_gamma(t),
        )
        k = len(inverse)
        given = (weights @ between.reshape(k * k, -1).T).T.reshape(k, k, -1)
        explained = on_rows(inverse, on_columns(inverse, (given + flip(given)) / 2))
        return self.rotated_back(count * inverse[..., None] - explained, t, t)

    def on_link(self, number: int, over: int | None = None) -> Array:
        """C (..., k_t, k_u, pairs) on the link of this number, over term `over`'s Γ if any."""
        structure = self.factor.structure
        link, stack = structure.links[number], self.entries[..., structure.link_places[number]]
        if over is not None:
            variances = diagonal(self.factor.gammas[over])
            stack /= variances[..., None, None] if over == link.t else variances[..., None, :, None]
        return self.rotated_back(stack, link.t, link.u)

    def on_member_links(self) -> list[Array]:
        """C (..., k_t, k_u, pairs) on each member link."""
        on_links = [self.on_link(n) for n in range(len(self.factor.structure.links))]
        return on_member_links(self.factor, on_links)
