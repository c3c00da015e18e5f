"""Responses of each family on one design, with two crossed sets of groups."""

import numpy as np
import pandas as pd
from oracles.generalised import MEANS, law

LINKS = {
    "binomial": ("logit", "probit", "cloglog"),
    "poisson": ("log",),
    "negative_binomial": ("log",),
    "gamma": ("log",),
    "beta": ("logit", "probit", "cloglog"),
}
PAIRS = [(family, link) for family, links in LINKS.items() for link in links]


def outcomes(family, link=None, groups=30, size=6, trials=1, shape=6.0, intercept=0.2, seed=0):
    """y is the count of successes in n trials for the binomial. The rows are in random order."""
    rng, rows = np.random.default_rng(seed), groups * size
    g, h, x = rng.permutation(rows) // size, rng.integers(8, size=rows), rng.normal(size=rows)
    eta = intercept + 0.3 * x + 0.6 * rng.normal(size=groups)[g] + 0.3 * rng.normal(size=8)[h]
    eta += 0.3 * rng.normal(size=groups)[g] * x
    mean = MEANS[link or LINKS[family][0]](eta / (1 + (family == "beta")))
    y = law(family, mean, shape, trials).rvs(random_state=rng)
    y = y.clip(1e-6, 1 - 1e-6) if family == "beta" else y
    f, t = rng.choice(list("abc"), rows), rng.uniform(1, 3, rows)
    return pd.DataFrame({"y": y, "n": trials, "x": x, "f": f, "t": t, "g": g, "h": h})
