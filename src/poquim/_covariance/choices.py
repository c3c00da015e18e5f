"""The estimator behind each name that `cov` takes."""

from poquim._common.arguments import choice
from poquim._covariance.cluster.estimator import Cluster
from poquim._covariance.gaussian import Gaussian
from poquim._covariance.kurtosis.estimator import Kurtosis
from poquim._covariance.paper.estimator import Paper
from poquim._covariance.protocol import Estimator

ESTIMATORS: dict[str, type[Estimator]] = {
    each.name: each for each in (Cluster, Kurtosis, Paper, Gaussian)
}
OTHER_NAMES = {"model": Gaussian.name}


def check_cov(cov: object) -> str:
    """The estimator's own name, from any name that a user may give it."""
    name = choice("cov", cov, (*ESTIMATORS, *OTHER_NAMES))
    return OTHER_NAMES.get(name, name)
