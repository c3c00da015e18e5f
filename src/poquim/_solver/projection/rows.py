"""What P says about single rows. These are the only passes over the rows after the first."""

from collections.abc import Callable

import numpy as np

from poquim._common.arrays import Array, slices
from poquim._common.memo import lazy
from poquim._common.stacks import flip, gatherer, scaled
from poquim._common.threads import in_threads
from poquim._solver.elimination.factor import Factor
from poquim._solver.projection.inverse import Inverse

# Rows taken at once, so that the scratch arrays stay in the cache.
ROWS_AT_ONCE = 1 << 16


def by_chunks(fill: Callable[[slice], None], rows: int) -> None:
    """Call `fill` on each run of the rows, in threads."""
    in_threads(fill, slices(rows, ROWS_AT_ONCE))


def less_effects(factor: Factor) -> Array:
    """Each column of [X, û] less its predicted effects, (..., p + 1, N), times any diagonal R⁻¹."""
    structure, y, p = factor.structure, factor.problem.y, factor.structure.rank
    effects, weights = factor.effects, factor.weights
    of_members = {
        t: gatherer(term.to_members(effects[t]))
        for t, term in structure.terms.items()
        if term.general is None
    }
    out = np.empty((*y.shape[:-1], p + 1, structure.rows), dtype=factor.ratios.dtype)

    def fill(rows: slice) -> None:
        chunk = out[..., rows]
        chunk[..., :p, :] = structure.x[:, rows]
        chunk[..., p, :] = y[..., rows] - factor.beta @ structure.x[:, rows]
        for t, term in structure.terms.items():
            if term.general is not None:
                chunk -= (term.general[rows] @ effects[t][:, 0].T).T
                continue
            own = of_members[t](term.codes[rows])
            for a, values in enumerate(term.values):
                chunk -= scaled(own[..., a, :], values[rows])
        if weights is not None:
            chunk *= weights[..., None, rows]

    by_chunks(fill, structure.rows)
    return out


class GroupedRows:
    """Products of C with the rows of Z, which the member links hold unless a Z is general."""

    def __init__(self, inverse: Inverse) -> None:
        self.inverse, self.structure = inverse, inverse.factor.structure
        self.lead, self.dtype = inverse.entries.shape[:-1], inverse.entries.dtype

    def _times_inverse(
        self, number: int, at_pairs: Callable[[Array], Array], u: int, rows: slice
    ) -> Array:
        """For each of these rows, C on its pair of a link times its values in term u, (..., k, n).

        `at_pairs` gives C (..., k, k_u, n) at pairs of the link with this `number`.
        """
        pairs, values = self.structure.member_links[number].of_row, self.structure.terms[u].values
        assert pairs is not None
        own = at_pairs(pairs[rows])
        first, *others = (scaled(own[..., b, :], v[rows]) for b, v in enumerate(values))
        return sum(others, first)

    @lazy
    def explained(self) -> Array:
        """z_i'Cz_i for each row z_i of Z, (..., N)."""
        structure, out = self.structure, np.zeros((*self.lead, self.structure.rows), self.dtype)
        on_links = [
            gatherer(stack * (2 - link.own))
            for link, stack in zip(
                structure.member_links, self.inverse.on_member_links(), strict=True
            )
        ]

        def fill(rows: slice) -> None:
            for number, link in enumerate(structure.member_links):
                reach = self._times_inverse(number, on_links[number], link.u, rows)
                for a, values in enumerate(structure.terms[link.t].values):
                    out[..., rows] += scaled(reach[..., a, :], values[rows])

        by_chunks(fill, structure.rows)
        return out

    def with_own_level(self, t: int) -> Array:
        """Γ⁻¹Cz_i for each row z_i of Z, at the row's own level of term t, (..., k, N)."""
        structure, on_links = self.structure, {}
        for number, link in enumerate(structure.links):
            if link.t == t:
                on_links[number, link.u] = gatherer(self.inverse.on_link(number, over=t))
            elif link.u == t:
                on_links[number, link.t] = gatherer(flip(self.inverse.on_link(number, over=t)))
        out = np.zeros((*self.lead, structure.terms[t].width, structure.rows), self.dtype)

        def fill(rows: slice) -> None:
            for (number, u), each in on_links.items():
                out[..., rows] += self._times_inverse(number, each, u, rows)

        by_chunks(fill, structure.rows)
        return out
