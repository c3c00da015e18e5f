"""Coverage of a meta-analysis's pooled interval where one study holds most of the weight.

Usage: python benchmarks/studies/weighty_study.py [SAMPLES]

Nine studies have a sampling variance of 1, and the tenth is more precise. Prints CSV.
"""

import itertools
import sys

import numpy as np

import poquim

if __name__ == "__main__":
    samples, rng = int(sys.argv[1]) if sys.argv[1:] else 2000, np.random.default_rng(0)
    print("share of the weight,variance,coverage,cautioned,coverage if not cautioned")
    for share, between in itertools.product((0.7, 0.9, 0.97), (0.02, 0.1, 0.3, 1)):
        v = np.append(np.ones(9), (1 - share) / share / 9)
        y = rng.normal(size=(10, samples)) * np.sqrt(v + between)[:, None]
        table = poquim.fit_many("~ (1 | study)", {"study": range(10)}, y, known_variance=v)
        pooled = table[table["term"] == "Intercept"]
        covered, cautioned = pooled["lower"] * pooled["upper"] < 0, pooled["message"] != ""
        figures = covered.mean(), cautioned.mean(), covered[~cautioned].mean()
        print(share, between, *(f"{each:.3f}" for each in figures), sep=",")
