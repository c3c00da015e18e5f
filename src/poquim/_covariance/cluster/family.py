"""The robust covariance of a generalised model, where β̂ and σ̂ are correlated."""

from dataclasses import replace

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import inverse_root
from poquim._common.memo import lazy
from poquim._covariance.cluster.clusterings import clusterings
from poquim._covariance.cluster.estimator import Cluster
from poquim._covariance.cluster.scores import ClusterScores
from poquim._covariance.gaussian import FamilyWithoutClusters
from poquim._covariance.protocol import Estimator
from poquim._solver import Structure

# Uneven slopes alone take the degrees of freedom no lower than this, at which t has a variance.
LEAST_UNEVEN = 3.0


class FamilyCluster(Cluster):
    """The clusters' influences J⁻¹s_g, for the joint information J. See "The covariance".

    Each kind of parameter gets its *efficient* score, which includes the other kind's as far as
    that moves it. The steps of the linear model then apply to each as they stand.
    """

    model_label = "model"
    description = (
        "observe each cluster's score, after the partially observed quasi-information of Jiang "
        "(2005, Annals of Statistics), and so do not take the family's variance to be true"
    )
    takes_batches = False

    @classmethod
    def for_design(cls, structure: Structure) -> type[Estimator]:
        return cls if clusterings(structure) else FamilyWithoutClusters

    @lazy
    def _plain(self) -> list[tuple[Array, ClusterScores]]:
        """For each clustering, its corrected scores for β (p, clusters), and those for σ."""
        back = self.point.working.beta_information @ self._coefficient_scores.root
        pairs = zip(self._scores_for_beta(), self._scores_for_sigma(), strict=True)
        return [(back @ whitened, of_sigma) for whitened, of_sigma in pairs]

    @lazy
    def _root(self) -> Array:
        return inverse_root(self.point.beta_information)

    @lazy
    def _scores(self) -> list[ClusterScores]:
        through = self.point.information @ self.point.cross_covariance.T
        return [replace(own, scores=own.scores + through @ beta) for beta, own in self._plain]

    @lazy
    def _whitened(self) -> list[Array]:
        through = self.point.beta_information @ self.point.cross_covariance
        return [self._root.T @ (beta + through @ sigma.scores) for beta, sigma in self._plain]

    def _excess_degrees(self, rows: Array, joint: bool) -> Array:
        """The degrees of freedom of the sandwich's excess, if slopes that differ are its cause.

        A cluster's part of it then goes as h_g², and not as h_g. See "Uneven clusters".
        """
        squares, fourth = self._squared_leverages(rows, joint), 1e-300
        for clustering in (each for each in self.clusterings if each.top is not None):
            for share in self._coefficient_scores.largest_shares(clustering):
                leverages = np.vecdot(rows @ share, rows)
                fourth += (leverages.mean() if joint else leverages) ** 4
        uneven = np.maximum(squares**2 / fourth - 1, LEAST_UNEVEN)
        return np.asarray(np.maximum(np.minimum(1 / squares - 1, uneven), 1.0))
