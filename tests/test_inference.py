"""Quantities, tests and intervals."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from conftest import CROSSED, SLOPES, public, refused, warned
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from random_designs import random_design
from scipy import optimize, stats

import poquim

PLATES = poquim.fit(CROSSED, poquim.datasets.load("Penicillin"))
SLEEP = poquim.fit(SLOPES, poquim.datasets.load("sleepstudy"))
E, P, S = PLATES.components


def limits(fit, quantity, **options):
    return fit.confint(quantity, **options)[["lower", "upper"]].to_numpy()[0]


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("icc(plate)", lambda e, p, s: p / (e + p + s)),
        ("4 * var(plate) / (var(plate) + var( residual ))", lambda e, p, s: 4 * p / (p + e)),
        ("-var(plate)^2 - 2 ** -1 - var(`sample`) / 2 / 3", lambda e, p, s: -(p**2) - 0.5 - s / 6),
        ("6 * sd(plate) / sd(sample)", lambda e, p, s: 6 * np.sqrt(p / s)),
        ("sd(plate) - sqrt(var(sample) + 1e-1)", lambda e, p, s: np.sqrt(p) - np.sqrt(s + 0.1)),
        ("log(var(plate)) * exp(var(residual))", lambda e, p, s: np.log(p) * np.exp(e)),
        (
            "var(plate) * var(residual) / (var(plate) + var(residual))^2",
            lambda e, p, s: p * e / (p + e) ** 2,
        ),
        ("(var(plate) - 0.5)^2", lambda e, p, s: (p - 0.5) ** 2),
    ],
)
def test_value_and_delta_method(text, function):
    gradient = optimize.approx_fprime([E, P, S], lambda v: function(*v), 1e-8)
    row = PLATES.confint(text).iloc[0]
    assert row["estimate"] == pytest.approx(function(E, P, S))
    assert row["se"] == pytest.approx(np.sqrt(gradient @ PLATES.vcov() @ gradient), rel=1e-4)
    assert row["lower"] < row["estimate"] < row["upper"]


def test_intervals_follow_monotone_maps():
    ratio = limits(PLATES, "var(plate) / var(residual)")
    assert_allclose(
        limits(PLATES, "4 * var(plate) / (var(plate) + var(residual))"),
        4 * ratio / (1 + ratio),
        rtol=1e-5,
    )
    assert_allclose(limits(PLATES, "sd(residual) / sd(plate)"), ratio[::-1] ** -0.5, rtol=1e-5)
    assert_allclose(
        limits(PLATES, "1 - log(var(plate) / var(residual))"),
        1 - np.log(ratio[::-1]),
        rtol=1e-4,
        atol=1e-5,
    )


def test_an_estimate_on_the_boundary():
    fit = poquim.fit("Yield ~ (1|Batch)", public("lme4", "Dyestuff2"))
    variance, ratio = limits(fit, "var(Batch)"), limits(fit, "var(Batch) / var(residual)")
    assert variance[0] == 0 == ratio[0] and variance[1] > 0
    assert_allclose(limits(fit, "sd(Batch)"), np.sqrt(variance), rtol=1e-5)
    assert_allclose(limits(fit, "icc(Batch)"), ratio / (1 + ratio), rtol=1e-5)
    assert_allclose(limits(fit, "var(residual) / var(Batch)"), [1 / ratio[1], np.inf], rtol=1e-5)
    assert_allclose(limits(fit, "log(var(Batch))"), [-np.inf, np.log(variance[1])], rtol=1e-5)
    assert fit.test("var(Batch) = 0").p_value == 1
    assert "0*" in fit.summary() and "var(Batch) is estimated as zero" in fit.summary()


def test_a_limit_at_infinity():
    fit = poquim.fit("strength ~ (1|batch/cask)", public("lme4", "Pastes"))
    inverse = limits(fit, "var(batch) / var(batch:cask)")
    assert inverse[0] == 0
    assert_allclose(
        limits(fit, "var(batch:cask) / var(batch)"), [1 / inverse[1], np.inf], rtol=1e-5
    )


QUANTITIES = {
    "var(a)": lambda s, v: s[1] - v,
    "var(a, x)": lambda s, v: s[3] - v,
    "cov(a, Intercept, x)": lambda s, v: s[2] - v,
    "cor(a, Intercept, x)": lambda s, v: s[2] / np.sqrt(s[1] * s[3] + 1e-300) - v,
}


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 7])
def test_profile_limits_against_a_dense_optimiser(seed):
    formula, data, method, model = random_design(seed, "(x|a)")
    fit = poquim.fit(formula, data, method)
    for name, constraint in QUANTITIES.items():
        for limit in limits(fit, name, cov="gaussian"):
            if limit not in (0, 1, -1):
                best = model.best_loglik(np.random.default_rng(0), 4, partial(constraint, v=limit))
                assert 2 * (fit.loglik - best) == pytest.approx(
                    stats.chi2.ppf(0.95, 1), abs=2e-3
                ), name
    assert np.abs(limits(fit, "cor(a, Intercept, x)")).max() <= 1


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
    assert PLATES.test("var(plate) = var(sample)").method == "lr"


def test_k_and_phi_are_in_the_papers_parameters():
    parts = PLATES.information("robust")
    inverse, k = np.linalg.inv(parts.gaussian), np.array([[1, 0], [0, 1], [0, -1]])
    gap = np.array([E, P / E, S / E]) @ k - [0.25, 0]
    expected = gap @ np.linalg.solve(
        k.T @ inverse @ (parts.observed + parts.estimated) @ inverse @ k, gap
    )
    assert PLATES.test(K=k, phi=[0.25, 0]).statistic == pytest.approx(expected)


@pytest.mark.parametrize("statistic", ["lr", "wald"])
def test_one_sided_alternatives(statistic):
    both, less, greater = (
        PLATES.test("var(plate) = var(sample)", statistic=statistic, alternative=side).p_value
        for side in ("two-sided", "less", "greater")
    )
    assert (less, greater) == pytest.approx((both / 2, 1 - both / 2))


def test_satterthwaite_is_classical_in_balanced_designs(sleep):
    machines = poquim.fit("score ~ Machine + (1|Worker/Machine)", public("nlme", "Machines"))
    assert_allclose(machines.tidy(intervals=False)["df"][1:3], 10, rtol=1e-5)
    slopes = [
        np.polyfit(part["Days"], part["Reaction"], 1)[0] for _, part in sleep.groupby("Subject")
    ]
    classical, row = stats.ttest_1samp(slopes, 0), SLEEP.tidy().set_index("term").loc["Days"]
    expected = [17, classical.pvalue, *classical.confidence_interval()]
    assert_allclose(row[["df", "p_value", "lower", "upper"]].astype(float), expected, rtol=1e-4)
    assert SLEEP.test("coef(Days) = 0").p_value == pytest.approx(classical.pvalue, rel=1e-4)
    assert_allclose(limits(SLEEP, "coef(Days)"), classical.confidence_interval(), rtol=1e-5)


def test_cautions_on_few_and_on_dominant_levels(penicillin):
    with warned("'sample' has only 6 levels, too few to estimate a kurtosis"):
        assert "'sample' has only 6 levels" in poquim.fit(CROSSED, penicillin).summary()
    rng, g = np.random.default_rng(0), np.repeat(np.arange(40), [200] + [4] * 39)
    fit = poquim.fit("y ~ (1|g)", {"y": rng.normal(size=40)[g] + rng.normal(size=len(g)), "g": g})
    assert (
        "A few levels of 'g' dominate" in fit.summary("poquim") and "dominate" not in fit.summary()
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PLATES.confint("var(plaet)"), r"no 'var\(plaet\)'. Did you mean 'var\(plate\)'"),
        (lambda: SLEEP.confint("icc(Subject)"), "total variance depends on the covariate"),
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


WORDS = [
    "var(plate)",
    "sd(sample)",
    "icc(plate)",
    "coef(Intercept)",
    "var(",
    "log(",
    "sqrt(",
    "exp(",
    "0",
    "2",
    "1e308",
    *"()+-*/^=,. `",
]


@settings(max_examples=600)
@given(st.one_of(st.text(max_size=20), st.lists(st.sampled_from(WORDS), max_size=9).map("".join)))
def test_any_text_parses_or_is_refused(text):
    vocabulary = PLATES._analysis.vocabulary
    for parse in (vocabulary.quantity, vocabulary.equations):
        try:
            assert parse(text)
        except poquim.PoquimError as error:
            assert str(error)


def compound(inner):
    binary = st.builds("({}{}{})".format, inner, st.sampled_from("+-*/^"), inner)
    return binary | st.builds("{}({})".format, st.sampled_from(["log", "sqrt", "exp", "-"]), inner)


LEAVES = [
    "var(plate)",
    "sd(sample)",
    "icc(plate)",
    "var(residual)",
    "coef(Intercept)",
    "0",
    "2",
    "1e300",
]
EXPRESSIONS = st.recursive(st.sampled_from(LEAVES), compound, max_leaves=4)


@settings(max_examples=150)
@given(EXPRESSIONS)
def test_any_expression_gives_a_result_or_is_refused(text):
    try:
        row = PLATES.confint(text).iloc[0]
        assert not (row["lower"] > row["estimate"] + 1e-9 or row["upper"] < row["estimate"] - 1e-9)
        assert 0 <= PLATES.test(f"{text} = 1").p_value <= 1
    except poquim.PoquimError as error:
        assert str(error)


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
