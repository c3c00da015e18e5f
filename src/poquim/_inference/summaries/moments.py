"""The shape of each effect's law."""

import numpy as np
import pandas as pd

from poquim._common.symmetric import pack
from poquim._covariance.kurtosis.cumulants import cumulants_at
from poquim._inference.analysis import Analysis

# A variance below this share of the residual's is zero, and leaves no law to have a shape.
ZERO = 1e-14


def moments(analysis: Analysis, skewness: bool = True) -> pd.DataFrame:
    """The table of each effect's skewness and excess kurtosis. See "The kurtosis estimator".

    Both are NaN where a variance is zero, or where the effects are taken to be normal. The skewness
    costs as much again, and is NaN unless it is asked for.
    """
    analysis.design.residual.check_additive("moments", 'See plot("qq").')
    analysis.design.residual.check_cumulants("moments", 'See plot("qq").')
    cumulants, point, design = cumulants_at(analysis.point), analysis.point, analysis.design
    variances = [c for c in design.components if c.is_variance]
    out = np.full((len(variances), 2), np.nan)
    for row, component in zip(out, variances, strict=True):
        t, along = component.term, design.along(component)
        along = along / np.abs(along).max()
        square = pack(np.outer(along, along))
        variance = square @ point.sigma[point.layout.slices[t]]
        if t in cumulants.fourth and variance > ZERO * point.working.scale:
            row[1] = square @ cumulants.fourth[t] @ square / variance**2
            if skewness:
                row[0] = along @ cumulants.third[t] @ square / variance**1.5
    index = pd.Index([c.subject for c in variances], name="term")
    return pd.DataFrame(out, index=index, columns=["skewness", "kurtosis"])
