"""Coverage in meta-analysis, and the bias of the mean squared error of the studies' predictions.

Usage: python benchmarks/studies/meta_analysis.py [SAMPLES]

The effects have variance 1, and the sampling variances run from 0.2 to 2. The Q-profile and
Knapp-Hartung intervals cover if their tests, written out here, accept the truth. Prints CSV.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import poquim

LAWS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "exponential": lambda rng, n: rng.exponential(size=n) - 1,
    "log-normal": lambda rng, n: (rng.lognormal(-0.5, 1, n) - 1) / np.sqrt(np.e - 1),
}


def weighted(y, variances):
    """The weighted mean, its variance, and the weighted sum of squares about it."""
    mean = np.average(y, weights=1 / variances)
    return mean, 1 / np.sum(1 / variances), np.sum((y - mean) ** 2 / variances)


def one_sample(law, k, rng):
    v, effects = np.geomspace(0.2, 2, k), LAWS[law](rng, k)
    y = effects + np.sqrt(v) * rng.normal(size=k)
    fit = poquim.fit("y ~ 1 + (1 | g)", {"y": y, "v": v, "g": np.arange(k)}, known_variance="v")
    mean, variance, squares = weighted(y, v + fit.components.iloc[0])
    predicted = fit.prediction_intervals()
    out = {
        "variance, Q-profile": 0.025 < stats.chi2.cdf(weighted(y, v + 1)[2], k - 1) < 0.975,
        "mean, Knapp-Hartung": mean**2 / (variance * squares / (k - 1))
        < stats.f.isf(0.05, 1, k - 1),
        "estimated": np.mean(predicted["se"] ** 2),
        "actual": np.mean((predicted["estimate"] - effects) ** 2),
        "prediction": np.mean((predicted["lower"] < effects) & (effects < predicted["upper"])),
    }
    for cov in ("gaussian", "robust"):
        found, truths = fit.confint(["var(g)", "coef(Intercept)"], cov=cov), [1, 0]
        covered = (found["lower"] <= truths) & (found["upper"] >= truths)
        out[f"variance, {cov}"], out[f"mean, {cov}"] = covered
    return {"law": law, "studies": k} | dict(sorted(out.items(), reverse=True))


if __name__ == "__main__":
    warnings.simplefilter("ignore", poquim.PoquimWarning)
    samples, rng = int(sys.argv[1]) if sys.argv[1:] else 2000, np.random.default_rng(0)
    rows = [one_sample(law, k, rng) for law in LAWS for k in (10, 20, 50) for _ in range(samples)]
    table = pd.DataFrame(rows).groupby(["law", "studies"], sort=False).mean()
    table["mse bias"] = table.pop("estimated") / table.pop("actual") - 1
    print(table.to_csv(float_format="%.4f"), end="")
