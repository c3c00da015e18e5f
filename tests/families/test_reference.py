"""Generalised fits of public data, against glmmTMB, emmeans, performance and exact integrals."""

from functools import cache

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shared.data import case_data, stored

import poquim

CASES = stored("families.json")


@cache
def fitted(name):
    case = CASES[name]
    return poquim.fit(case["formula"], case_data(case), **case["options"])


@pytest.mark.parametrize("name", CASES)
def test_estimates_and_the_models_errors(name):
    fit, case = fitted(name), CASES[name]
    assert fit.converged and fit.loglik == pytest.approx(case["loglik"], abs=1e-5)
    assert fit.components.to_dict() == pytest.approx(case["components"], rel=2e-4)
    assert fit.coefficients.to_dict() == pytest.approx(case["beta"], rel=1e-4, abs=1e-6)
    table = fit.tidy("model", intervals=False).set_index("term")
    assert table["se"][list(case["beta"])].to_dict() == pytest.approx(case["beta_se"], rel=3e-4)


@pytest.mark.parametrize("name", ["cbpp_25", "epil_slope_25", "gasoline_beta_25"])
def test_the_default_is_quadrature_with_enough_nodes(name):
    case = CASES[name]
    fit = poquim.fit(case["formula"], case_data(case), family=case["options"]["family"])
    assert fit.loglik == pytest.approx(case["loglik"], abs=2e-4)
    assert fit.components.to_dict() == pytest.approx(case["components"], rel=1e-3)


@pytest.mark.parametrize("name", [name for name in CASES if "emmeans" in CASES[name]])
def test_means_and_their_ratios(name):
    expected, columns = CASES[name]["emmeans"], ["estimate", "se", "lower", "upper"]
    means = fitted(name).means(expected["factor"], cov="model")
    assert_allclose(means[columns], pd.DataFrame(expected["means"])[columns], rtol=1e-4)
    pairs = fitted(name).means(expected["factor"], pairs=True, cov="model")
    wanted = pd.DataFrame(expected["pairs"])[[*columns, "p"]]
    assert_allclose(pairs[[*columns, "p_value"]], wanted, rtol=1e-3)
    assert set(pairs["contrast"]) == {"odds ratio"}


@pytest.mark.parametrize("name", [name for name in CASES if "r2" in CASES[name]])
def test_latent_shares(name):
    case, group = CASES[name], fitted(name).components.index[0][4:-1]
    found = fitted(name).confint(["r2(marginal)", "r2(conditional)", f"icc({group})"])
    expected = [case["r2"]["marginal"], case["r2"]["conditional"], case["icc"]["adjusted"]]
    # performance takes a count's typical mean from a second fit.
    assert_allclose(found["estimate"], expected, rtol=0.01 if name == "epil" else 1e-4)
    assert (found["lower"] < expected).all() and (found["upper"] > expected).all()
