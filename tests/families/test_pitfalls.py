"""Data on which generalised mixed models are known to go wrong."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.generalised import MEANS, integrals, laplace, log_density
from scipy import integrate, special, stats
from shared.data import public
from shared.expect import refused, silent, warned
from shared.outcomes import outcomes

import poquim
from poquim._likelihood.generalised import modes

BINARY, COUNTS = outcomes("binomial", size=10), outcomes("poisson", intercept=1.0)
PLAIN = "y ~ x + (1 | g)"


def with_value(data, row, value):
    return data.assign(y=data["y"].astype(float).mask(data.index == row, value))


@pytest.mark.parametrize(
    ("family", "level", "value"), [("binomial", "c", 1), ("binomial", "a", 0), ("poisson", "b", 0)]
)
def test_a_separated_level_is_named_and_the_rest_is_the_fit_without_it(family, level, value):
    data = BINARY if family == "binomial" else COUNTS
    data, formula = data.assign(y=data["y"].mask(data["f"] == level, value)), "y ~ x + f + (1 | g)"
    with warned(f"Separation.*is {value} throughout the level.*'{level}' of 'f'"):
        fit = poquim.fit(formula, data, family=family)
    rest = poquim.fit(formula, data[data["f"] != level], family=family)
    assert fit.converged and fit.loglik == pytest.approx(rest.loglik, abs=1e-6)
    names = ["coef(x)", "var(g)", "icc(g)", "r2(marginal)"]
    assert_allclose(fit.confint(names), rest.confint(names), rtol=1e-3)
    at = {"x": 0.0}
    means, kept = fit.means("f", at=at).set_index("f"), rest.means("f", at=at).set_index("f")
    assert_allclose(means.drop(level), kept, rtol=1e-3)
    assert means.loc[level, "estimate"] == value and means.loc[level][1:].isna().all()
    assert (fit.fitted[data["f"] == level] == value).all()
    assert_allclose(fit.predict(data), fit.fitted, atol=1e-9)
    lost = fit.tidy().set_index("term").loc["f[T.c]" if level == "a" else f"f[T.{level}]"]
    assert lost["estimate"] == (-np.inf if level == "b" else np.inf) and np.isnan(lost["se"])
    with warned("'f' has no F test, since separation"):
        assert fit.anova()["p_value"].isna().tolist() == [False, True]
    with refused("cannot be tested, since separation"):
        fit.test(f"coef({lost.name}) = 0")


def test_a_covariate_that_separates_is_named():
    data = BINARY.assign(z=BINARY["x"].clip(lower=0), y=BINARY["y"] | (BINARY["x"] > 0))
    with warned("Separation.*'z' can predict it exactly"):
        fit = poquim.fit("y ~ z + t + (1 | g)", data, family="binomial")
    rest = poquim.fit("y ~ t + (1 | g)", data[data["z"] == 0], family="binomial")
    assert fit.coefficients["z"] == np.inf
    assert_allclose(fit.confint("coef(t)"), rest.confint("coef(t)"), rtol=1e-3)
    with warned("'x' can predict it exactly, in every row"):
        fit = poquim.fit("I(x > 0) ~ x + f + (1 | g)", data, family="binomial")
    assert fit.tidy()["se"].isna().all() and "Separation" in fit.summary()
    assert fit.coefficients["x"] == np.inf and fit.components.isna().all()
    # One row on the wrong side is enough for a finite estimate.
    data = data.assign(y=(data["x"] > 0) ^ (data["x"] == data["x"][data["x"] > 0.05].min()))
    assert np.isfinite(poquim.fit(PLAIN, data, family="binomial").coefficients).all()


def test_groups_that_separate_are_named():
    with refused("levels of 'g' separate the response"):
        poquim.fit("I(g %% 2) ~ x + (1 | g)", BINARY, family="binomial")


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_rates_are_refused_for_counts(family):
    with refused(r"whole numbers.*2\.5 in row 8 .*offset\(log\(exposure\)\)"):
        poquim.fit(PLAIN, with_value(COUNTS, 7, 2.5), family=family)
    # The row is named as in the data, though an earlier one is left out.
    with refused("is -1 in row 8"):
        poquim.fit(PLAIN, with_value(with_value(COUNTS, 2, np.nan), 7, -1), family=family)


def test_proportions_need_whole_trials():
    data = with_value(BINARY, 3, 0.25)
    with refused(r"0\.25 in row 4 .*trials as weights.*beta"):
        poquim.fit(PLAIN, data, family="binomial")
    with refused(r"whole number of successes.*row 4 .*beta"):
        poquim.fit(PLAIN, data.assign(n=3), family="binomial", weights="n")
    with refused(r"successes of .* whole numbers.*row 4 "):
        poquim.fit("cbind(y, n) ~ (1 | g)", data, family="binomial")
    with refused("weights are whole numbers.*row 1 "):
        poquim.fit(PLAIN, data, family="binomial", weights="t")


def test_successes_need_their_failures():
    cbpp = public("lme4", "cbpp")
    with refused(r"is 2 in row 1 .*cbind\(successes, failures\)"):
        poquim.fit("incidence ~ (1 | herd)", cbpp, family="binomial")
    with refused(r"If 2 codes a success, write factor\(y\)"):
        poquim.fit(PLAIN, BINARY.assign(y=BINARY["y"] + 1), family="binomial")
    with refused("failures .* row 1 .* has -12"):
        poquim.fit("cbind(incidence, incidence - size) ~ (1 | herd)", cbpp, family="binomial")
    with warned(r"looks like the total.*cbind\(incidence, size - incidence\)"):
        poquim.fit("cbind(incidence, size) ~ period + (1 | herd)", cbpp, family="binomial")
    rare = cbpp.assign(well=3 * cbpp["size"] - cbpp["incidence"])
    fit = poquim.fit("cbind(incidence, well) ~ period + (1 | herd)", rare, family="binomial")
    assert "total" not in fit.summary()


def test_two_columns_and_a_weighted_proportion_are_one_model():
    data = outcomes("binomial", trials=np.arange(180) % 7)
    data["p"], right = data["y"] / data["n"].clip(lower=1), "~ x + f + factor(h %% 2) + (1 | g)"
    with warned("26 of 180 rows were left out"):
        both = poquim.fit(f"cbind(y, n - y) {right}", data, family="binomial")
    weighted = poquim.fit(f"p {right}", data, family="binomial", weights="n")
    assert both.loglik == pytest.approx(weighted.loglik) and both.nobs == weighted.nobs
    for result in (
        lambda fit: fit.confint(["var(g)", "coef(x)", "r2(marginal)", "r2(conditional)"]),
        lambda fit: fit.means("f", weights="proportional").iloc[:, 1:],
        lambda fit: fit.residuals,
    ):
        assert_allclose(result(both), result(weighted), rtol=1e-6)


def test_a_boolean_or_a_factor_says_which_level_is_the_success():
    plain, words = (
        poquim.fit(PLAIN, BINARY, family="binomial"),
        np.array(["no", "yes"])[BINARY["y"]],
    )
    forms = {"True": BINARY["y"] == 1, "yes": words, "no": pd.Categorical(words, ["yes", "no"])}
    for success, y in forms.items():
        fit = poquim.fit(PLAIN, BINARY.assign(y=y), family="binomial")
        assert f"A success is a row in which y is '{success}'" in fit.summary()
        chances = fit.predict(BINARY.drop(columns="y"))
        assert_allclose(1 - chances if success == "no" else chances, plain.fitted, rtol=1e-5)
    with refused("needs two levels, but 'f' has 3"):
        poquim.fit("f ~ (1 | g)", BINARY, family="binomial")
    with warned('Boolean.*family="binomial"'):
        poquim.fit(PLAIN, BINARY)
    with refused('two levels .*family="binomial"'):
        poquim.fit(PLAIN, BINARY.assign(y=words))


@pytest.mark.parametrize("left", ["cbind(one, 9 * one)", "I(row %% 10 == 0)"])
def test_equal_proportions_give_a_variance_of_zero(left):
    data = {"one": np.ones(200), "row": np.arange(200), "g": np.arange(200) // 10}
    fit = poquim.fit(f"{left} ~ (1 | g)", data, family="binomial")
    assert fit.converged and fit.components["var(g)"] == 0
    assert fit.coefficients["Intercept"] == pytest.approx(special.logit(0.1))
    with refused("constant: it is 0 in every row"):
        poquim.fit("I(one > 1) ~ (1 | g)", data, family="binomial")


def test_few_binary_rows_get_quadrature_or_a_caution():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(400), rng.integers(1, 5, 400))
    y = rng.binomial(1, special.expit(2**0.5 * rng.normal(size=400)[g]))
    data = {"y": y, "g": g, "h": rng.integers(20, size=len(g)), "row": np.arange(len(g))}
    with silent():
        fit = poquim.fit("y ~ (1 | g)", data, family="binomial")
    variance, fixed = fit.components["var(g)"], np.full(len(y), fit.coefficients["Intercept"])
    exact = integrals(log_density("binomial", "logit", y), fixed, g, variance).sum()
    assert fit.loglik == pytest.approx(exact, abs=5e-4)
    with warned("levels of 'g' hold as few as 2.6 binary.*biased low"):
        crossed = poquim.fit("y ~ (1 | g) + (1 | h)", data, family="binomial")
    assert crossed.converged and crossed.components["var(g)"] < 0.8 * variance
    with refused(r"\(1 \| row\) cannot be estimated from the binary response"):
        poquim.fit("y ~ (1 | row)", data, family="binomial")


def test_any_number_of_nodes_gives_one_scale():
    data = outcomes("negative_binomial", shape=2.0, intercept=1.5)
    fits = [poquim.fit(PLAIN, data, family="negative_binomial", nodes=n) for n in (1, 2, 9, 25)]
    assert np.ptp([fit.loglik for fit in fits]) < 0.2
    assert abs(fits[2].loglik - fits[3].loglik) < 1e-3
    for fit in fits:
        assert_allclose(fit.components, fits[-1].components, rtol=0.03)


def test_a_negative_binomial_of_poisson_like_counts_is_the_poisson_fit():
    data = outcomes("binomial", trials=12, intercept=-1.0)
    wide, plain = (poquim.fit(PLAIN, data, family=f) for f in ("negative_binomial", "poisson"))
    assert wide.converged and wide.components["shape"] == np.inf
    assert wide.loglik == pytest.approx(plain.loglik, abs=1e-6)
    assert_allclose(wide.tidy("model")["se"][:2], plain.tidy("model")["se"][:2], rtol=1e-3)
    assert "this is the Poisson fit" in " ".join(wide.summary().split())
    for cov in ("robust", "model"):
        lower, upper = wide.confint("shape", cov=cov).iloc[0, 2:]
        assert 3 < lower < 1000 and upper == np.inf
    assert poquim.compare(plain, wide)["p_value"].iloc[1] == 1


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_counts_from_zero_to_millions_in_crossed_groups(family):
    rng, data = np.random.default_rng(1), COUNTS
    eta = 7 + 4 * rng.normal(size=30)[data["g"]] + rng.normal(size=8)[data["h"]]
    data = data.assign(y=rng.poisson(np.exp(eta)))
    fit = poquim.fit("y ~ x + (1 | g) + (1 | h)", data, family=family)
    assert data["y"].min() == 0 and data["y"].max() > 1e6 and fit.converged
    assert 8 < fit.components["var(g)"] < 30
    assert np.corrcoef(fit.predict(scale="link"), eta)[0, 1] > 0.995


def test_offsets_in_new_rows_in_means_and_alone():
    fit = poquim.fit("y ~ f + offset(log(t)) + (1 | g)", COUNTS, family="poisson")
    assert_allclose(fit.predict(COUNTS), fit.fitted)
    assert_allclose(fit.predict(COUNTS.assign(t=2 * COUNTS["t"])), 2 * fit.fitted)
    rates = fit.means("f", at={"t": 1})["estimate"]
    assert rates[0] == pytest.approx(np.exp(fit.coefficients["Intercept"]))
    assert_allclose(fit.means("f")["estimate"], rates * COUNTS["t"].mean())
    alone = poquim.fit("y ~ 0 + offset(log(t)) + (1 | g)", COUNTS, family="poisson")
    assert_allclose(alone.predict(COUNTS, random=False), COUNTS["t"])
    assert "var(g)" in alone.summary() and alone.confint("icc(g)").notna().all(axis=None)


@pytest.mark.parametrize("longest", [10, 365])
def test_an_offset_that_was_not_logged(longest):
    rng = np.random.default_rng(0)
    time = rng.uniform(0.05, 1, len(COUNTS))
    data = COUNTS.assign(time=longest * time, y=rng.poisson(8 * time))
    with warned(r"offset 'time' runs from .* write offset\(log\(time\)\)"):
        assert np.isfinite(poquim.fit("y ~ offset(time) + (1 | g)", data, family="poisson").loglik)
    with silent():
        poquim.fit("y ~ offset(o) + (1 | g)", data.assign(o=np.log(1e3 * time)), family="poisson")
    for offset in ("0 + offset(o)", "offset(log(1e14 * time))"):
        fit = poquim.fit(
            f"y ~ {offset} + (1 | g)", data.assign(o=8 + np.log(time)), family="poisson"
        )
        assert "The offset" not in fit.summary()
    with refused(r"cannot be computed.*offset\(log\(time\)\)"):
        poquim.fit("y ~ offset(time) + (1 | g)", data.assign(time=1e6 * time), family="poisson")


def test_gamma_has_glmmtmbs_variance_and_names_its_shape(sleep):
    fit = poquim.fit("Reaction ~ Days + (Days | Subject)", sleep, family="gamma", nodes=1)
    # From glmmTMB 1.1.5, with Gamma(link = "log").
    assert_allclose(fit.components[["shape", "var(Subject)"]], [152.971, 0.0101723], rtol=1e-4)
    assert "coefficient of variation is 1 / sqrt(shape)" in fit.summary()
    shape, variation = fit.confint(["shape", "1 / sqrt(shape)"]).to_numpy()
    assert_allclose(variation[[0, 3, 2]], shape[[0, 2, 3]] ** -0.5, rtol=1e-4)


def test_a_tiny_gamma_shape_converges_and_other_links_are_refused_by_name():
    data = outcomes("gamma", shape=0.1, size=8)
    fit = poquim.fit(PLAIN, data, family="gamma", nodes=1)
    assert fit.converged and 0.07 < fit.components["shape"] < 0.14
    density = log_density("gamma", "log", data["y"].to_numpy(), fit.components["shape"])
    covariance = fit.components["var(g)"] * np.equal.outer(*[data["g"].to_numpy()] * 2)
    exact, _ = laplace(density, fit.predict(random=False, scale="link").to_numpy(), covariance)
    assert fit.loglik == pytest.approx(exact, abs=1e-4)
    for family, link in (("gamma", "inverse"), ("gamma", "identity"), ("binomial", "log")):
        with refused(f"The link '{link}' is not offered"):
            poquim.fit(PLAIN, BINARY, family=family, link=link)
    with refused("positive response.*is 0 in row 5"):
        poquim.fit(PLAIN, with_value(data, 4, 0), family="gamma")


def test_beta_counts_its_zeros_and_ones():
    data = with_value(with_value(with_value(outcomes("beta"), 5, 0), 9, 1), 11, 1)
    with refused(r'row 6 .* 1 zero\(s\) and 2 one\(s\).*family="binomial"'):
        poquim.fit(PLAIN, data, family="beta")


def test_errors_do_not_depend_on_a_covariates_scale_or_the_inner_tolerance(monkeypatch):
    def errors(data):
        fit = poquim.fit("y ~ x + t + (1 | g) + (1 | h)", data, family="poisson")
        return np.array([fit.tidy(cov, intervals=False)["se"][1:] for cov in ("model", "robust")])

    expected = errors(COUNTS)
    moved = COUNTS.assign(x=1e6 * COUNTS["x"], t=(COUNTS["t"] + 2000) / 1e4)[::-1]
    assert_allclose(errors(moved), expected * [1e-6, 1e4, 1, 1], rtol=1e-4)
    for tolerance in (1e-7, 1e-12):
        monkeypatch.setattr(modes, "TOLERANCE", tolerance)
        assert_allclose(errors(COUNTS), expected, rtol=1e-4)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "log"])
def test_means_are_for_a_typical_group_or_averaged_over_groups(link):
    family, data = ("poisson", COUNTS) if link == "log" else ("binomial", BINARY)
    fit = poquim.fit("y ~ f + x + (x || g) + (1 | h)", data, family=family, link=link)
    new, names = {"f": ["a"], "x": [2.0]}, [*fit.coefficients.index, *fit.components.index]

    def mean(theta):
        eta, sd = theta[0] + 2 * theta[3], (theta[4] + 4 * theta[5] + theta[6]) ** 0.5
        return integrate.quad(lambda z: MEANS[link](eta + sd * z) * stats.norm.pdf(z), -9, 9)[0]

    theta = np.append(fit.coefficients, fit.components)
    slopes = np.array([mean(theta + d) - mean(theta - d) for d in 1e-4 * np.eye(len(names))]) / 2e-4
    se = (slopes @ fit.vcov("model", fixed=True) @ slopes) ** 0.5
    typical = fit.means("f", at={"x": 2.0})
    averaged = fit.means("f", at={"x": 2.0}, scale="population", cov="model")
    assert typical["estimate"][0] == pytest.approx(MEANS[link](theta[0] + 2 * theta[3]))
    assert_allclose(averaged.loc[0, ["estimate", "se"]].astype(float), [mean(theta), se], 1e-4)
    assert typical.attrs["scale"] == "for a typical group"
    assert averaged.attrs["scale"] == "averaged over groups"
    predicted = fit.prediction_intervals(new, scale="population", cov="model")
    assert_allclose(predicted.iloc[0], averaged.loc[0, list(predicted)].astype(float), 1e-9)
    assert fit.predict(new, scale="population")[0] == pytest.approx(mean(theta), 1e-6)
