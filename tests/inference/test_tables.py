"""The tables of an analysis, against lmerTest, emmeans and performance."""

from functools import cache

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shared.data import case_data, stored

import poquim

CASES = {name: case for name, case in stored("tables.json").items() if "anova3" in case}
every_case = pytest.mark.parametrize("name", CASES)


@cache
def fitted(name):
    return poquim.fit(CASES[name]["formula"], case_data(CASES[name]))


@every_case
def test_f_tests_and_degrees_of_freedom(name):
    fit, degrees = fitted(name), CASES[name]["beta_df"]
    table = fit.tidy("gaussian", intervals=False).set_index("term")
    assert_allclose(table["df"][list(degrees)], list(degrees.values()), rtol=1e-4)
    ours, theirs = fit.anova("gaussian"), pd.DataFrame(CASES[name]["anova3"])
    assert ours.index.tolist() == theirs["term"].tolist()
    assert_allclose(ours[["statistic", "df"]], theirs[["F", "num_df"]], rtol=1e-4)
    assert_allclose(ours[["df_denominator", "p_value"]], theirs[["den_df", "p"]], rtol=5e-3)


@every_case
def test_likelihood_ratios(name):
    for each in CASES[name]["lrt"]:
        small = poquim.fit(each["null_formula"], case_data(CASES[name]), "ml")
        table = poquim.compare(fitted(name), small)
        assert_allclose(table["loglik"], [each["loglik_null"], each["loglik"]], rtol=1e-7)
        found = table[["statistic", "df", "p_chi2"]].iloc[1]
        assert_allclose(found, [each["chisq"], each["df"], each["p"]], rtol=1e-4)


@every_case
def test_marginal_means_and_pairs(name):
    for each in CASES[name]["emmeans"]:
        for key in filter(each.get, ("means", "pairs")):
            ours = fitted(name).means(
                each["factor"], each["by"], each["at"], key == "pairs", cov="gaussian"
            )
            theirs, numbers = pd.DataFrame(each[key]), ["estimate", "se", "df", "lower", "upper"]
            assert_allclose(ours[numbers], theirs[numbers], rtol=1e-4, atol=1e-6)
            assert list(map(str, ours.iloc[:, 0])) == list(map(str, theirs.iloc[:, 0]))
            if key == "pairs":
                assert_allclose(ours["p_value"], theirs["p"], rtol=1e-3, atol=1e-9)


@every_case
def test_r2_and_icc(name):
    table, case = (
        fitted(name).confint(["r2(marginal)", "r2(conditional)", "1 - icc(residual)"]),
        CASES[name],
    )
    expected = [case["r2"]["marginal"], case["r2"]["conditional"], case["icc"]["adjusted"]]
    assert_allclose(table["estimate"], expected, rtol=1e-5)
    assert (
        (table["lower"] >= 0) & (table["lower"] < table["estimate"]) & (table["upper"] < 1)
    ).all()
