"""A random pedigree with inbreeding, and repeated records on most of its animals."""

import numpy as np
import pandas as pd
from oracles.pedigrees import random_parents, relationships


def herd(count=90, records=160):
    """The pedigree's table, its relationship matrix and the records. Animals count from 1."""
    rng = np.random.default_rng(4)
    parents, ids = random_parents(count, rng), np.arange(1, count + 1)
    table = pd.DataFrame({"id": ids, "sire": parents[0] + 1, "dam": parents[1] + 1})
    a, animal = relationships(parents), rng.integers(count // 9, count, records)
    data = pd.DataFrame({"animal": animal + 1, "pen": rng.integers(8, size=records)})
    data["x"] = rng.normal(size=records)
    effects = np.linalg.cholesky(a) @ rng.laplace(size=count) + 0.8 * rng.normal(size=count)
    y = (
        data["x"]
        + effects[animal]
        + rng.normal(size=8)[data["pen"]]
        + rng.exponential(size=records)
    )
    return table, pd.DataFrame(a, ids, ids), data.assign(y=y)
