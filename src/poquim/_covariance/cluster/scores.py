"""Each cluster's score for σ."""

from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array
from poquim._covariance.cluster.clusterings import Clustering
from poquim._likelihood import Evaluation, UnitScores

# A leverage within this of 1 is 1: the cluster holds all that the data say of the term.
WHOLE = 1e-7
# A score is corrected for no more leverage than this, or one huge cluster would swamp the others.
MOST_LEVERAGE = 0.5


@dataclass(frozen=True, slots=True)
class ClusterScores:
    """s_g (..., J, clusters), and the leverages m_tg (..., clusters) of the nested terms."""

    scores: Array
    leverages: dict[int, Array]


def cluster_scores(point: Evaluation, units: UnitScores, clustering: Clustering) -> ClusterScores:
    """The scores s_g of one clustering, summed from those of the units."""
    out, leverages = np.zeros((*point.sigma.shape, clustering.size)), {}
    for t in point.layout.estimated_terms:
        part = point.layout.slices[t]
        if t not in clustering.of_unit:
            out[..., part, :] = clustering.collect(clustering.of_row, units.by_deletion(t))
            continue
        scores, shares = (clustering.collect(clustering.of_unit[t], v) for v in units.own(t))
        kept = 1 - np.minimum(shares, MOST_LEVERAGE)
        np.divide(scores, kept[..., None, :], out=out[..., part, :])
        leverages[t] = shares
    return ClusterScores(out, leverages)
