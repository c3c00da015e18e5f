"""The inverse C of the mixed-model equations, on the entries that the pattern holds."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import diagonal
from poquim._common.stacks import on_columns, on_rows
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
        """Z_l'V⁻¹Z_l for each level of a term that has no pedigree, (..., k, k, L)."""
        return self.rotated_back(self._precision[t], t, t)

    def precision_total(self, t: int) -> Array:
        """The sum of Z_l'V⁻¹Z_l over the term's units, (..., k, k)."""
        structure = self.factor.structure
        if (pedigree := structure.pedigrees.get(t)) is None:
            return self.rotated_back(self._precision[t].sum(axis=-1, keepdims=True), t, t)[..., 0]
        # For the sampling terms this is L/γ − tr(A⁻¹C)/γ².
        on_diagonal, gamma = pedigree.first == pedigree.second, self.factor.gammas[t]
        weights = np.where(on_diagonal, pedigree.values + 1, 2 * pedigree.values)
        explained = self.entries[structure.pedigree_places[t]] @ weights
        out: Array = (structure.units[t] - explained / gamma) / gamma
        return out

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
