"""All that version 0.2 (commit b366450) added, used as a program would. Only add to this.

This file passes on that commit too.
"""

import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shared.experiment import experiment
from shared.signatures import keeps_arguments

import poquim

OPTIONS = "weights known_variance residual_by related"
SIGNATURES = {
    "fit": f"formula data method * {OPTIONS}",
    "fit_many": f"formula data responses method * cov level intervals quantities {OPTIONS} n_jobs",
    "compare": "* fits cov",
    "pedigree": "table id sire dam",
    "Fit.influence": "self",
    "Fit.anova": "self cov",
    "Fit.means": "self factor by at pairs level cov",
    "Fit.prediction_intervals": "self new_data level cov new_groups random observation",
    "Fit.plot": "self kind level * factor by at",
}
DATA = experiment()
FORMULA = "y ~ x + a * b + (1 | g)"
LIMITS = ["estimate", "se", "lower", "upper"]
MEANS = ["estimate", "se", "df", "lower", "upper"]
F_TEST = ["statistic", "df", "df_denominator", "p_value"]
# The 24 groups are the offspring of four sires, and the identity is their kinship.
PARENTS = pd.DataFrame({"id": range(1, 25), "sire": 101 + np.arange(24) % 4, "dam": 0})
KINSHIP = pd.DataFrame(np.eye(24), PARENTS["id"], PARENTS["id"])
RECORDS = DATA.assign(g=DATA["g"] + 1)


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_and_places(name):
    keeps_arguments(name, SIGNATURES[name])


@pytest.mark.parametrize("cov", ["robust", "kurtosis", "poquim", "gaussian"])
def test_the_tables_of_a_fit(cov):
    small, fit = poquim.fit("y ~ x + (1 | g)", DATA), poquim.fit(FORMULA, DATA)
    assert list(fit.anova(cov)) == F_TEST and list(fit.anova(cov).index) == ["x", "a", "b", "a:b"]
    assert list(fit.means("a", "b", {"x": 0}, False, 0.9, cov)) == ["a", "b", *MEANS]
    assert list(fit.means("a", pairs=True, cov=cov)) == ["a", "b", *MEANS, "p_value"]
    assert list(fit.prediction_intervals(DATA, 0.9, cov, "zero", False, True)) == LIMITS
    table = poquim.compare(small, fit, cov=cov)
    columns = ["parameters", "loglik", "aic", "bic", "statistic", "df", "p_chi2", "p_value"]
    assert list(table) == columns and table.attrs["method"] == "ml"


def test_quantities_influence_and_plots():
    fit = poquim.fit(FORMULA, DATA, known_variance="v")
    quantities = ["r2(marginal)", "r2(conditional)", "i2", "reliability(g)", "icc(g)"]
    assert fit.confint(quantities)["estimate"].between(0, 1).all()
    assert list(fit.heterogeneity.index) == ["Q", "df", "p_value"]
    assert list(fit.influence()["g"]) == [*fit.coefficients.index, "var(g)"]
    for kind in ("residuals", "spread", "influence", "diagnostics", "forest"):
        assert fit.plot(kind, 0.9).axes
    assert fit.plot("means", factor="a", by="b", at={"x": 0}).axes
    table = poquim.fit_many("~ x + (1 | g)", DATA, ["y"], quantities="i2", known_variance="v")
    assert table["kind"].iloc[-1] == "quantity" and table["term"].iloc[-1] == "i2"


def test_residuals_by_group_and_relatives():
    fit = poquim.fit("y ~ x + (1 | g)", DATA, residual_by="b")
    names = [f"var(residual, b={level})" for level in sorted(set(DATA["b"]))]
    assert list(fit.components.index) == [*names, "var(g)"]
    pedigree = poquim.pedigree(PARENTS, "id", "sire", "dam")
    assert len(pedigree) == 28 and (pedigree.inbreeding == 0).all()
    plain = poquim.fit("y ~ x + (1 | g)", RECORDS)
    for related in (pedigree, KINSHIP):
        fit = poquim.fit("y ~ x + (1 | g)", RECORDS, related={"g": related})
        kinds = ["Intercept", "sd(Intercept)", "pev(Intercept)", "accuracy(Intercept)"]
        assert list(fit.random_effects["g"]) == kinds
    assert_allclose(fit.components, plain.components, rtol=1e-5)


def test_the_flags_and_the_json(cli, tmp_path):
    data, effects = tmp_path / "d.csv", tmp_path / "effects.csv"
    RECORDS.to_csv(data, index=False)
    flags = ["--known-variance", "v", "--cov", "kurtosis", "--anova", "--means", "a | b"]
    flags += ["--predict", data, "--effects", effects, "--statistic", "lr", "--test", "var(g) = 1"]
    code, out, _ = cli("fit", data, FORMULA, *flags, "--json")
    found = json.loads(out)
    assert code == 0 and found["notes"] and found["tests"][0]["method"] == "lr"
    assert set(found["heterogeneity"]) >= {"Q", "df", "p_value"} and "i2" in found["quantities"]
    assert set(found["anova"]["a:b"]) >= set(F_TEST) and "normal_se" in found["coefficients"]["x"]
    assert set(found["means"]["a | b"][0]) >= {"a", "b", *MEANS}
    assert set(found["pairs"]["a | b"][0]) >= {"a", "b", "b_", *MEANS, "p_value"}
    assert set(found["predictions"][0]) >= {"row", "g", *LIMITS}
    assert list(pd.read_csv(effects)) == ["group", "level", "effect", "estimate", "sd"]
    PARENTS.to_csv(tmp_path / "pedigree", index=False)
    KINSHIP.to_csv(tmp_path / "kinship")
    for kind in ("pedigree", "kinship"):
        flags = [f"--{kind}", f"g={tmp_path / kind}", "--residual-by", "b", "--no-intervals"]
        assert cli("fit", data, "y ~ x + (1 | g)", *flags)[0] == 0


def test_the_study_of_real_data(cli):
    flags = ["--only", "Chem97", "--replicates", 2, "--seed", 1, "--jobs", 1, "--csv"]
    code, out, _ = cli("simulate", "real", *flags)
    columns = "design levels quantity gaussian kurtosis robust"
    columns += " robust_se kurtosis_width robust_width"
    assert code == 0 and set(pd.read_csv(io.StringIO(out))) >= set(columns.split())
