"""Coverage in a two-arm trial with dropouts, under us and cs.

Usage: python benchmarks/studies/trials.py [SAMPLES]

There are four visits. Under us the standard deviation grows from 1 to 2, and the correlation falls
with the lag. Errors are made of independent innovations, one a visit. A fifth of the subjects drop
out, with odds that rise with their last value, so their visits are missing at random. Prints CSV.
"""

import itertools
import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

import poquim
from poquim._studies.engine import Setting, limits, simulate
from poquim._studies.simulated import LAWS

VISITS = np.arange(4)
LAGS, SIZES = np.abs(VISITS[:, None] - VISITS), 1 + VISITS / 3
COVARIANCES = {
    "us": (0.3 + 0.7 * 0.6**LAGS) * np.outer(SIZES, SIZES),
    "cs": np.where(LAGS, 0.5, 1.0),
}
CORRELATIONS = {"us": "us(visit | id)", "cs": "cs(id)"}
# The treatment's difference at each visit.
EFFECTS = 0.2 * (VISITS + 1)
# The log odds of leaving before a visit, for a mean value at the one before. It loses a fifth.
LEAVING = -2.9
COVS = ("gaussian", "robust")


@dataclass(frozen=True)
class Trial:
    structure: str
    subjects: int
    law: str

    @property
    def truths(self):
        """Each quantity's kind and true value."""
        out = {"coef(factor(visit)[3]:treated)": ("difference", EFFECTS[-1])}
        if self.structure == "cs":
            return out | {"var(residual)": ("variance", 1.0), "cor(residual)": ("correlation", 0.5)}
        correlations = COVARIANCES["us"] / np.outer(SIZES, SIZES)
        out |= {f"var(residual, visit={a})": ("variance", SIZES[a] ** 2) for a in VISITS}
        return out | {
            f"cor(residual, visit={a}, visit={b})": ("correlation", correlations[a, b])
            for a, b in itertools.combinations(VISITS, 2)
        }

    def draw(self, rng):
        covariance, shape = COVARIANCES[self.structure], (self.subjects, len(VISITS))
        innovations = LAWS[self.law](rng, np.prod(shape)).reshape(shape)
        errors = innovations @ np.linalg.cholesky(covariance).T
        leaves = rng.random(shape) < special.expit(LEAVING + errors / covariance.diagonal() ** 0.5)
        subject, visit = np.nonzero(leaves.cumsum(axis=1) - leaves == 0)
        y = errors[subject, visit] + subject % 2 * EFFECTS[visit]
        data = {"y": y, "id": subject, "visit": visit, "treated": subject % 2}
        formula = "y ~ 0 + factor(visit) + factor(visit):treated"
        return poquim.fit(formula, data, correlation=CORRELATIONS[self.structure])


def covered(fit, setting):
    """Whether each interval covers under each covariance, and in a last row, convergence."""
    trial = setting.source
    values = np.array([value for _, value in trial.truths.values()])
    lower, upper = np.array([limits(fit, list(trial.truths), cov) for cov in COVS]).T
    events = (lower <= values[:, None]) & (values[:, None] <= upper)
    return np.vstack([events, [fit.converged] * len(COVS)])


if __name__ == "__main__":
    samples = int(sys.argv[1]) if sys.argv[1:] else 600
    settings = itertools.product(COVARIANCES, (50, 200), ("normal", "exponential"))
    trials = list(itertools.starmap(Trial, settings))
    found = simulate([Setting(repr(each), each, samples) for each in trials], covered, 2005, -1)
    rows = [
        vars(trial)
        | {"kind": kind, "quantity": name, **dict(zip(COVS, rate, strict=True))}
        | {"converged": rates[-1, 0]}
        for trial, rates in zip(trials, (each.mean(axis=0) for each in found), strict=True)
        for (name, (kind, _)), rate in zip(trial.truths.items(), rates, strict=False)
    ]
    print(pd.DataFrame(rows).to_csv(index=False, float_format="%.4g"), end="")
