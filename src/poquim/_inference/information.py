"""The quasi-information matrix in the paper's parameters."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from poquim._arrays import Array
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
    estimator, point = analysis.covariance(cov), analysis.point
    components = analysis.parameters[analysis.rank :]
    by_theta = components[0] * np.eye(len(components))
    by_theta[:, 0] = components / components[0]
    jacobian = np.linalg.solve(analysis.to_components, by_theta)
    matrices = [estimator.information, estimator.parts.observed, estimator.parts.estimated]
    if not point.problem.reml:
        fixed, cross = point.factor.x_gram / point.scale, estimator.cross
        matrices = [
            linalg.block_diag(fixed, matrices[0]),
            np.block([[0 * fixed, cross], [cross.T, matrices[1]]]),
            linalg.block_diag(fixed, matrices[2]),
        ]
        jacobian = linalg.block_diag(analysis.design.fixed.root / analysis.response.unit, jacobian)
    return Information(*(jacobian.T @ matrix @ jacobian for matrix in matrices))
