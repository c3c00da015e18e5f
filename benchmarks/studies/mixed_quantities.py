"""Coverage of quantities that mix coefficients with components. Prints CSV.

Usage: python benchmarks/studies/mixed_quantities.py [SAMPLES]

Groups have 6 rows. The mean is 10, and the slope and both variances are 1. `wald` is the share
that the plain Wald test accepts, with the same covariance.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import poquim

LAWS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "exponential": lambda rng, n: rng.exponential(size=n) - 1,
    "t(5)": lambda rng, n: rng.standard_t(5, n) * np.sqrt(0.6),
}
TRUTHS = {
    "sd(g) / coef(Intercept)": 0.1,
    "sd(residual) / coef(Intercept)": 0.1,
    "coef(x) / sqrt(var(g) + var(residual))": 0.5**0.5,
    "r2(marginal)": 1 / 3,
    "r2(conditional)": 2 / 3,
}


def covered(law, count, rng):
    g, x = np.arange(6 * count) // 6, rng.normal(size=6 * count)
    x = (x - x.mean()) / x.std(ddof=1)
    y = 10 + x + LAWS[law](rng, count)[g] + LAWS[law](rng, len(g))
    fit = poquim.fit("y ~ x + (1 | g)", {"y": y, "x": x, "g": g})
    found = fit.confint(list(TRUTHS))
    for quantity, value in TRUTHS.items():
        row = {"law": law, "groups": count, "quantity": quantity}
        row["default"] = found["lower"][quantity] <= value <= found["upper"][quantity]
        try:
            row["wald"] = fit.test(f"{quantity} = {value}", statistic="wald").p_value > 0.05
        except poquim.PoquimError:  # Wald's test is undefined at a variance of zero.
            row["wald"] = False
        yield row


if __name__ == "__main__":
    warnings.simplefilter("ignore", poquim.PoquimWarning)
    samples, rng = int(sys.argv[1]) if sys.argv[1:] else 500, np.random.default_rng(0)
    cells = [(law, count) for law in LAWS for count in (20, 50)]
    rows = [row for cell in cells for _ in range(samples) for row in covered(*cell, rng)]
    means = pd.DataFrame(rows).groupby(["law", "groups", "quantity"], sort=False).mean()
    print(means.to_csv(float_format="%.4f"), end="")
