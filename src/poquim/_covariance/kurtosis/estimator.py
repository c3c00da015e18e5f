"""Each term's cumulants from its decorrelated residuals r_l, put into I₁.

A term's fourth cumulant K is an (m, m) matrix on the coordinates of symmetric matrices, and its
third cumulant T is (k, m). M acts on their fully symmetric coordinates.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from poquim._common.arrays import CHUNK, Array, slices
from poquim._common.linear import outer, pseudo_inverse
from poquim._common.memo import lazy
from poquim._common.symmetric import congruence, symmetric_tensors
from poquim._covariance.kurtosis.mixing import mixing_matrix
from poquim._covariance.kurtosis.term_sums import TermSums
from poquim._covariance.protocol import Calibration, Inflation, Parts, sandwich
from poquim._likelihood import Evaluation

LEAST_DEGREES = 4.0


class Kurtosis:
    """Under a hypothesis of zero variance, `confined` projects a term onto the effects it keeps.

    Errors of known variance and a kinship matrix's effects are taken to be normal, so they are left
    out of the cumulants.
    """

    def __init__(self, point: Evaluation, confined: Mapping[int, Array] | None = None) -> None:
        self.point, self.confined = point, confined or {}

    @lazy
    def _terms(self) -> dict[int, TermSums]:
        point = self.point
        kinships = {t for t, term in point.structure.terms.items() if term.kinship}
        return {
            t: TermSums(point.working, t) for t in point.layout.estimated_terms if t not in kinships
        }

    @lazy
    def _unmixing(self) -> Array:
        return pseudo_inverse(mixing_matrix(self.point.working, list(self._terms), 4))

    def _solve(self, unmixing: Array, sums: Iterable[Array]) -> dict[int, Array]:
        """M⁻¹ times the terms' sums, end to end, split by term again."""
        if not (sums := list(sums)):
            return {}
        ends = np.cumsum([each.shape[-1] for each in sums])[:-1]
        solved = np.concatenate(sums, axis=-1) @ unmixing.T
        return dict(zip(self._terms, np.split(solved, ends, axis=-1), strict=True))

    def _bounded(self, excesses: Iterable[Array]) -> dict[int, Array]:
        solved = self._solve(self._unmixing, excesses)
        out = {t: term.bounded(solved[t]) for t, term in self._terms.items()}
        for t in out.keys() & self.confined.keys():
            out[t] = congruence(self.confined[t]) @ out[t] @ congruence(self.confined[t]).T
        return out

    def _excess_information(self, cumulants: dict[int, Array]) -> Array:
        free = ~self.point.layout.is_held
        out = np.zeros(len(free) ** 2)
        for t, term in self._terms.items():
            out += term.products @ cumulants[t].ravel()
        excess: Array = out.reshape(len(free), -1) * np.outer(free, free)
        return excess

    @lazy
    def fourth_cumulants(self) -> dict[int, Array]:
        terms = self._terms.values()
        first = self._bounded(term.excess for term in terms)
        pilot = sandwich(self.point, self.point.information + self._excess_information(first))
        # Estimated variances shrink the fourth powers, by about this much.
        return self._bounded(term.excess + 12 * term.weighted(pilot) for term in terms)

    @lazy
    def third_cumulants(self) -> dict[int, Array]:
        terms = self._terms
        bases = {t: symmetric_tensors(term.k, 3) for t, term in terms.items()}
        cubes = (bases[t] @ (term.scores @ term.squares.T).ravel() for t, term in terms.items())
        solved = self._solve(
            pseudo_inverse(mixing_matrix(self.point.working, list(terms), 3)), cubes
        )
        return {t: (solved[t] @ bases[t]).reshape(term.k, -1) for t, term in terms.items()}

    @lazy
    def parts(self) -> Parts:
        return Parts(self._excess_information(self.fourth_cumulants), self.point.information)

    @lazy
    def components(self) -> Array:
        return sandwich(self.point, self.parts.observed + self.parts.estimated)

    @property
    def coefficients(self) -> Array:
        return self.point.beta_covariance

    @lazy
    def cross(self) -> Array:
        point, meat = self.point, self.parts.observed + self.parts.estimated
        scores = np.zeros((point.structure.rank, point.layout.size))
        for t, term in self._terms.items():
            fixed = point.working.x_scores(t)
            for part in slices(fixed.shape[-1], CHUNK):
                weighted = self.third_cumulants[t] @ term.slopes[:, :, part]
                scores += np.tensordot(fixed[..., part], weighted, ((1, 2), (1, 2)))
        # The joint matrix is positive semi-definite while no canonical correlation passes 1.
        inverse = pseudo_inverse(meat)
        squared = np.linalg.eigvals(inverse @ scores.T @ self.coefficients @ scores).real.max()
        inside = scores @ inverse @ meat / np.sqrt(max(squared, 1.0))
        out: Array = self.coefficients @ inside @ point.inverse_information
        return out

    def calibration(self, directions: Array) -> Calibration:
        """ν is the smaller of a normal-theory and an empirical estimate. There is no skew."""
        weights, terms = directions @ self.point.inverse_information, self._terms
        if not terms:
            return Calibration.normal(directions)
        sums = {t: term.weighted(outer(weights, weights)) for t, term in terms.items()}
        omegas = self._solve(self._unmixing, sums.values())
        normal = 24 * sum(np.vecdot(sums[t], omegas[t]) for t in terms)
        spread = sum(np.vecdot(omegas[t] @ terms[t].hermite_spread, omegas[t]) for t in terms)
        with np.errstate(divide="ignore", invalid="ignore"):
            gaussian = 2 * np.vecdot(directions, weights) ** 2 / normal
            own = 2 * np.vecdot(directions @ self.components, directions) ** 2 / np.abs(spread)
        degrees = np.fmax(LEAST_DEGREES, np.fmin(gaussian, own))
        return Calibration(degrees, np.zeros_like(degrees))

    def inflation(self, rows: Array, joint: bool) -> Inflation:
        return Inflation()
