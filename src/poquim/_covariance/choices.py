"""The estimator behind each name that `cov` takes."""

from poquim._common.arguments import choice
from poquim._covariance.cluster.estimator import Cluster
from poquim._covariance.cluster.family import FamilyCluster
from poquim._covariance.gaussian import FamilyModel, Gaussian
from poquim._covariance.kurtosis.estimator import Kurtosis
from poquim._covariance.paper.estimator import Paper
from poquim._covariance.protocol import Estimator
from poquim._solver import Structure

ESTIMATORS: dict[str, type[Estimator]] = {
    each.name: each for each in (Cluster, Kurtosis, Paper, Gaussian)
}
FOR_FAMILIES: dict[str, type[Estimator]] = {
    each.name: each for each in (FamilyCluster, FamilyModel)
}
OTHER_NAMES = {"model": Gaussian.name}


def check_cov(cov: object) -> str:
    """The estimator's own name, from any name that a user may give it."""
    name = choice("cov", cov, (*ESTIMATORS, *OTHER_NAMES))
    return OTHER_NAMES.get(name, name)


def estimator_for(cov: str, structure: Structure) -> type[Estimator]:
    """The estimator that serves under this name on a design, or PoquimError if none does."""
    if cov not in FOR_FAMILIES:
        structure.residual.check_additive(f'cov="{cov}"', 'Use "robust" or "model".')
        structure.residual.check_cumulants(f'cov="{cov}"', 'Use "robust" or "gaussian".')
    kinds = ESTIMATORS if structure.residual.is_additive else FOR_FAMILIES
    return kinds[cov].for_design(structure)
