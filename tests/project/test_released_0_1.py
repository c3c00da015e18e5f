"""All that version 0.1 (commit 646c5de) offered, used as a program would. Only add to this."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shared.signatures import keeps_arguments

import poquim

FORMULA = "Reaction ~ Days + (1 | Subject)"
TIDY = ["term", "kind", "estimate", "se", "lower", "upper", "df", "statistic", "p_value"]
TEST = {
    "hypothesis",
    "statistic",
    "df",
    "p_value",
    "method",
    "cov",
    "alternative",
    "df_denominator",
    "estimate",
}
# The arguments in their order. Those after * go by name.
SIGNATURES = {
    "fit": "formula data method * weights",
    "fit_matrices": "y X Z method",
    "fit_many": "formula data responses method * cov level intervals weights n_jobs",
    "datasets.load": "name",
    "Fit.vcov": "self cov fixed",
    "Fit.information": "self cov",
    "Fit.tidy": "self cov level intervals",
    "Fit.confint": "self quantities level cov",
    "Fit.test": "self hypothesis cov statistic alternative plug_in_null * K phi",
    "Fit.jackknife": "self quantity level",
    "Fit.predict": "self new_data new_groups random",
    "Fit.summary": "self cov level intervals",
    "Fit.plot": "self kind level",
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_and_places(name):
    keeps_arguments(name, SIGNATURES[name])


def test_the_members_of_a_fit(sleep):
    fit = poquim.fit(FORMULA, sleep, "reml", weights=None)
    assert isinstance(fit, poquim.Fit) and isinstance(poquim.__version__, str)
    assert issubclass(poquim.PoquimError, ValueError) and issubclass(
        poquim.PoquimWarning, UserWarning
    )
    assert (fit.nobs, fit.converged) == (180, True)
    assert_allclose([fit.loglik, fit.aic, fit.bic], [-893.2325, 1794.465, 1807.237], rtol=1e-6)
    names = ["Intercept", "Days", "var(residual)", "var(Subject)"]
    assert [*fit.coefficients.index, *fit.components.index] == names
    for cov in ("robust", "gaussian", "poquim"):
        assert list(fit.tidy(cov, 0.9, False)) == TIDY and list(fit.vcov(cov, True)) == names
        found = fit.information(cov)
        assert found.gaussian.shape == found.observed.shape == found.estimated.shape == (2, 2)
    assert fit.tidy()["kind"].tolist() == ["coefficient"] * 2 + ["component"] * 2
    quantities = ["icc(Subject)", "sd(residual)", "exp(coef(Days))", "log(var(Subject)) / 2"]
    assert list(fit.confint(quantities, 0.9, "robust")) == ["estimate", "se", "lower", "upper"]
    assert list(fit.moments) == ["skewness", "kurtosis"]
    assert list(fit.random_effects["Subject"]) == ["Intercept", "sd(Intercept)"]
    assert_allclose(fit.fitted + fit.residuals, sleep["Reaction"])
    assert_allclose(fit.predict(sleep, "zero", True), fit.predict())
    assert set(vars(fit.test("var(Subject) = 0", "poquim", "wald", "greater", True))) >= TEST
    assert fit.test(K=[0, 1], phi=1, statistic="lr").method == "lr"
    jackknife = set(vars(fit.jackknife("icc(Subject) = 0.5", 0.9)))
    assert jackknife >= {
        "quantity",
        "estimate",
        "se",
        "lower",
        "upper",
        "df",
        "statistic",
        "p_value",
    }
    assert "<table>" in fit.summary("robust", 0.9, False)._repr_html_()
    assert [len(fit.plot(kind, 0.9).axes) for kind in ("components", "qq", "effects", "all")] == [
        2,
        2,
        1,
        5,
    ]


def test_the_old_default_is_the_kurtosis_estimator(sleep):
    fit = poquim.fit("Reaction ~ Days + (Days | Subject)", sleep)
    assert_allclose(fit.confint(cov="kurtosis")["se"], [178.7, 250.5, 51.98, 13.45], rtol=5e-4)
    slope, zero = (fit.test(f"var(Subject, Days) = {v}", "kurtosis", "lr") for v in (25, 0))
    assert slope.p_value == pytest.approx(0.411, abs=1e-3)
    assert zero.statistic == pytest.approx(40.76, abs=0.01)


def test_matrices_and_many_responses(sleep):
    fit = poquim.fit_matrices(
        sleep["Reaction"], np.ones(180), {"s": pd.get_dummies(sleep["Subject"])}, "ml"
    )
    assert [*fit.coefficients.index, *fit.components.index] == ["x0", "var(residual)", "var(s)"]
    options = {"cov": "gaussian", "level": 0.9, "intervals": True, "weights": None, "n_jobs": 1}
    table = poquim.fit_many("~ Days + (1 | Subject)", sleep, ["Reaction"], "ml", **options)
    assert list(table) == ["response", *TIDY, "nobs", "loglik", "status", "message"]


def test_the_flags_and_the_json(cli, sleep, tmp_path):
    sleep.assign(w=1).to_csv(tmp_path / "d.csv", index=False)
    sleep.to_excel(tmp_path / "d.xlsx", sheet_name="S", index=False)
    assert cli("fit", tmp_path / "d.xlsx", FORMULA, "--sheet", "S", "--no-intervals")[0] == 0
    flags = "--ml --cov gaussian --weights w --level 0.9 --statistic wald --json --separator , "
    flags += (
        "--decimal . --encoding utf-8 --header 1 --missing NA --ci icc(Subject) --test coef(Days)=0"
    )
    code, out, _ = cli(
        "fit", tmp_path / "d.csv", FORMULA, *flags.split(), "--report", tmp_path / "r.html"
    )
    found, interval = json.loads(out), {"estimate", "se", "lower", "upper", "boundary"}
    assert code == 0 and (tmp_path / "r.html").exists()
    facts = "formula method cov level nobs omitted converged loglik aic bic cautions"
    assert set(found) >= set(facts.split()) and set(found["tests"][0]) >= TEST
    assert set(found["coefficients"]["Days"]) >= set(TIDY[2:])
    assert set(found["quantities"]["icc(Subject)"]) >= interval
    component = found["components"]["var(Subject)"]
    assert set(component) >= interval and component["levels"] == 18
    assert all(isinstance(component[key], float) for key in ("normal_se", "share", "kurtosis"))


@pytest.mark.parametrize(
    ("study", "columns"),
    [
        (
            ["coverage", "--only", "groups of 2; 20; n"],
            "design levels laws quantity gaussian poquim",
        ),
        (["size", "--only", "groups of 6; 15; n"], "robust robust_se poquim_undefined"),
        (
            ["paper", "--tables", 1, "--only", "I-iii"],
            "table printed simulated se undefined agrees",
        ),
    ],
)
def test_the_studies(cli, study, columns):
    code, out, _ = cli("simulate", *study, "--replicates", 2, "--seed", 1, "--jobs", 1, "--csv")
    assert code == 0 and set(pd.read_csv(io.StringIO(out))) >= set(columns.split())
