"""The whole analysis of several traits: shares, tests, means, predictions and the command."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shared.expect import refused
from shared.flock import Flock

import poquim

FLOCK = Flock()
FIT = FLOCK.fit()
COMPLETE = Flock("unrelated", missing=0).data


def test_the_names_and_the_heritabilities():
    assert FIT.coefficients.index.tolist() == ["a:Intercept", "a:x", "b:Intercept", "b:x"]
    parts = FIT.components
    assert parts.index.tolist()[3:] == ["var(g, a)", "cov(g, a, b)", "var(g, b)"]
    share = parts["var(g, b)"] / (parts["var(g, b)"] + parts["var(residual, b)"])
    correlation = parts["cov(g, a, b)"] / np.sqrt(parts["var(g, a)"] * parts["var(g, b)"])
    assert_allclose(FIT.confint(["icc(g, b)", "cor(g, b, a)"])["estimate"], [share, correlation])
    assert FIT.nobs == FLOCK.data[["a", "b"]].count().sum()
    summary = str(FIT.summary())
    assert "Covariance of g by trait" in summary and f"({correlation:.3f})" in summary
    assert f"icc(g, b) {share:.4f}" in " ".join(summary.split())


@pytest.mark.parametrize("value", [0, 1])
def test_the_likelihood_ratio_for_a_genetic_correlation(value):
    model = FLOCK.dense()
    if value:
        # A correlation of 1 leaves one effect for each animal, with a loading for each trait.
        loglik = model.best_loglik_of_rank_one(FIT.components)
    else:
        loglik = FLOCK.fit("cbind(a, b) ~ x + (1 || g)").loglik
    test = FIT.test(f"cor(g, a, b) = {value}", "gaussian")
    assert test.statistic == pytest.approx(2 * (FIT.loglik - loglik), abs=1e-4)


def test_the_robust_test_agrees_with_the_interval():
    lower = FIT.confint("cor(g, a, b)", level=0.8)["lower"].item()
    assert FIT.test(f"cor(g, a, b) = {lower}").p_value == pytest.approx(0.2, abs=2e-3)
    two, one = (FIT.test("cor(g, a, b) = 1", alternative=a).p_value for a in ("two-sided", "less"))
    assert one == pytest.approx(two / 2)


@pytest.mark.parametrize("trait", ["a", "b"])
def test_with_complete_records_and_no_term_each_trait_is_its_own_regression(trait):
    fit = poquim.fit("cbind(a, b) ~ x + f", COMPLETE)
    alone, cov = poquim.fit(f"{trait} ~ x + f", COMPLETE), "gaussian"
    assert_allclose(fit.anova(cov).loc[[f"{trait}:x", f"{trait}:f"]], alone.anova(cov), rtol=1e-4)
    for options in ({}, {"pairs": True}, {"trend": "x"}, {"weights": "proportional"}):
        ours, own = (each.means("f", cov=cov, **options) for each in (fit, alone))
        ours = ours[ours.pop("trait") == trait].reset_index(drop=True)
        pd.testing.assert_frame_equal(ours, own, rtol=1e-4)
    ours, own = (
        each.prediction_intervals(COMPLETE.head(), observation=True, cov=cov)
        for each in (fit, alone)
    )
    assert_allclose(ours.xs(trait, level="trait"), own, rtol=1e-4)
    assert fit.confint(f"r2(marginal, {trait})")["estimate"].item() == pytest.approx(
        alone.confint("r2(marginal)")["estimate"].item()
    )


def test_predictions_have_every_trait_and_residuals_only_those_seen():
    model, data = FLOCK.dense().at(FIT.components), FLOCK.data
    values = model.effects(1, FLOCK.root)[0][data["g"] - 1]
    expected = (
        np.column_stack([np.ones(len(data)), data["x"]]) @ model.beta.reshape(2, 2).T + values
    )
    assert_allclose(FIT.predict(data.drop(columns=["a", "b"])).unstack(), expected, atol=1e-7)
    assert_allclose(FIT.residuals.unstack(), data[["a", "b"]] - expected, atol=1e-7)


def test_each_traits_transform_is_undone_on_its_own():
    data = COMPLETE.assign(a=np.exp(COMPLETE["a"]))
    fit = poquim.fit("cbind(size = log(a), b) ~ f + (1 | g)", data)
    link, response = (fit.means("f", scale=scale) for scale in ("link", "response"))
    is_size = link["trait"] == "size"
    assert is_size.sum() == 3
    assert_allclose(response["lower"], np.where(is_size, np.exp(link["lower"]), link["lower"]))
    assert fit.means("f", at={"trait": "b"})["trait"].tolist() == ["b"] * 3


def test_an_offset_is_taken_from_every_trait():
    shifted = FLOCK.data.assign(a=FLOCK.data["a"] + FLOCK.data["pen"])
    shifted["b"] += shifted["pen"]
    fit = FLOCK.fit("cbind(a, b) ~ x + offset(pen) + (1 | g)", shifted)
    assert_allclose(fit.components, FIT.components, rtol=1e-5)


def test_nested_models_are_compared():
    table = poquim.compare(FLOCK.fit("cbind(a, b) ~ x + (1 || g)"), FIT)
    assert table["df"].iloc[1] == 1
    assert table["p_chi2"].iloc[1] == pytest.approx(
        FIT.test("cor(g, a, b) = 0", "gaussian").p_value, rel=1e-3
    )


@pytest.mark.parametrize("name", ["icc(g)", "var(g)", "cor(g)", "sd(residual)", "r2(marginal)"])
def test_a_quantity_must_name_its_traits(name):
    with refused("name the trait"):
        FIT.confint(name)


def test_the_command_and_its_report(cli, tmp_path):
    flock = Flock("kinship")
    flock.data.to_csv(records := tmp_path / "records.csv", index=False)
    flock.data.head(2).to_csv(new := tmp_path / "new.csv", index=False)
    flock.related["g"].to_csv(kinship := tmp_path / "kinship.csv")
    formula, page, effects = "cbind(a, b) ~ f + (1 | g)", tmp_path / "r.html", tmp_path / "e.csv"
    code, out, _ = cli(
        *("fit", records, formula, "--kinship", f"g={kinship}", "--means", "f", "--anova"),
        *("--predict", new, "--effects", effects, "--report", page, "--json"),
    )
    found, fit = json.loads(out), flock.fit(formula)
    assert code == 0 and found["traits"] == ["a", "b"] and found["records"] == 120
    assert found["quantities"]["cor(g, a, b)"]["lower"] == pytest.approx(
        fit.confint("cor(g, a, b)")["lower"].item(), rel=1e-4
    )
    assert [row["trait"] for row in found["predictions"]] == ["a", "b", "a", "b"]
    assert_allclose(
        [row["estimate"] for row in found["predictions"]], fit.predict(flock.data.head(2)), 1e-5
    )
    written = pd.read_csv(effects).pivot(index="level", columns="effect", values="accuracy")
    assert_allclose(written, fit.random_effects["g"][["accuracy(a)", "accuracy(b)"]], rtol=1e-5)
    assert "Covariance of g by trait" in page.read_text(encoding="utf-8")
