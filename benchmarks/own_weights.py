"""Time `fit_many` where each response has its own weights. Prints CSV.

Usage: python benchmarks/own_weights.py
"""

import timeit
import warnings

import numpy as np
from workloads import many_responses

import poquim

# A loop over `fit` is timed on this many responses, and scaled up.
LOOPED = 100

if __name__ == "__main__":
    warnings.simplefilter("ignore", poquim.PoquimWarning)
    formula, data = many_responses()
    names, rng = [name for name in data if name.startswith("y")], np.random.default_rng(1)
    weights = np.exp(rng.normal(0, 0.5, (len(data), len(names))) + rng.normal(size=len(names)))

    def loop():
        for name, own in zip(names[:LOOPED], weights.T, strict=False):
            poquim.fit(name + formula, data, weights=own).tidy(intervals=False)

    def seconds(run):
        return min(timeit.repeat(run, number=1, repeat=3))

    shared = seconds(lambda: poquim.fit_many(formula, data, names, weights=weights[:, 0], n_jobs=1))
    own = seconds(lambda: poquim.fit_many(formula, data, names, weights=weights, n_jobs=1))
    print("shared weights,own weights,loop over fit")
    print(f"{shared:.2f},{own:.2f},{seconds(loop) * len(names) / LOOPED:.1f}")
