"""The correlation of whitened residuals against their lag. See "Whitened residuals"."""

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._design.checks.identifiability import SEED
from poquim._design.dependence.protocol import Dependence
from poquim._inference.analysis import Analysis
from poquim._inference.distributions import critical_value
from poquim._prediction.diagnostics import as_standard_normal

MOST_LAG = 15
# A lag with fewer pairs than this is not shown.
LEAST_PAIRS = 5
# Responses are simulated until they hold this many rows in all, within the two limits.
SIMULATED_ROWS, FEWEST, MOST = 200_000, 2, 100


def lag_table(analysis: Analysis, level: float) -> pd.DataFrame:
    """By lag: the `correlation`, and the `lower` and `upper` limits that the model gives it.

    Fitted effects make residuals a little negatively correlated, so the limits are centred on the
    mean of some simulated responses.
    """
    point = analysis.point
    if (
        dependence := analysis.design.residual.dependence
    ) is None or analysis.design.residual.traits:
        raise PoquimError("A plot by lag needs correlated residuals. Fit with correlation.")
    earlier, later, lags = _pairs(dependence)

    def correlations(values: Array) -> Array:
        a, b = np.nan_to_num(values[earlier]), np.nan_to_num(values[later])
        products, first, second = (np.bincount(lags, each) for each in (a * b, a * a, b * b))
        return np.asarray(products / np.sqrt(first * second + 1e-300))

    if not (shown := np.flatnonzero((counts := np.bincount(lags)) >= LEAST_PAIRS)).size:
        raise PoquimError("Too few pairs of rows are at any one lag, to show their correlation.")
    rng = np.random.default_rng(SEED)
    draws = range(np.clip(SIMULATED_ROWS // point.structure.rows, FEWEST, MOST))
    centre = np.mean([correlations(as_standard_normal(point.simulated(rng))) for _ in draws], 0)
    half = critical_value(level, np.inf) * np.sqrt((1 + 1 / len(draws)) / np.maximum(counts, 1))
    columns = {"correlation": correlations(as_standard_normal(point.working))}
    table = pd.DataFrame(columns | {"lower": centre - half, "upper": centre + half})
    return table.iloc[shown].rename_axis(dependence.lag_name)


def _pairs(dependence: Dependence) -> tuple[Array, Array, Array]:
    """The earlier and the later row of each pair in one subject, and their rounded lag."""
    found = [dependence.subjects.pairs(steps) for steps in range(1, MOST_LAG + 1)]
    earlier, later = map(np.concatenate, zip(*found, strict=True))
    lags = np.maximum(np.rint(dependence.steps[later] - dependence.steps[earlier]), 1)
    near = lags <= MOST_LAG
    return earlier[near], later[near], lags[near].astype(np.intp)
