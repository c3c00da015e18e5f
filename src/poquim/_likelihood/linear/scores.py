"""Each unit's score in the linear model, as in "Scores" on the method page."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import pseudo_inverse
from poquim._common.memo import remembered
from poquim._common.stacks import flip, on_rows
from poquim._common.symmetric import pack_levels
from poquim._solver import Solution

# A row with P_ii below this share of the largest is fitted exactly, and has no score.
FITTED_EXACTLY = 1e-12


class LinearScores:
    """The members of `UnitScores`, from the solver's solution."""

    copies: Array | None = None

    def __init__(self, solution: Solution) -> None:
        self.solution = solution

    def for_coefficients(self, t: int) -> Array:
        return self.solution.scores(t)

    @remembered
    def own(self, t: int) -> tuple[Array, Array]:
        """e_l = (r_l r_l' − H_l)/2, (..., m, L), and each unit's share (..., L) of the leverage."""
        if self._is_correlated(t):
            scores, information = self._by_subject()
            return scores[self.solution.layout.slices[t]], information[t] / information[t].sum()
        scores, precision = self.solution.scores(t), self.solution.precision(t)
        # The rows are a term too, so one effect is worked on in place.
        single = scores.shape[-2] == 1
        left = scores[..., None, :]
        excess = np.square(left, out=left) if single else left * flip(left)
        excess -= precision
        excess /= 2
        return pack_levels(excess), leverage_shares(precision)

    @remembered
    def by_deletion(self, t: int) -> Array:
        """What deleting each row would take from its level's score, (..., m, N).

        With c = Z_l'P at the row and k = c·p_i/P_ii, it is the symmetric part of
        k(r_l − k/2)' − cc'/2P_ii, which is (a·r_l − b·c)c' for the row's two weights.
        """
        if self._is_correlated(t):
            return self._subject_deletions()[self.solution.layout.slices[t]]
        own, (a, b) = self.solution.with_own_level(t), self._deletion_weights()
        left = self.for_coefficients(t).take(self.solution.structure.terms[t].codes, axis=-1)
        left *= a
        left -= b * own
        return pack_levels(left[..., None, :] * own[..., None, :, :])

    def _is_correlated(self, t: int) -> bool:
        """Whether term t belongs to correlated residuals, whose subjects stand for levels."""
        return t < self.solution.layout.residuals and self.solution.structure.subjects is not None

    @remembered
    def _by_subject(self) -> tuple[Array, Array]:
        """The solution's `subject_scores`, found once for all the residual's terms."""
        return self.solution.subject_scores()

    @remembered
    def _subject_deletions(self) -> Array:
        """`by_deletion` for all the parameters of correlated residuals, (J_R, N)."""
        with_scores, with_itself = self.solution.subject_deletions()
        a, b = self._deletion_weights()
        return np.asarray(a * with_scores - b * with_itself)

    @remembered
    def _deletion_weights(self) -> tuple[Array, Array]:
        """Each row's a = p_i/P_ii and b = (a² + 1/P_ii)/2, (..., 1, N), where p = V⁻¹û."""
        precision = self.solution.row_precision
        informed = precision > FITTED_EXACTLY * precision.max(axis=-1, keepdims=True)
        inverse = np.divide(1.0, precision, out=np.zeros_like(precision), where=informed)
        ratio = self.solution.row_scores * inverse
        return ratio[..., None, :], ((ratio * ratio + inverse) / 2)[..., None, :]


def leverage_shares(precision: Array) -> Array:
    """Each unit's share (..., L) of its term's leverage, from its H_l, which may be overwritten."""
    if precision.shape[-2] == 1:
        shares = np.square(precision, out=precision)[..., 0, 0, :]
    else:
        relative = on_rows(pseudo_inverse(precision.sum(axis=-1)), precision)
        shares = (relative * flip(relative)).sum(axis=(-3, -2))
    shares /= shares.sum(axis=-1, keepdims=True)
    return np.asarray(shares)
