"""A fit as an object."""

import itertools

import numpy as np
import pytest

import poquim


def test_a_fit_is_immutable(sleep):
    def results(order):
        fit = poquim.fit("Reaction ~ Days + (1|Subject)", sleep)
        for changed in (
            fit.components,
            fit.coefficients,
            fit.residuals,
            fit.random_effects["Subject"],
            fit.vcov(order[0]),
        ):
            changed.iloc[0] = 0.0
        with pytest.raises(AttributeError):
            fit.loglik = 0
        found = {cov: fit.tidy(cov).select_dtypes("number").to_numpy() for cov in order}
        return np.concatenate([*(found[cov] for cov in sorted(found)), fit.residuals], axis=None)

    first, *others = map(results, itertools.permutations(["robust", "poquim", "gaussian"]))
    assert first[0] != 0
    for other in others:
        np.testing.assert_array_equal(other, first)
