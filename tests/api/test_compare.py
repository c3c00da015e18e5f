"""Comparing fits."""

import itertools

import numpy as np
import pytest
from shared.expect import refused, warned
from shared.experiment import experiment

import poquim

DATA = experiment()


def fit(right, **options):
    return poquim.fit(f"y ~ {right}", DATA, **options)


@pytest.mark.parametrize(
    ("small", "large", "hypothesis"),
    [
        ("a + (1|g)", "a + x + (1|g)", "coef(x) = 0"),
        ("offset(0.4 * x) + (1|g)", "x + (1|g)", "coef(x) = 0.4"),
        ("I(x + v) + (1|g)", "x + v + (1|g)", "coef(x) = coef(v)"),
        ("x + (1|g)", "x + (1|h) + (1|g)", "var(h) = 0"),
        ("x + (1|g)", "x + (x|g)", "var(g, x) = 0"),
        ("x + (x||g)", "x + (x|g)", "cov(g, Intercept, x) = 0"),
    ],
)
def test_the_trusted_test_is_that_of_the_constraints(small, large, hypothesis):
    table = poquim.compare(fit(large), fit(small))
    assert table.index.tolist() == [f"y ~ {small}", f"y ~ {large}"]
    assert table["p_value"].iloc[1] == pytest.approx(fit(large).test(hypothesis).p_value, rel=1e-4)
    method = "ml" if "coef" in hypothesis else "reml"
    expected = [fit(each, method=method).loglik for each in (small, large)]
    assert table["loglik"].tolist() == pytest.approx(expected) and table.attrs["method"] == method


def test_under_normal_theory_only_a_boundary_changes_the_p_value():
    table = poquim.compare(fit("x + (1|g)"), fit("x + (1|g)", residual_by="b"), cov="gaussian")
    assert table["df"].iloc[1] == 3
    assert table["p_value"].iloc[1] == pytest.approx(table["p_chi2"].iloc[1], rel=1e-4)
    for large in ("x + (1|g) + (1|h) + (0 + x|g)", "x + v + (1|g) + (1|h)"):
        row = poquim.compare(fit("x + (1|g)"), fit(large), cov="gaussian").iloc[1]
        assert row["p_chi2"] / 8 < row["p_value"] < row["p_chi2"]


@pytest.mark.parametrize(
    ("right", "options"),
    [("v + a + (1|g)", {}), ("x + a + (1|h)", {}), ("x + a + (1|g)", {"weights": "v"})],
)
def test_fits_that_are_not_nested_get_no_p_value(right, options):
    with warned("not nested"):
        table = poquim.compare(fit("x + (1|g)"), fit(right, **options))
    assert table[["p_chi2", "p_value"]].isna().all(axis=None) and np.isfinite(table["aic"]).all()


def test_fits_of_other_rows_or_responses_are_refused():
    with refused("different rows: 240 and 239"):
        poquim.compare(fit("(1|g)"), poquim.fit("y ~ x + (1|g)", DATA[1:]))
    with refused("different responses"):
        poquim.compare(fit("(1|g)"), poquim.fit("I(2 * y) ~ x + (1|g)", DATA))
    with refused("two or more fits"):
        poquim.compare([fit("(1|g)"), fit("(1|h)")])


@pytest.mark.parametrize("cov", ["robust", "kurtosis", "gaussian"])
@pytest.mark.parametrize(
    ("smalls", "larges"),
    [
        (["(1|g)"], ["(f|g)", "(0 + f|g)", "(C(f, contr.sum)|g)", "(relevel(f, 3)|g)"]),
        (["(1|g)"], ["(on|g)", "(0 + on|g)", "(I(3 - 5 * on)|g)"]),
        (["(1|g)"], ["(x|g)", "(I(x + 1000)|g)"]),
        (["(x||g)"], ["(x|g)", "(I(5 - x)|g)"]),
        (["(0 + x|g)"], ["(x|g)", "(I(x - 2)|g)"]),
        (["(1|g/f)"], ["(f|g)", "(0 + f|g)"]),
        (["(x|g)", "(I(x - 3)|g)"], ["(x + v|g)", "(I(x + v) + I(v - x)|g)"]),
    ],
)
def test_the_coding_of_the_random_effects_changes_nothing(smalls, larges, cov):
    data = DATA.assign(f=DATA["b"].replace("v", "u"), on=DATA["b"] == "s")
    fits = [[poquim.fit(f"y ~ x + {each}", data) for each in side] for side in (smalls, larges)]
    first, *others = (poquim.compare(*pair, cov=cov).iloc[1] for pair in itertools.product(*fits))
    for other in others:
        assert other.tolist() == pytest.approx(first.tolist(), rel=2e-3)
