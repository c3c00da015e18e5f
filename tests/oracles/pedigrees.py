"""Relationship matrices by the tabular method, and random pedigrees to try them on."""

import numpy as np


def random_parents(count, rng, founders=6):
    """The (2, count) parents of each animal, who come before it; −1 is unknown."""
    parents = (rng.random((2, count)) * np.arange(count)).astype(int)
    parents[:, :founders] = -1
    parents[rng.random((2, count)) < 0.1] = -1
    return parents


def relationships(parents):
    count = parents.shape[1]
    a = np.zeros((count + 1, count + 1))
    for i, (sire, dam) in enumerate(parents.T):
        a[i, :i] = a[:i, i] = (a[sire, :i] + a[dam, :i]) / 2
        a[i, i] = 1 + a[sire, dam] / 2
    return a[:count, :count]
