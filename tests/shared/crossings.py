"""Crossed and related designs of every kind that the iterative block must take, at any size.

Each maker takes the number of levels of the second factor, and returns the arguments of `fit`.
"""

import numpy as np
import pandas as pd

import poquim

TWO = "y ~ x + (1 | g) + (1 | h)"


def _data(rng, g, h, sds=(1.0, 0.8), **more):
    """Skewed effects and residuals, on rows with these levels."""
    x = rng.normal(size=len(g))
    effects = (
        sd * (rng.exponential(size=c.max() + 1) - 1)[c] for sd, c in zip(sds, (g, h), strict=True)
    )
    eta = 0.3 * x + sum(effects)
    columns = {"g": g, "h": h, "x": x, "eta": eta, "y": eta + rng.exponential(size=len(g))}
    return pd.DataFrame(columns | {"f": rng.choice(list("abc"), len(g))} | more)


def _at_random(levels, sds=(1.0, 0.8), seed=0):
    rng = np.random.default_rng(seed)
    g, h = rng.integers(2 * levels, size=24 * levels), rng.integers(levels, size=24 * levels)
    return rng, _data(rng, g, h, sds)


def _unequal(rng, levels, rows):
    chances = 1 / np.arange(1, levels + 1) ** 1.1
    return rng.choice(levels, rows, p=chances / chances.sum())


def at_random(levels):
    return {"formula": "y ~ x + f + (1 | g) + (1 | h)", "data": _at_random(levels)[1]}


def unequal(levels, sds=(1.0, 0.8)):
    rng = np.random.default_rng(1)
    g, h = _unequal(rng, 3 * levels, 12 * levels), _unequal(rng, levels, 12 * levels)
    return {"formula": TWO, "data": _data(rng, g, h, sds)}


