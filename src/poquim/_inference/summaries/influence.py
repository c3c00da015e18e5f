"""Each top-level group's influence on each estimate."""

import numpy as np
import pandas as pd

from poquim._common.arrays import ALL, Array
from poquim._common.errors import PoquimError
from poquim._inference.analysis import Analysis
from poquim._inference.summaries.tidy import row_labels


def influences(analysis: Analysis, cov: str) -> dict[int, Array]:
    """For each top factor, its levels' δ_g (parameters, L) in the user's units. See "Scores"."""
    estimator = analysis.covariance(cov)
    if not estimator.has_clusters:
        raise PoquimError(
            "Influence needs independent groups, and this model has none: it has related effects "
            "or a general Z."
        )
    return {
        t: np.vstack([analysis.to_coefficients @ beta, analysis.to_components @ sigma])
        for t, (beta, sigma) in estimator.influences().items()
    }


def influence_tables(analysis: Analysis) -> dict[str, pd.DataFrame]:
    """For each top factor by name, a table of each level's robust influence on each parameter."""
    design, out = analysis.design, {}
    for t, values in sorted(influences(analysis, "robust").items()):
        index, order = design.grouping(t).index() if t in design.factors else (design.index, ALL)
        table = pd.DataFrame(
            values.T[order] * analysis.shown_slopes, index.copy(), row_labels(design)["term"]
        )
        out[analysis.point.structure.factors[t].group] = table
    return out
