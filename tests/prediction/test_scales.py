"""Means and predictions on the scale of a transformed response."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from shared.expect import refused, warned
from shared.experiment import experiment

import poquim

DATA = experiment().assign(p=lambda d: special.expit(d["y"] / 3))
P = DATA["p"]


def fit(left):
    return poquim.fit(f"{left} ~ a + x + (1|g)", DATA)


@pytest.mark.parametrize(
    ("left", "forward", "contrast"),
    [
        ("log(p)", np.log, "ratio"),
        ("I(-3 * np.log2(100 * p) + 1)", lambda p: -3 * np.log2(100 * p) + 1, "ratio"),
        ("log(p, 5)", lambda p: np.log(p) / np.log(5), "ratio"),
        ("log(p / v)", np.log, "ratio"),
        ("log(p + 0.5)", lambda p: np.log(p + 0.5), "difference"),
        ("log1p(p)", np.log1p, "difference"),
        ("qlogis(p)", special.logit, "odds ratio"),
        ("log(p / (1 - p))", special.logit, "odds ratio"),
        ("qlogis(1 - p)", lambda p: special.logit(1 - p), "difference"),
        ("qnorm(p)", special.ndtri, "difference"),
        ("asin(sqrt(p))", lambda p: np.arcsin(np.sqrt(p)), "difference"),
        ("I(1000 / p)", lambda p: 1000 / p, "difference"),
        ("I((p^0.3 - 1) / 0.3)", lambda p: (p**0.3 - 1) / 0.3, "difference"),
        ("scale(p)", lambda p: (p - P.mean()) / P.std(), "difference"),
        ("I(p - mean(p))", lambda p: p - P.mean(), "difference"),
    ],
)
def test_the_transform_of_a_mean_on_the_response_is_the_mean(left, forward, contrast):
    found = fit(left)
    link, own = (found.means("a", scale=scale) for scale in ("link", "response"))
    assert_allclose(forward(own["estimate"]), link["estimate"], atol=1e-9)
    ends = ["lower", "upper"]
    assert_allclose(np.sort(forward(own[ends].to_numpy())), link[ends], atol=1e-9)
    assert (own["lower"] < own["upper"]).all()
    slopes = (forward(own["estimate"] + 1e-7) - forward(own["estimate"] - 1e-7)) / 2e-7
    assert_allclose(own["se"] * slopes.abs(), link["se"], rtol=1e-5)
    pair, (a, b) = found.means("a", pairs=True, scale="response").iloc[0], own["estimate"][:2]
    expected = {"ratio": a / b, "odds ratio": a / (1 - a) / b * (1 - b), "difference": a - b}
    assert (pair["contrast"], pair["estimate"]) == (contrast, pytest.approx(expected[contrast]))


def test_predictions_are_transformed_with_their_limits():
    found, columns = fit("log(p)"), ["estimate", "lower", "upper"]
    assert_allclose(found.predict(scale="response"), np.exp(found.fitted))
    link, own = (found.prediction_intervals(DATA[:5], scale=s) for s in (None, "response"))
    assert_allclose(own[columns], np.exp(link[columns]))


def test_a_limit_beyond_a_roots_range_is_zero():
    table = fit("sqrt(v)").prediction_intervals(level=1 - 1e-9, observation=True, scale="response")
    assert table["lower"].min() == 0
    found, far = poquim.fit("sqrt(p) ~ a + y + (1|g)", DATA), {"y": -1000}
    with warned("3 estimate.s. lie where the transformed response cannot"):
        assert found.means("a", at=far, scale="response")["se"].isna().all()
    with refused("Compare them on the formula's own scale"):
        found.means("a", at=far, scale="response", pairs=True)


def test_the_population_is_the_average_over_groups_of_an_untransformed_response():
    assert_allclose(fit("p").predict(scale="population"), fit("p").predict(random=False))
    with refused("population.*transformed response 'log.p.'"):
        fit("log(p)").predict(scale="population")


@pytest.mark.parametrize("left", ["abs(y)", "I(x^2)", "floor(y)", "I(log(p) - log(v))"])
def test_a_response_that_cannot_be_undone_is_refused(left):
    with refused("cannot be undone"):
        poquim.fit(
            f"{left} ~ a + (1|g)", DATA.assign(x=DATA["x"] - DATA["x"].quantile(0.01))
        ).means("a", scale="response")


def test_the_command_gives_ratios_cells_and_slopes(cli, tmp_path):
    DATA.to_csv(tmp_path / "d.csv", index=False)
    words = "fit", tmp_path / "d.csv", "log(p) ~ a * x + I(v > 1 | x > 9) + (1|g)", "--no-intervals"
    found = poquim.fit(words[2], DATA)
    cells = "--means", "a * I(v > 1 | x > 9)", "--scale", "response", "--mean-weights=proportional"
    text = " ".join(cli(*words, *cells)[1].split())
    assert "back-transformed from log(p)" in text and "Ratios of a *" in text
    assert "p:False / q:False" in text
    slopes = json.loads(cli(*words, "--means", "a", "--trend", "x", "--json")[1])["means"]["a"]
    assert_allclose([row["estimate"] for row in slopes], found.means("a", trend="x")["estimate"])
    assert "belong to --means" in cli(*words, "--trend", "x")[2]
