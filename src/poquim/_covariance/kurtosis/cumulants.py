"""Each term's cumulants, from the powers of its r_l, as in "The kurtosis estimator".

A term's fourth cumulant K is an (m, m) matrix on the coordinates of symmetric matrices, and its
third cumulant T is (k, m). M acts on their fully symmetric coordinates.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import pseudo_inverse
from poquim._common.memo import lazy, remembered
from poquim._common.symmetric import congruence, symmetric_tensors
from poquim._covariance.kurtosis.mixing import mixing_matrix
from poquim._covariance.kurtosis.term_sums import TermSums
from poquim._covariance.protocol import sandwich
from poquim._likelihood import Evaluation
from poquim._solver import Solution


class Cumulants:
    """The third and fourth cumulants of each term's effects, at one solution.

    A held residual and a kinship matrix's effects are taken to be normal, and are left out. Under a
    hypothesis of zero variance, `confined` projects a term onto the effects that it keeps.
    `by_unit` is the solution whose units are the independent ones.
    """

    def __init__(self, solution: Solution, confined: Mapping[int, Array]) -> None:
        self.solution, self.confined = solution, confined
        self.by_unit = solution.with_independent_units()

    @lazy
    def terms(self) -> dict[int, TermSums]:
        """The sums over the units of each term that has cumulants."""
        solution = self.by_unit
        kinships = {t for t, term in solution.structure.terms.items() if term.kinship}
        estimated = solution.layout.estimated_terms
        return {t: TermSums(solution, t) for t in estimated if t not in kinships}

    @remembered
    def _inverse_mixing(self, order: int) -> Array:
        """M⁻¹ for the powers of this order, 3 or 4."""
        return pseudo_inverse(mixing_matrix(self.by_unit, list(self.terms), order))

    def unmixed(self, sums: Iterable[Array], order: int = 4) -> dict[int, Array]:
        """M⁻¹ times the terms' sums (..., coordinates), end to end, split by term again."""
        if not (sums := list(sums)):
            return {}
        ends = np.cumsum([each.shape[-1] for each in sums])[:-1]
        solved = np.concatenate(sums, axis=-1) @ self._inverse_mixing(order).T
        return dict(zip(self.terms, np.split(solved, ends, axis=-1), strict=True))

    def _bounded(self, excesses: Iterable[Array]) -> dict[int, Array]:
        """Each term's K from the excess fourth powers D_t, raised to what some law can have."""
        solved = self.unmixed(excesses)
        out = {t: term.bounded(solved[t]) for t, term in self.terms.items()}
        for t in out.keys() & self.confined.keys():
            out[t] = congruence(self.confined[t]) @ out[t] @ congruence(self.confined[t]).T
        return out

    def excess_information(self, fourth: dict[int, Array]) -> Array:
        """What these fourth cumulants add to G in (A), (J, J), with zeros for a held entry."""
        free = ~self.solution.layout.is_held
        out = np.zeros(len(free) ** 2)
        for t, term in self.terms.items():
            out += term.products @ fourth[t].ravel()
        excess: Array = out.reshape(len(free), -1) * np.outer(free, free)
        return excess

    @lazy
    def fourth(self) -> dict[int, Array]:
        """Each term's K (m, m), corrected for the estimated variances by way of a pilot."""
        solution, terms = self.solution, self.terms.values()
        first = self.excess_information(self._bounded(term.excess for term in terms))
        pilot = sandwich(solution.inverse_information, solution.information + first)
        # Estimated variances shrink the fourth powers, by about this much.
        return self._bounded(term.excess + 12 * term.weighted(pilot) for term in terms)

    @lazy
    def third(self) -> dict[int, Array]:
        """Each term's T (k, m)."""
        terms = self.terms
        bases = {t: symmetric_tensors(term.k, 3) for t, term in terms.items()}
        cubes = (bases[t] @ (term.scores @ term.squares.T).ravel() for t, term in terms.items())
        solved = self.unmixed(cubes, order=3)
        return {t: (solved[t] @ bases[t]).reshape(term.k, -1) for t, term in terms.items()}


@remembered
def cumulants_at(point: Evaluation) -> Cumulants:
    """The cumulants at a point, shared by all who ask for them."""
    return Cumulants(point.working, {})
