"""Cullis's heritability, and the shares of a variance that differs between rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles.dense import Dense, columns
from shared.data import CROSSED
from shared.expect import refused
from shared.experiment import experiment

import poquim

DATA = experiment()


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_it_follows_from_the_mean_error_of_a_difference(method):
    fit = poquim.fit("y ~ a + x + (1|g) + (1|h)", DATA, method)
    x, terms = np.column_stack([columns(DATA["a"])[0], DATA["x"]]), [columns(DATA[g]) for g in "gh"]
    variance, z = fit.components["var(g)"], terms[0][0]
    errors = (
        variance * np.eye(24)
        - variance**2 * z.T @ Dense(DATA["y"], x, terms).at(fit.components).p @ z
    )
    pairs = (errors.diagonal() + errors.diagonal()[:, None] - 2 * errors)[np.triu_indices(24, 1)]
    found = fit.confint("reliability(g)")["estimate"].item()
    assert found == pytest.approx(1 - pairs.mean() / 2 / variance)


def test_in_a_balanced_trial_it_is_the_share_of_a_mean(penicillin):
    table = poquim.fit(CROSSED, penicillin).confint(
        ["reliability(plate)", "var(plate) / (var(plate) + var(residual) / 6)"]
    )
    assert_allclose(table.iloc[0], table.iloc[1], rtol=1e-4)


def test_a_term_with_slopes_has_none():
    with refused(r"reliability\(g\) is not defined.*one independent effect"):
        poquim.fit("y ~ x + (x|g) + (1|h)", DATA).confint("reliability(g)")


@pytest.mark.parametrize("weights", [None, "v"])
def test_with_slopes_a_share_is_averaged_over_the_rows(weights):
    fit, x = poquim.fit("y ~ x + (x|g) + (1|h)", DATA, weights=weights), DATA["x"]
    parts = fit.components * [1, 1, 2 * x.mean(), (x**2).mean(), 1]
    fixed = (x * fit.coefficients["x"]).var()
    found = fit.confint(["icc(g)", "r2(marginal)"])["estimate"]
    assert_allclose(found, [parts[1:4].sum() / parts.sum(), fixed / (fixed + parts.sum())])


def test_with_no_covariate_the_fixed_effects_explain_nothing():
    table = poquim.fit("y ~ (1|g)", DATA).confint(["r2(marginal)", "r2(conditional)", "icc(g)"])
    assert (table.iloc[0] == 0).all()
    assert_allclose(table.iloc[1], table.iloc[2], rtol=1e-5)
