"""Public data against lme4, and against a separate program for the covariances."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from shared.data import SLOPES, public, stored

import poquim

MODELS = stored("fits.json")
every_fit = pytest.mark.parametrize(
    ("name", "method"), [(n, m) for n in MODELS for m in ("reml", "ml")]
)


@cache
def fitted(name, method):
    model = MODELS[name]
    return poquim.fit(model["formula"], public(model["package"], model["item"]), method)


@every_fit
def test_estimates_and_covariances(name, method):
    fit, expected = fitted(name, method), MODELS[name][method]
    names = list(expected["components"])
    assert fit.converged and fit.nobs == MODELS[name]["nobs"]
    assert abs(fit.loglik - expected["loglik"]) < 1e-5
    assert_allclose(fit.coefficients, list(expected["lme4_beta"].values()), rtol=1e-4)
    table = fit.tidy("gaussian", intervals=False).set_index("term")
    assert_allclose(table["se"].iloc[: len(fit.coefficients)], expected["lme4_beta_se"], rtol=1e-4)
    assert (
        abs(fit.components[names] - list(expected["components"].values()))
        < 1e-3 * table["se"][names]
    ).all()
    if "robust_beta_se" in expected:
        errors = fit.tidy(intervals=False)["se"].iloc[: len(fit.coefficients)]
        assert_allclose(np.sort(errors), expected["robust_beta_se"], rtol=1e-4)
    for cov, matrix in expected.get("vcov", {}).items():
        ours, size = fit.vcov(cov).loc[names, names].to_numpy(), np.sqrt(np.abs(np.diag(matrix)))
        if cov == "kurtosis":
            assert_allclose(np.sqrt(ours.diagonal()), size, rtol=5e-3)
        else:
            assert_allclose((ours - matrix) / np.outer(size, size), 0, atol=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_limits(name):
    expected = MODELS[name]["reml"]["limits"]
    found = fitted(name, "reml").confint(list(expected))[["lower", "upper"]]
    # The separate program has no guard, which moves one limit of Pastes by 0.3%.
    assert_allclose(found, list(expected.values()), rtol=4e-3 if name == "pastes" else 2e-4)


@pytest.mark.parametrize(
    ("name", "method"),
    [(n, m) for n in MODELS for m in ("reml", "ml") if (n, m) != ("insteval", "ml")],
)
def test_a_test_at_a_limit_has_the_level(name, method):
    fit = fitted(name, method)
    limits = fit.confint(level=0.9)
    assert np.isfinite(limits).all(axis=None)
    assert ((limits["lower"] <= limits["estimate"]) & (limits["estimate"] < limits["upper"])).all()
    for component, limit in limits[["lower", "upper"]].stack().droplevel(1).items():
        if limit:
            assert fit.test(f"{component} = {limit!r}").p_value == pytest.approx(0.1, abs=1e-5)


def test_profile_intervals_of_lme4_with_slopes(sleep):
    expected = {
        "sd(Subject)": [14.3815, 37.7160],
        "sd(Subject, Days)": [3.80116, 8.75339],
        "cor(Subject, Intercept, Days)": [-0.48150, 0.68499],
        "sd(residual)": [22.8983, 28.8580],
    }
    limits = poquim.fit(SLOPES, sleep, "ml").confint(list(expected), cov="gaussian")
    assert_allclose(limits[["lower", "upper"]], list(expected.values()), rtol=1e-3)


def test_profile_intervals_of_lme4_at_the_boundary():
    limits = fitted("scotssec", "ml").confint(cov="gaussian")[["lower", "upper"]]
    assert_allclose(limits, [[4.05110, 4.46239], [0.17173, 0.41643], [0, 0.083862]], rtol=1e-3)


def test_components_are_in_formula_order():
    assert list(fitted("pastes", "reml").components.index) == [
        "var(residual)",
        "var(batch)",
        "var(batch:cask)",
    ]
