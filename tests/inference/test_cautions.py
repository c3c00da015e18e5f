"""What the summary says of the covariance."""

import numpy as np
from shared.data import CROSSED
from shared.expect import warned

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


def test_few_clusters_point_to_the_kurtosis_estimator(penicillin):
    assert "'sample' has only 6 levels" in said(CROSSED, penicillin)
    assert 'cov="kurtosis" is narrower' in said(CROSSED, penicillin)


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
