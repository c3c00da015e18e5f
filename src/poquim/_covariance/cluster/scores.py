"""Each cluster's score for σ."""

from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import pseudo_inverse
from poquim._common.memo import remembered
from poquim._common.stacks import flip, on_rows
from poquim._common.symmetric import pack_levels
from poquim._covariance.cluster.clusterings import Clustering
from poquim._solver import Solution

# A leverage within this of 1 is 1: the cluster holds all that the data say of the term.
WHOLE = 1e-7
# A score is corrected for no more leverage than this, or one huge cluster would swamp the others.
MOST_LEVERAGE = 0.5
# A row with P_ii below this share of the largest is fitted exactly, and has no score.
FITTED_EXACTLY = 1e-12


@dataclass(frozen=True, slots=True)
class ClusterScores:
    """s_g (..., J, clusters), and the leverages m_tg (..., clusters) of the nested terms."""

    scores: Array
    leverages: dict[int, Array]


class UnitScores:
    """The scores of a point's units, from which those of every clustering are summed."""

    def __init__(self, point: Solution) -> None:
        self.point = point

    def summed(self, clustering: Clustering) -> ClusterScores:
        point, leverages = self.point, {}
        out = np.zeros((*point.sigma.shape, clustering.size))
        for t in point.layout.estimated_terms:
            part = point.layout.slices[t]
            if t not in clustering.of_unit:
                out[..., part, :] = clustering.collect(clustering.of_row, self._by_deletion(t))
                continue
            scores, shares = (clustering.collect(clustering.of_unit[t], v) for v in self._own(t))
            kept = 1 - np.minimum(shares, MOST_LEVERAGE)
            np.divide(scores, kept[..., None, :], out=out[..., part, :])
            leverages[t] = shares
        return ClusterScores(out, leverages)

    @remembered
    def _own(self, t: int) -> tuple[Array, Array]:
        """e_l = (r_l r_l' − H_l)/2, (..., m, L), and each unit's share (..., L) of the leverage."""
        scores, precision = self.point.scores(t), self.point.precision(t)
        # The rows are a term too, so one effect is worked on in place.
        single = scores.shape[-2] == 1
        left = scores[..., None, :]
        excess = np.square(left, out=left) if single else left * flip(left)
        excess -= precision
        excess /= 2
        if single:
            shares = np.square(precision, out=precision)[..., 0, 0, :]
        else:
            relative = on_rows(pseudo_inverse(precision.sum(axis=-1)), precision)
            shares = (relative * flip(relative)).sum(axis=(-3, -2))
        shares /= shares.sum(axis=-1, keepdims=True)
        return pack_levels(excess), shares

    @remembered
    def _by_deletion(self, t: int) -> Array:
        """What deleting each row would take from its level's score, (..., m, N).

        With c = Z_l'P at the row and k = c·p_i/P_ii, it is the symmetric part of
        k(r_l − k/2)' − cc'/2P_ii, which is (a·r_l − b·c)c' for the row's two weights.
        """
        own, (a, b) = self.point.with_own_level(t), self._deletion_weights()
        left = self.point.scores(t).take(self.point.structure.terms[t].codes, axis=-1)
        left *= a
        left -= b * own
        return pack_levels(left[..., None, :] * own[..., None, :, :])

    @remembered
    def _deletion_weights(self) -> tuple[Array, Array]:
        precision = self.point.row_precision
        informed = precision > FITTED_EXACTLY * precision.max(axis=-1, keepdims=True)
        inverse = np.divide(1.0, precision, out=np.zeros_like(precision), where=informed)
        ratio = self.point.row_scores * inverse
        return ratio[..., None, :], ((ratio * ratio + inverse) / 2)[..., None, :]
