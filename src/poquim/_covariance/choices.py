"""The estimator behind each name that `cov` takes."""

from collections.abc import Callable

from poquim._common.arguments import choice
from poquim._covariance.cluster.clusterings import clusterings
from poquim._covariance.cluster.estimator import Cluster
from poquim._covariance.gaussian import Gaussian
from poquim._covariance.kurtosis.estimator import Kurtosis
from poquim._covariance.paper.estimator import Paper
from poquim._covariance.protocol import Estimator
from poquim._likelihood import Evaluation
from poquim._solver import Structure

ESTIMATORS: dict[str, Callable[[Evaluation], Estimator]] = {
    "robust": Cluster,
    "kurtosis": Kurtosis,
    "poquim": Paper,
    "gaussian": Gaussian,
}
# These also take a batch of responses.
FOR_BATCHES = ("robust", "gaussian")


def check_cov(cov: object) -> str:
    """The name of an estimator. "model" is another name for "gaussian"."""
    name = choice("cov", cov, (*ESTIMATORS, "model"))
    return "gaussian" if name == "model" else name


def in_effect(cov: str, structure: Structure) -> str:
    """Where a design has no clusters, "robust" means "kurtosis"."""
    return "kurtosis" if cov == "robust" and not clusterings(structure) else cov
