"""What the summary says of the covariance."""

import numpy as np
import pytest
from shared.data import CROSSED, public
from shared.expect import silent, warned

import poquim


def test_cautions_on_few_and_on_dominant_levels(penicillin):
    with warned("'sample' has only 6 levels, too few to estimate a kurtosis"):
        assert "'sample' has only 6 levels" in poquim.fit(CROSSED, penicillin).summary("kurtosis")
    rng, g = np.random.default_rng(0), np.repeat(np.arange(40), [200] + [4] * 39)
    fit = poquim.fit("y ~ (1|g)", {"y": rng.normal(size=40)[g] + rng.normal(size=len(g)), "g": g})
    assert "A few levels of 'g' dominate" in fit.summary(
        "poquim"
    ) and "dominate" not in fit.summary("kurtosis")


def said(formula, data):
    return " ".join(poquim.fit(formula, data).summary(intervals=False).split())


def test_few_or_uneven_clusters_get_advice_to_act_on(penicillin):
    text = said(CROSSED, penicillin)
    assert "'sample' has only 6 levels" in text and "Report the intervals" in text
    assert "narrower" not in text and "fixed effect." not in text
    assert "make it a fixed effect" in said(CROSSED, penicillin.query("sample < 'D'"))
    rng, g = np.random.default_rng(0), np.repeat(np.arange(40), [4] * 39 + [200])
    text = said("y ~ (1|g)", {"y": rng.normal(size=40)[g] + rng.normal(size=len(g)), "g": g})
    assert "40 levels of 'g' are so uneven" in text and "without '39'" in text


def test_a_dominant_group_and_a_missing_slope_are_named(sleep):
    without = said("Reaction ~ Days + (1|Subject)", sleep)
    assert "error of 'Days' is up to 1.9 times the model's" in without and "random slope" in without
    with_slope = said("Reaction ~ Days + (Days|Subject)", sleep)
    assert "'332' of 'Subject' dominates 'var(residual)'" in with_slope
    assert "random slope" not in with_slope


def test_data_that_obey_the_model_get_no_caution():
    rng, g = np.random.default_rng(0), np.arange(300) // 6
    data = {"x": rng.normal(size=300), "y": rng.normal(size=50)[g] + rng.normal(size=300), "g": g}
    assert "Cautions" not in said("y ~ x + (1|g)", data)


@pytest.mark.parametrize("random", ["(x|g)", "(x||g)", "(I(x + 3)|g)", "(1|g) + (1|g:x)"])
def test_no_slope_is_advised_that_the_model_has_or_cannot_have(random):
    # The first ten groups are a condition of their own, and vary far more in level and in slope.
    rng, g, x = np.random.default_rng(0), np.arange(600) // 6, np.tile([-1, 0, 1], 200)
    effects = rng.normal(size=(2, 100))[:, g] * np.where(g < 10, 6, 0.4)
    data = {"y": effects[0] + effects[1] * x + rng.normal(size=600), "x": x, "g": g, "c": g < 10}
    errors = poquim.fit(f"y ~ x * c + {random}", data).tidy
    assert (errors(intervals=False)["se"] > 2 * errors("gaussian", intervals=False)["se"])[
        2:4
    ].all()
    assert "random slope" not in said(f"y ~ x * c + {random}", data)
    assert "'x:c' is up to" in said("y ~ x * c + (1|g)", data)


def test_of_a_few_groups_none_is_the_odd_one_out():
    text = said("logDens ~ sample * factor(dilut) + (1|Block/sample)", public("nlme", "Assay"))
    assert "dominates" not in text and "random slope" not in text


def test_a_study_that_holds_most_of_the_weight_where_the_variance_is_zero():
    v, alike = np.array([1, 1, 0.05, 1, 1]), np.array([0.3, -0.2, 0.0, 0.1, 0.4])
    data = {"alike": alike, "apart": 10 * alike, "study": list("abcde"), "v": v}
    with warned(r"'c' of 'study' holds most of the weight for 'Intercept' \(83%\).*75%"):
        poquim.fit("alike ~ (1|study)", data, known_variance="v")
    with silent():
        poquim.fit("apart ~ (1|study)", data, known_variance="v")
        poquim.fit("alike ~ (1|study)", data, known_variance=np.ones(5))
    responses = np.column_stack([alike, 10 * alike] * 3)
    variances = np.column_stack([v, v, v[::-1], v, np.roll(v, 1), v])
    table = poquim.fit_many("~ (1|study)", data, responses, known_variance=variances)
    messages = table.groupby("response")["message"].first()
    assert messages.str[11:12].tolist() == ["c", "", "c", "", "d", ""]


def test_two_studies_are_no_boolean_response_and_numbered_studies_no_measurement():
    with silent():
        poquim.fit("y ~ (1|g)", {"y": [0.1, 0.9], "g": [1, 2]}, known_variance=[0.02, 0.05])
        data = {"y": np.sin(np.arange(20)), "g": 1.1 + np.arange(20) / 10}
        poquim.fit("y ~ (1|g)", data | {"g": data["g"].round(1)}, known_variance=np.full(20, 0.1))


def test_among_many_coefficients_chance_calls_for_no_slope():
    rng = np.random.default_rng(0)
    data = {
        "y": rng.normal(size=1600),
        "a": np.arange(1600) % 400,
        "g": rng.integers(50, size=1600),
    }
    assert "random slope" not in said("y ~ factor(a) + (1|g)", data)
