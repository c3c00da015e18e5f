"""Random small designs, each as a formula with data and as a dense model.

`PYTHONPATH=tests python -m oracles.random_designs 2000` compares that many fits with the dense
optimiser.
"""

import sys
import warnings
from collections import Counter

import joblib
import numpy as np
import pandas as pd

import poquim
from oracles.dense import Dense, columns

SHAPES = {
    "(1|a)": ["a"],
    "(1|a) + (1|b)": ["a", "b"],
    "(1|a/c)": ["a", "ac"],
    "(1|a) + (1|b) + (1|a:b)": ["a", "b", "ab"],
    "(1|a) + (1|b) + (1|d)": ["a", "b", "d"],
    "(x|a)": ["a1x"],
    "(x||a)": ["a", "ax"],
    "(x|a) + (1|b)": ["a1x", "b"],
    "(x|a) + (x|b)": ["a1x", "b1x"],
    "(x + w|a)": ["a1xw"],
    "(1|a:c) + (x|a)": ["ac", "a1x"],
}


def random_design(seed, shape=None):
    """The formula, the data, the method and the dense model."""
    rng = np.random.default_rng(seed)
    shape = shape or rng.choice(list(SHAPES))
    n = rng.integers(20, 70)
    data = pd.DataFrame(
        {"x": rng.normal(size=n) + rng.choice([0, 2]), "w": rng.exponential(size=n), "1": 1.0}
    )
    for name, most in {"a": 14, "b": 9, "c": 4, "d": 6}.items():
        count = rng.integers(2 + (name == "a"), most)
        data[name] = rng.choice(count, n, p=rng.dirichlet(np.full(count, 2.0)))
    law = [
        rng.normal,
        lambda size: rng.standard_t(2.5, size),
        lambda size: rng.exponential(size=size) - 1,
    ][rng.integers(3)]
    y, terms = data["x"] + law(size=n), []
    for term in SHAPES[shape]:
        groups = data[[c for c in term if c in "abcd"]].astype(str).agg(":".join, axis=1)
        z = columns(groups, *(data[c] for c in term if c in "1xw"))
        root = np.tril(rng.normal(size=(len(z), len(z)))) * rng.choice([0, 0.1, 0.5, 1, 5], len(z))
        y = y + np.einsum("knl,kl->n", z, root @ law(size=(len(z), z.shape[2])))
        terms.append(z)
    method = rng.choice(["reml", "ml"])
    model = Dense(y, data[["1", "x"]].to_numpy(), terms, method == "reml")
    return f"y ~ x + {shape}", data.assign(y=y), method, model


def outcome(seed):
    formula, data, method, model = random_design(seed)
    try:
        with warnings.catch_warnings(action="ignore", category=poquim.PoquimWarning):
            fit = poquim.fit(formula, data, method)
    except poquim.PoquimError as error:
        return "refused", str(error)
    except Exception as error:
        return "exception", repr(error)
    short = model.best_loglik(np.random.default_rng(seed)) - fit.loglik
    if short > 1e-4:
        return "lower", f"{formula} by {short:.3g}"
    if abs(model.loglik(fit.components.to_numpy())[0] - fit.loglik) > 1e-5:
        return "wrong likelihood", formula
    return "reached" if fit.converged else "not converged", formula


if __name__ == "__main__":
    seeds = range(*map(int, sys.argv[1:]))
    results = joblib.Parallel(-1)(joblib.delayed(outcome)(seed) for seed in seeds)
    for seed, (kind, detail) in zip(seeds, results, strict=True):
        if kind != "reached":
            print(seed, kind, detail)
    print(dict(Counter(kind for kind, _ in results)))
