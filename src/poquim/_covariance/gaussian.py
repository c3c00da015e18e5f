"""cov="gaussian": normal theory, in which I = G."""

import numpy as np

from poquim._common.arrays import Array
from poquim._covariance.protocol import Estimator, Parts


class Gaussian(Estimator):
    """The model's own covariance."""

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
        return np.zeros((self.point.structure.rank, self.point.layout.size))
