"""cov="gaussian": the model's own covariance, in which I = G."""

import numpy as np

from poquim._common.arrays import Array
from poquim._covariance.protocol import Estimator, Parts
from poquim._design.design import Design


class Gaussian(Estimator):
    """Normal theory's covariance."""

    name, label, description = "gaussian", "normal-theory", "assume normality"
    takes_batches = trusts_likelihood = True

    @property
    def parts(self) -> Parts:
        return Parts(np.zeros_like(self.point.information), self.point.information)

    @property
    def components(self) -> Array:
        return self.point.inverse_information

    @property
    def cross(self) -> Array:
        return self.point.cross_covariance


class CorrelatedWithoutClusters(Gaussian):
    """What cov="robust" means where there are no clusters, and the residuals have no cumulants."""

    def cautions(self, design: Design) -> list[str]:
        return [
            "This design has correlated residuals and no independent clusters, as none with "
            "relatives has. So the standard errors, intervals and tests assume normality."
        ]


class FamilyModel(Gaussian):
    """The inverse of a family's observed information, with normal tests, as in glmmTMB."""

    label = model_label = "model"
    description = "take the family and the normal law of the effects to be true"
    takes_batches = has_degrees = False


class FamilyWithoutClusters(FamilyModel):
    """What cov="robust" means for a family, where a design has no independent clusters."""

    def cautions(self, design: Design) -> list[str]:
        return [
            "This design has no independent clusters, as none with relatives or a general Z has, "
            "so the standard errors, intervals and tests are the model's. They take the family and "
            "the normal law of the effects to be true."
        ]
