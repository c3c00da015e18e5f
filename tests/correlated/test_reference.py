"""Fits of public data, against nlme and mmrm."""

import pytest
from shared.data import case_data, stored
from shared.panels import beat_the_blues

import poquim

CASES = stored("correlated.json")
TRIAL = beat_the_blues().astype({"month": "category"})


def fitted(name):
    case = CASES[name]
    data = TRIAL if name == "btheb_us" else case_data(case)
    return poquim.fit(case["formula"], data, **case["options"])


@pytest.mark.parametrize("name", CASES)
def test_estimates_and_the_models_errors(name):
    fit, case = fitted(name), CASES[name]
    assert fit.converged and fit.loglik == pytest.approx(case["loglik"], abs=1e-6)
    assert fit.components.to_dict() == pytest.approx(case["components"], rel=1e-4)
    assert fit.coefficients.to_dict() == pytest.approx(case["beta"], rel=1e-4, abs=1e-6)
    table = fit.tidy("gaussian", intervals=False).set_index("term")
    assert table["se"][list(case["beta"])].to_dict() == pytest.approx(case["beta_se"], rel=1e-4)


def test_the_difference_at_the_last_visit_is_mmrms():
    pairs = fitted("btheb_us").means("treatment", by="month", pairs=True, cov="gaussian")
    last, expected = pairs.iloc[-1], CASES["btheb_us"]["contrast"]
    found = [-last["estimate"], last["se"], last["df"], last["p_value"]]
    assert found == pytest.approx(list(expected.values()), rel=1e-4)
