"""Randomised quantile residuals, and new responses. See "Diagnostics"."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._design.checks.identifiability import SEED
from poquim._likelihood.families.tails import LARGEST
from poquim._likelihood.generalised.rows import Rows

# A chance nearer than this to 0 or 1 has lost its digits.
LEAST_TAIL = 1e-15
# SciPy's laws draw no count from a larger mean than this.
MOST_COUNT = 1e15


def quantile_residuals(
    rows: Rows, means: Array, variances: Array, dispersion: float
) -> tuple[Array, Array]:
    """Each row's η (N,), drawn from its law given the data, and its response's quantile there.

    That law has these `means` and `variances` (N,). At its mode, the residuals would be too small.
    """
    if rows.repeats.max() > 1:
        raise PoquimError(
            "A row with a weight above 1 stands for several, so one residual would misplace it. "
            "To see residuals, repeat the rows in the data, or give successes out of trials."
        )
    rng, trials = np.random.default_rng(SEED), _trials(rows)
    eta = means + np.sqrt(np.maximum(variances, 0.0)) * rng.standard_normal(len(means))
    law, y = _law(rows, eta, dispersion), rows.observed.y * trials
    chances = law.cdf(np.rint(y) if rows.family.is_discrete else y)
    if rows.family.is_discrete:
        chances -= rng.uniform(size=len(y)) * law.pmf(np.rint(y))
    quantiles = special.ndtri(chances.clip(LEAST_TAIL, 1 - LEAST_TAIL))
    return np.where(rows.repeats > 0, eta, np.nan), np.where(rows.repeats > 0, quantiles, np.nan)


def redrawn(rows: Rows, eta: Array, dispersion: float, rng: np.random.Generator) -> Rows:
    """The rows with a new response, drawn at η (N,) and φ."""
    y = _law(rows, eta, dispersion).rvs(random_state=rng) / _trials(rows)
    if not rows.family.is_discrete:
        # A draw can round to the end of its range, where the density is not finite.
        y = np.where(y == 1, 1 - LEAST_TAIL, np.maximum(y, 1e-300))
    return replace(rows, observed=replace(rows.observed, y=y))


def _trials(rows: Rows) -> Array | float:
    """Each row's trials (N,), or 1."""
    return 1.0 if rows.observed.trials is None else rows.observed.trials


def _law(rows: Rows, eta: Array, dispersion: float) -> Any:
    """SciPy's distribution of each row's response times its trials, at η (N,) and φ."""
    family = rows.family
    means = family.link.curve.inverse(eta.clip(-LARGEST, LARGEST))
    means = np.minimum(means, MOST_COUNT) if family.is_discrete else means
    return family.law(means, _trials(rows), dispersion)
