"""The rater study: intervals for the ICC when a few raters each score every subject."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

import poquim
from poquim._common.arrays import Array
from poquim._studies.engine import Setting, limits
from poquim._studies.simulated import Plan, Simulated

REPLICATES = 1000
# Of the subjects, the raters and the residual.
VARIANCES = (4.0, 0.25, 1.0)
ICC = VARIANCES[0] / sum(VARIANCES)
# A lower limit below this share of the truth says nothing.
USELESS = 0.1
METHODS = ("classical F", "gaussian", "kurtosis", "robust")


def settings() -> list[Setting]:
    return [
        Setting(
            f"{raters} raters; {subjects}; {law}",
            Simulated(Plan("crossed", subjects, raters), VARIANCES, (law,) * 3),
            REPLICATES,
            {"design": f"{raters} raters", "levels": subjects, "laws": law},
        )
        for subjects, raters in ((30, 3), (60, 6), (300, 4))
        for law in ("normal", "exponential", "log-normal")
    ]


def measure(fit: poquim.Fit, setting: Setting) -> Array:
    """The ICC's lower and upper limits by each of the METHODS, (methods, 2)."""
    scores = (fit.fitted + fit.residuals).to_numpy().reshape(setting.labels["levels"], -1)
    return np.vstack([classical_limits(scores), *(limits(fit, ["icc(a)"], c) for c in METHODS[1:])])


def classical_limits(scores: Array) -> Array:
    """The 95% F interval for one rating's absolute agreement, from scores (subjects, raters).

    It is that of ICC(A,1) in McGraw and Wong (1996), which is ICC(2,1) in Shrout and Fleiss (1979).
    """
    (n, k), by_subject, by_rater = scores.shape, scores.mean(axis=1), scores.mean(axis=0)
    subjects, raters = k * by_subject.var(ddof=1), n * by_rater.var(ddof=1)
    left = scores - by_subject[:, None] - by_rater + scores.mean()
    error = (left**2).sum() / ((n - 1) * (k - 1))
    icc = (subjects - error) / (subjects + (k - 1) * error + k * (raters - error) / n)
    # Satterthwaite's degrees of freedom, for the mixture of the raters' and the error's squares.
    weight = k * icc / (n * (1 - icc))
    parts = np.array([weight * raters, (1 + (n - 1) * weight) * error])
    degrees = parts.sum() ** 2 / (parts**2 / [k - 1, (n - 1) * (k - 1)]).sum()
    shrunk = subjects / special.fdtri(n - 1, degrees, [0.975, 0.025])
    return np.asarray(n * (shrunk - error) / (k * raters + (k * n - k - n) * error + n * shrunk))


def tabulate(chosen: Sequence[Setting], results: Sequence[Array]) -> pd.DataFrame:
    """For each setting and method: coverage, median width, and the share of useless limits."""
    rows = []
    for setting, found in zip(chosen, results, strict=True):
        for method, (lower, upper) in zip(METHODS, found.transpose(1, 2, 0), strict=True):
            covered = np.mean((lower <= ICC) & (upper >= ICC))
            row = {**setting.labels, "method": method, "covered": covered}
            row["covered_se"] = np.sqrt(covered * (1 - covered) / len(found))
            row |= {"width": np.median(upper - lower), "useless": np.mean(lower < USELESS * ICC)}
            rows.append(row)
    return pd.DataFrame(rows)