def weakly_linked(levels, sds=(1.0, 0.8)):
    """Levels meet within regions of twenty, but for one row in 200."""
    rng, rows = np.random.default_rng(2), 30 * levels
    g = rng.integers(2 * levels, size=rows)
    h = np.minimum(g // 40 * 20 + rng.integers(20, size=rows), levels - 1)
    h = np.where(rng.random(rows) < 0.005, rng.integers(levels, size=rows), h)
    return {"formula": TWO, "data": _data(rng, g, h, sds)}


def movers(levels):
    """Workers g are seen five times, and a fifth of them change their firm h."""
    rng, workers = np.random.default_rng(3), 8 * levels
    firms = _unequal(rng, levels, 2 * workers).reshape(2, workers)
    g, year = np.divmod(np.arange(5 * workers), 5)
    has_moved = (rng.random(workers) < 0.2)[g] & (year > 2)
    return {"formula": TWO, "data": _data(rng, g, firms[1 * has_moved, g], (2.0, 1.0))}


def large_variances(levels):
    return {"formula": TWO, "data": _at_random(levels, (5.0, 5.0))[1]}


def zero_variance(levels):
    """Three factors, of which h has less spread between its levels than chance would give."""
    rng, data = _at_random(levels, (1.0, 0.0))
    data["k"] = rng.integers(levels // 2, size=len(data))
    noise = data["y"] - data["eta"]
    data["y"] -= 0.5 * noise.groupby(data["h"]).transform("mean")
    data["y"] += rng.normal(size=levels)[data["k"]]
    return {"formula": TWO + " + (1 | k)", "data": data}


def nested_within(levels):
    """The second factor is nested in departments, as InstEval's lecturers are."""
    rng, data = _at_random(levels)
    data["dept"] = data["h"] % 25
    data["y"] += rng.normal(size=25)[data["dept"]]
    return {"formula": TWO + " + (1 | dept)", "data": data}


def slopes(levels, sd=0.5):
    rng, data = _at_random(levels)
    data["y"] += data["x"] * (0.5 * rng.normal(size=2 * levels)[data["g"]])
    data["y"] += data["x"] * (sd * rng.normal(size=levels)[data["h"]])
    return {"formula": "y ~ x + (x | g) + (x | h)", "data": data}


def singular_slopes(levels):
    """The slopes of h have less spread than chance would give, so its covariance is singular."""
    given = slopes(levels, 0.0)
    data = given["data"]
    noise = (data["y"] - data["eta"]) * data["x"]
    data["y"] -= 0.4 * data["x"] * noise.groupby(data["h"]).transform("mean")
    return given


def weighted(levels):
    rng, data = _at_random(levels)
    data["w"] = rng.lognormal(size=len(data))
    data["y"] = data["eta"] + (data["y"] - data["eta"] - 1) / np.sqrt(data["w"])
    return {"formula": TWO, "data": data, "weights": "w", "method": "ml"}


def by_group(levels):
    return at_random(levels) | {"residual_by": "f"}


def serial(levels):
    data = _at_random(levels)[1]
    data["t"] = data.groupby("g").cumcount()
    return {"formula": TWO, "data": data, "correlation": "ar1(t | g)"}


def two_traits(levels):
    rng, data = _at_random(levels)
    data["z"] = _data(rng, data["g"], data["h"])["y"] + 0.5 * data["y"]
    return {"formula": "cbind(y, z) ~ x + (1 | g) + (1 | h)", "data": data}


def binary(levels):
    rng, data = _at_random(levels)
    data["y"] = 1 * (data["eta"] + rng.logistic(size=len(data)) > 0)
    return {"formula": TWO, "data": data, "family": "binomial"}


def counts(levels):
    rng, data = _at_random(levels, (0.5, 0.4))
    data["y"] = rng.poisson(np.exp(data["eta"]) * rng.gamma(3, 1 / 3, len(data)))
    return {"formula": TWO, "data": data, "family": "negative_binomial"}


def sparse_counts(levels):
    """Counts of up to a hundred, in very unequal levels of which most have a row or two."""
    rng = np.random.default_rng(53)
    g, h = _unequal(rng, 3 * levels, 5 * levels), _unequal(rng, levels, 5 * levels)
    data = _data(rng, g, h, (1.5, 1.5))
    data["y"] = rng.poisson(np.exp(data["eta"].clip(-4.5, 4.5)))
    return {"formula": TWO, "data": data, "family": "poisson"}


def needless_factor(levels):
    """Few and very unequal counts in each level, and a third factor that has no effects."""
    rng = np.random.default_rng(5)
    g, h, k = rng.integers([[2 * levels], [levels], [levels // 2]], size=(3, 6 * levels))
    data = _data(rng, g, h, k=k)
    eta = 1.5 * rng.normal(size=2 * levels)[g] + 0.3 * rng.normal(size=levels)[h]
    data["y"] = rng.poisson(np.exp(eta))
    return {"formula": TWO + " + (1 | k)", "data": data, "family": "poisson"}


def relatives(levels, sd=0.7):
    """Six generations of twice so many animals, with a record each in one of some herds."""
    rng, size = np.random.default_rng(4), 2 * levels
    parents, values = np.zeros((2, 6 * size), dtype=int), np.append(0, rng.normal(size=6 * size))
    for start in range(size, 6 * size, size):
        young, earlier = slice(start, start + size), start - size + 1
        parents[0, young] = earlier + rng.integers(size // 20, size=size)
        parents[1, young] = earlier + rng.integers(size // 2, size, size)
        values[1:][young] = values[parents[:, young]].mean(axis=0) + values[1:][young] / np.sqrt(2)
    g, h = np.arange(1, 6 * size + 1), rng.integers(levels // 4, size=6 * size)
    data = _data(rng, g, h, (0.0, 0.5), sire=parents[0], dam=parents[1])
    data["y"] += sd * values[1:]
    return {"formula": TWO, "data": data, "related": {"g": poquim.pedigree(data, "g")}}


DESIGNS = {
    "at random": at_random,
    "very unequal levels": unequal,
    "very unequal levels, variances of 25": lambda levels: unequal(levels, (5.0, 5.0)),
    "weakly linked": weakly_linked,
    "weakly linked, variances of 25": lambda levels: weakly_linked(levels, (5.0, 5.0)),
    "workers and firms": movers,
    "variances of 25": large_variances,
    "a variance at zero": zero_variance,
    "nested within a crossed factor": nested_within,
    "slopes": slopes,
    "singular slopes": singular_slopes,
    "weights, by ML": weighted,
    "residual variances by group": by_group,
    "AR(1) residuals": serial,
    "two traits": two_traits,
    "binary": binary,
    "negative binomial": counts,
    "counts in very unequal levels": sparse_counts,
    "counts, with a needless factor": needless_factor,
    "relatives": relatives,
    "relatives, low heritability": lambda levels: relatives(levels, 0.2),
    "relatives, no heritability": lambda levels: relatives(levels, 0.0),
}
