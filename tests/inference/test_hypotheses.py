"""Tests of hypotheses."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from shared.data import CROSSED, SLOPES, public
from shared.expect import refused
from shared.fits import PLATES, E, P, S, limits

import poquim

SLEEP = poquim.fit(SLOPES, poquim.datasets.load("sleepstudy"))


def test_zero_variance_halves_the_tail():
    data = public("lme4", "Pastes")
    full, reduced = (
        poquim.fit(f"strength ~ {terms}", data) for terms in ("(1|batch/cask)", "(1|batch:cask)")
    )
    drop = 2 * (full.loglik - reduced.loglik)
    for spelling in (
        "var(batch) = 0",
        "sd(batch) == 0",
        "icc(batch) = 0",
        "0 = var(batch) / var(residual)",
    ):
        assert full.test(spelling, "gaussian").p_value == pytest.approx(stats.chi2.sf(drop, 1) / 2)


def test_a_zero_slope_variance_takes_its_covariance_along(sleep):
    drop = 2 * (SLEEP.loglik - poquim.fit("Reaction ~ Days + (1|Subject)", sleep).loglik)
    test = SLEEP.test("var(Subject, Days) = 0", "gaussian")
    assert test.df == 2 and test.p_value == pytest.approx(
        stats.chi2.sf(drop, [1, 2]).mean(), rel=1e-4
    )
    drop = 2 * (SLEEP.loglik - poquim.fit("Reaction ~ Days + (Days||Subject)", sleep).loglik)
    assert SLEEP.test("cor(Subject, Days, Intercept) = 0", "gaussian").statistic == pytest.approx(
        drop, abs=1e-6
    )


def test_several_constraints_fall_back_to_wald():
    names = ["Days", "var(Subject, Days)"]
    gap = pd.concat([SLEEP.coefficients, SLEEP.components])[names] - [8, 20]
    expected = gap @ np.linalg.solve(SLEEP.vcov(fixed=True).loc[names, names], gap)
    for test in (
        SLEEP.test("coef(Days) = 8, var(Subject, Days) = 20"),
        SLEEP.test(["coef(Days) = 8", "var(Subject, Days) = 20"]),
    ):
        assert (test.method, test.df, test.statistic) == ("wald", 2, pytest.approx(expected))
        assert test.p_value == pytest.approx(stats.chi2.sf(expected, 2))
    assert PLATES.test("var(plate) = var(sample) = 1").df == 2


@pytest.mark.parametrize(
    ("hypothesis", "options", "method"),
    [
        ("var(plate) = var(sample)", {}, "region"),
        ("var(plate) = 0", {"cov": "kurtosis"}, "region"),
        ("var(plate) = 1", {"statistic": "lr"}, "lr"),
        ("var(plate) = 1", {"cov": "gaussian"}, "lr"),
        ("sd(plate) / coef(Intercept) = 0.1", {"cov": "gaussian"}, "region"),
        ("coef(Intercept) = 20", {}, "wald"),
    ],
)
def test_the_result_names_its_method(hypothesis, options, method):
    assert PLATES.test(hypothesis, **options).method == method


def test_model_is_another_name_for_gaussian():
    assert PLATES.summary("model") == PLATES.summary("gaussian")
    assert PLATES.test("icc(plate) = 0.3", "model") == PLATES.test("icc(plate) = 0.3", "gaussian")


def test_k_and_phi_are_in_the_papers_parameters():
    parts = PLATES.information("robust")
    inverse, k = np.linalg.inv(parts.gaussian), np.array([[1, 0], [0, 1], [0, -1]])
    gap = np.array([E, P / E, S / E]) @ k - [0.25, 0]
    expected = gap @ np.linalg.solve(
        k.T @ inverse @ (parts.observed + parts.estimated) @ inverse @ k, gap
    )
    assert PLATES.test(K=k, phi=[0.25, 0]).statistic == pytest.approx(expected)


@pytest.mark.parametrize("statistic", ["region", "lr", "wald"])
def test_one_sided_alternatives(statistic):
    both, less, greater = (
        PLATES.test("var(plate) = var(sample)", statistic=statistic, alternative=side).p_value
        for side in ("two-sided", "less", "greater")
    )
    assert (less, greater) == pytest.approx((both / 2, 1 - both / 2))


def test_satterthwaite_is_classical_in_balanced_designs(sleep):
    machines = poquim.fit("score ~ Machine + (1|Worker/Machine)", public("nlme", "Machines"))
    assert_allclose(machines.tidy("gaussian", intervals=False)["df"][1:3], 10, rtol=1e-5)
    slopes = [
        np.polyfit(part["Days"], part["Reaction"], 1)[0] for _, part in sleep.groupby("Subject")
    ]
    classical, row = stats.ttest_1samp(slopes, 0), SLEEP.tidy().set_index("term").loc["Days"]
    expected = [17, classical.pvalue, *classical.confidence_interval()]
    assert_allclose(row[["df", "p_value", "lower", "upper"]].astype(float), expected, rtol=1e-4)
    assert SLEEP.test("coef(Days) = 0").p_value == pytest.approx(classical.pvalue, rel=1e-4)
    assert_allclose(limits(SLEEP, "coef(Days)"), classical.confidence_interval(), rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PLATES.confint("var(plaet)"), r"no 'var\(plaet\)'. Did you mean 'var\(plate\)'"),
        (lambda: SLEEP.confint("i2"), "i2 is not defined for this model"),
        (lambda: PLATES.confint("__import__('os')"), "The model has no"),
        (lambda: PLATES.confint("var(plate) +"), "expected a number or a name"),
        (lambda: PLATES.confint("3"), "names no component"),
        (lambda: PLATES.confint("(" * 40 + "var(plate)" + ")" * 40), "limit of 30"),
        (lambda: PLATES.confint("var(plate)" + "+1" * 1000), "limit is 2,000"),
        (lambda: PLATES.confint(level=95), "between 0 and 1"),
        (lambda: PLATES.vcov("sandwich"), "cov must be one of"),
        (lambda: PLATES.test("var(plate)"), "needs '='"),
        (lambda: PLATES.test("var(plate) > 1"), "inequality"),
        (lambda: PLATES.test("var(plate) = -1"), "outside the parameter space"),
        (lambda: PLATES.test("icc(plate) = 1.5"), "outside the parameter space"),
        (lambda: PLATES.test("var(residual) = 0"), "positive residual variance"),
        (lambda: PLATES.test("var(plate) = 1, 2 * var(plate) = 2"), "repeat or contradict"),
        (lambda: PLATES.test("var(plate) = 0", alternative="less"), "cannot be negative"),
        (
            lambda: PLATES.test("var(plate) = 1, var(sample) = 1", alternative="less"),
            "one constraint",
        ),
        (lambda: PLATES.test("var(plate) = 1", plug_in_null=True), "belongs to the Wald test"),
        (lambda: PLATES.test(K=[1, 0]), "K has 2 rows. It needs 3"),
        (lambda: poquim.fit(CROSSED, {}, method="mle"), "method must be one of"),
    ],
)
def test_refusals(call, message):
    with refused(message):
        call()


@pytest.mark.parametrize("seed", range(40))
def test_a_correlated_effect_at_zero_is_the_model_without_it(seed):
    """Strong correlations pull the other variances to zero on the way, and they must recover."""
    rng, width, g = np.random.default_rng(seed), 2 + seed % 2, np.arange(140) // 7
    data = {"g": g, "x": rng.normal(rng.choice([0, 5]), size=140), "w": rng.normal(size=140)}
    effects = rng.normal(0, 2, size=(3, 1)) * rng.laplace(size=20) + rng.normal(0, 0.5, (3, 20))
    parts = effects[:, g] * [np.ones(140), data["x"], data["w"]]
    data["y"] = parts[:width].sum(axis=0) + rng.normal(size=140)
    more = " + w" * (width == 3)
    fit = poquim.fit(f"y ~ x + (x{more} | g)", data)
    for name, rest in (("var(g)", "0 + x"), ("var(g, x)", "1")):
        drop = 2 * (fit.loglik - poquim.fit(f"y ~ x + ({rest}{more} | g)", data).loglik)
        assert fit.test(f"{name} = 0", "gaussian").statistic == pytest.approx(drop, abs=1e-4)
