"""The quasi-information matrix in the paper's parameters."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from poquim._common.arrays import Array
from poquim._inference.analysis import Analysis


@dataclass(frozen=True, eq=False)
class Information:
    """The result of `Fit.information`: three matrices in the parameters of Jiang (2005).

    Those are the residual variance λ and then the other components' ratios γ to it, with the
    coefficients first under ML. With known variances there is no λ, and the components stand for γ.

    Attributes
    ----------
    gaussian : numpy.ndarray
        The variance of the score under normality.
    observed : numpy.ndarray
        The part of the score's variance that is observed in the data.
    estimated : numpy.ndarray
        The rest of the score's variance, which comes from the estimates.

    Examples
    --------
    >>> import poquim
    >>> data = poquim.datasets.load("sleepstudy")
    >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
    >>> fit.information().gaussian.shape
    (2, 2)
    """

    gaussian: Array
    observed: Array
    estimated: Array


def information(analysis: Analysis, cov: str) -> Information:
    """The information matrices of the estimator of this name, in the paper's parameters.

    Those are λ and the ratios γ, with β first if the likelihood has it as a parameter.
    """
    analysis.design.residual.check_additive("information()", "See vcov(fixed=True).")
    analysis.design.residual.check_independent("information()", "See vcov(fixed=True).")
    estimator, point, design = analysis.covariance(cov), analysis.point, analysis.design
    components, free = analysis.parameters[analysis.rank :], design.layout.estimated
    # A held scale leaves no λ, and the components then stand for the ratios.
    by_theta = np.eye(len(components))
    if design.layout.has_scale:
        by_theta *= components[0]
        by_theta[:, 0] = components / components[0]
    jacobian = np.zeros((point.layout.size, len(components)))
    jacobian[free] = np.linalg.solve(analysis.to_components[:, free], by_theta)
    parts = estimator.parts
    matrices = [point.information, parts.observed, parts.estimated]
    if analysis.method.has_coefficients:
        fixed, seen = point.beta_information, parts.observed_coefficients
        cross = fixed @ estimator.cross @ point.information
        whole = fixed if seen is None else fixed @ estimator.coefficients @ fixed
        observed = 0 * fixed if seen is None else fixed @ seen @ fixed
        matrices = [
            linalg.block_diag(fixed, point.information),
            np.block([[observed, cross], [cross.T, parts.observed]]),
            linalg.block_diag(whole - observed, parts.estimated),
        ]
        jacobian = linalg.block_diag(design.fixed.root / analysis.units.unit, jacobian)
    return Information(*(jacobian.T @ matrix @ jacobian for matrix in matrices))
