"""Three traits of related animals, some of them missing."""

import numpy as np
import pandas as pd
from oracles.traits import DenseTraits, relatives, root_of

import poquim

TRAITS = ["a", "b", "c"]
MIXING = np.array([[1.0, 0.5, -0.3], [0.0, 0.9, 0.4], [0.0, 0.0, 0.8]])


class Flock:
    """The `data` of animals that are related as `kind` says, and fits by poquim and the oracle."""

    def __init__(self, kind="pedigree", count=60, records=2, missing=0.15, seed=0):
        rng = np.random.default_rng(seed)
        given, matrix = relatives(kind, count, rng)
        given = poquim.pedigree(given) if kind == "pedigree" else given
        self.related, self.root = None if given is None else {"g": given}, root_of(matrix)
        codes = np.tile(np.arange(count), records)
        size = len(codes)
        x, pen = rng.normal(size=size), rng.integers(8, size=size)
        levels, slopes = (self.root @ rng.laplace(size=(2, count, 3)) @ MIXING)[:, codes]
        y = levels + (1 + slopes / 2) * x[:, None] + rng.normal(size=(8, 3))[pen]
        y += rng.exponential(size=(size, 3)) @ MIXING[::-1]
        y[:, 1:][rng.random((size, 2)) < missing] = np.nan
        self.data = pd.DataFrame(y, columns=TRAITS).assign(
            g=codes + 1,
            x=x,
            pen=pen,
            f=np.array(["u", "v", "w"])[rng.integers(3, size=size)],
            weight=rng.uniform(0.5, 2, size),
        )

    def fit(self, formula="cbind(a, b) ~ x + (1 | g)", data=None, **options):
        data = self.data if data is None else data
        return poquim.fit(formula, data, related=self.related, **options)

    def dense(self, traits="ab", effects=("1",), pens=False, data=None, **options):
        """The oracle of `traits` ~ x + (`effects` | g), perhaps + (1 | pen)."""
        data = (self.data if data is None else data).assign(**{"1": 1.0})
        terms = [(data["g"] - 1, self.root, data[list(effects)].T)]
        terms += [(data["pen"], np.eye(8), data[["1"]].T)] * pens
        return DenseTraits(data[list(traits)], data[["1", "x"]].to_numpy(), terms, **options)
