"""The quasi-information matrix in the paper's parameters."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from poquim._common.arrays import Array
from poquim._inference.analysis import Analysis


@dataclass(frozen=True, eq=False)
class Information:
    """Matrices over λ and the ratios γ, in formula order, with β first under ML.

    `observed + estimated` estimates the variance of the score, which is `gaussian` under normality.
    """

    gaussian: Array
    observed: Array
    estimated: Array


def information(analysis: Analysis, cov: str) -> Information:
    """The information matrices of the estimator of this name, in the paper's parameters.

    Those are λ and the ratios γ, with β first if the likelihood has it as a parameter.
    """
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
