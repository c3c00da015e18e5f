"""The rest of an analysis, for generalised models."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.generalised import integrals, log_density
from scipy import optimize, special, stats
from shared.expect import refused, silent, warned
from shared.outcomes import LINKS, outcomes

import poquim

PLAIN = "y ~ x + (1 | g)"
BINARY, COUNTS = (
    outcomes("binomial", size=12),
    outcomes("negative_binomial", intercept=1.5, shape=2),
)


def true_model(family, seed, rows=600, mean=1.0):
    rng, g = np.random.default_rng(seed), np.arange(rows) // 6
    eta = mean + 0.7 * rng.normal(size=rows // 6)[g]
    shape = 3.0 if family == "negative_binomial" else 1e9
    y = rng.binomial(8, special.expit(eta)) if family == "binomial" else None
    y = rng.poisson(rng.gamma(shape, np.exp(eta) / shape)) if y is None else y
    left = "cbind(y, 8 - y)" if family == "binomial" else "y"
    return f"{left} ~ (1 | g)", pd.DataFrame({"y": y, "g": g})


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma", "beta", "binomial"])
def test_weights_count_rows(family):
    data = outcomes(family, groups=20).assign(w=np.arange(120) % 3 + 1)
    weighted = poquim.fit(PLAIN, data, family=family, weights="w")
    repeated = poquim.fit(PLAIN, data.loc[data.index.repeat(data["w"])], family=family)
    assert weighted.loglik == pytest.approx(repeated.loglik, abs=1e-6)
    assert_allclose(weighted.vcov("model", True), repeated.vcov("model", True), 5e-3, 1e-7)
    assert "as many times as its weight" in weighted.summary()


def test_the_profile_interval_against_the_integral():
    data = outcomes("binomial", trials=6)
    fit = poquim.fit("cbind(y, n - y) ~ (1 | g)", data, family="binomial")
    density = log_density("binomial", "logit", data["y"].to_numpy(), trials=6)
    g = data["g"].to_numpy()
    for limit in fit.confint("var(g)", cov="model").iloc[0, 2:]:
        found = optimize.minimize_scalar(
            lambda b, v=limit: -integrals(density, np.full(len(g), b), g, v).sum(), (0, 1), tol=1e-4
        )
        assert 2 * (fit.loglik + found.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=5e-3)
    assert (fit.tidy("model")["df"][:1] == np.inf).all() and fit.tidy()["df"][0] < 60


def test_compare_takes_families_and_one_approximation():
    poisson, wide = (poquim.fit(PLAIN, COUNTS, family=f) for f in ("poisson", "negative_binomial"))
    table = poquim.compare(wide, poisson, cov="model")
    ratio = 2 * (wide.loglik - poisson.loglik)
    assert list(table.index) == [f"{PLAIN}; poisson", f"{PLAIN}; negative_binomial"]
    assert table["p_value"].iloc[1] == pytest.approx(stats.chi2.sf(ratio, 1) / 2, rel=1e-3)
    assert poquim.compare(wide, poisson)["p_value"].iloc[1] < 0.01
    crossed = poquim.fit(f"{PLAIN} + (1 | h)", COUNTS, family="poisson")
    table, by_laplace = (
        poquim.compare(poisson, crossed),
        poquim.fit(PLAIN, COUNTS, family="poisson", nodes=1),
    )
    assert table.attrs["nodes"] == [1, 1] and abs(poisson.loglik - by_laplace.loglik) > 0.01
    assert_allclose(table["loglik"], [by_laplace.loglik, crossed.loglik])
    larger = poquim.fit("y ~ x + f + (1 | g)", COUNTS, family="poisson")
    p_value = poquim.compare(poisson, larger)["p_value"].iloc[1]
    assert p_value == pytest.approx(larger.anova()["p_value"]["f"], rel=0.02)
    rows = COUNTS.assign(row=COUNTS.index)
    each_row = poquim.fit("y ~ (1 | g) + (1 | row)", rows, family="poisson")
    with warned("is not nested"):
        poquim.compare(each_row, wide)
    with refused("density and another gives it chances"):
        poquim.compare(poisson, poquim.fit(PLAIN, COUNTS))
    logit = poquim.fit("y ~ (1 | g)", BINARY, family="binomial")
    with warned("logit is not nested in .*probit"):
        poquim.compare(logit, poquim.fit(PLAIN, BINARY, family="binomial", link="probit"))


def test_a_counts_share_of_zero_is_its_variance_of_zero():
    fit = poquim.fit(PLAIN, COUNTS, family="negative_binomial")
    assert fit.test("icc(g) = 0").p_value == fit.test("var(g) = 0").p_value
    lower = fit.confint("shape")["lower"].item()
    assert fit.test(f"shape = {lower}").p_value == pytest.approx(0.05, abs=1e-3)
    mean = np.exp(fit.predict(random=False, scale="link").mean())
    shape, variance = fit.components
    share = variance / (variance + np.log(1 + 1 / mean + 1 / shape))
    assert fit.confint("icc(g)")["estimate"].item() == pytest.approx(share)


def test_the_jackknife_refits_the_family():
    data = outcomes("gamma", groups=6)
    fit = poquim.fit(PLAIN, data, family="gamma")
    refits = [poquim.fit(PLAIN, data[data["g"] != g], family="gamma") for g in range(6)]
    mean = np.mean([each.components["shape"] for each in refits])
    assert fit.jackknife("shape").estimate == pytest.approx(
        6 * fit.components["shape"] - 5 * mean, 1e-3
    )


def test_predictions_and_trends():
    fit = poquim.fit("y ~ f * x + (1 | g)", BINARY, family="binomial")
    linked, chances = fit.prediction_intervals(scale="link"), fit.prediction_intervals()
    limits = ["estimate", "lower", "upper"]
    assert_allclose(special.expit(linked[limits]), chances[limits])
    assert_allclose(chances["estimate"] + fit.residuals, BINARY["y"], atol=1e-9)
    assert (linked["se"].to_numpy() > fit.random_effects["g"]["sd(Intercept)"][BINARY["g"]]).all()
    assert fit.means("f", trend="x")["estimate"][0] == pytest.approx(fit.coefficients["x"])
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(BINARY), fit.fitted)
    assert set(pickle.loads(pickle.dumps(fit)).means("f", pairs=True)["contrast"]) == {"odds ratio"}


@pytest.mark.parametrize("family", LINKS)
def test_quantile_residuals_are_normal_where_the_model_is_true(family):
    data = outcomes(family, groups=100, size=5, trials=3)
    left = "cbind(y, n - y)" if family == "binomial" else "y"
    fit = poquim.fit(f"{left} ~ x + (x || g) + (1 | h)", data, family=family)
    _, values = fit._analysis.point.quantile_residuals()
    assert stats.kstest(values, "norm").pvalue > 0.01 and abs(values.std() - 1) < 0.08
    assert np.array_equal(values, fit._analysis.point.quantile_residuals()[1])


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_a_true_model_gets_no_caution(family):
    with silent():
        for seed, mean in enumerate((-2.0, 0.0, 3.0)):
            poquim.fit(*true_model(family, seed, mean=mean), family=family)


def test_overdispersion_and_zeros_get_cautions():
    formula, data = true_model("negative_binomial", 0, mean=2.0)
    with warned('overdispersed.*Try family="negative_binomial"'):
        poquim.fit(formula, data, family="poisson")
    # That, and no missing slope, is why the robust error is far above the model's.
    fit = poquim.fit("y ~ x + (1 | g)", data.assign(x=np.sin(data.index)), family="poisson")
    assert fit.tidy()["se"][1] > 1.5 * fit.tidy("model", intervals=False)["se"][1]
    assert "slope" not in fit.summary()
    with warned("overdispersed.*numbers the rows"):
        poquim.fit("cbind(y, 200 - y) ~ (1 | g)", data, family="binomial")
    data.loc[::4, "y"] = 0
    with warned(f"too many zeros: {(data['y'] == 0).sum()}, where"):
        poquim.fit(formula, data, family="negative_binomial")


def test_a_variance_that_rises_for_ever_gets_a_caution():
    g = np.arange(40) // 5
    # In each group the successes are the rows with the largest x, from a threshold of its own.
    data = {"x": np.arange(40) % 5, "g": g, "y": np.arange(40) % 5 > g % 4}
    with warned("effects all but separate the response"):
        fit = poquim.fit(PLAIN, data, family="binomial")
    assert fit.components["var(g)"] > 100


def test_fit_many():
    data = outcomes("binomial", trials=5).assign(m=5, k=lambda d: 5 + d["g"] % 3)
    data = data.assign(p=data["y"] / 5, q=data["y"] / data["k"], bad=data["y"] / 7)
    table = poquim.fit_many(
        "~ x + (1 | g)",
        data,
        ["p", "q", "bad"],
        family="binomial",
        weights=["m", "k", "n"],
        intervals=True,
    )
    for name, trials in (("p", "m"), ("q", "k")):
        alone = poquim.fit(f"{name} ~ x + (1 | g)", data, family="binomial", weights=trials).tidy()
        assert_allclose(table[table["response"] == name][list(alone)[2:]], alone.iloc[:, 2:])
    assert table["status"].iloc[-1] == "failed" and "whole number" in table["message"].iloc[-1]
    words = BINARY.assign(w=np.array(["no", "yes"])[BINARY["y"]])
    table = poquim.fit_many("~ x + (1 | g)", words, ["y", "w"], family="binomial", link="probit")
    assert_allclose(table["estimate"][:3], table["estimate"][3:])


def test_the_command(cli, tmp_path):
    data = BINARY.assign(y=np.array(["no", "yes"])[BINARY["y"] * (BINARY["f"] != "c")])
    data.to_csv(path := tmp_path / "data.csv", index=False)
    command = "fit", path, "y ~ x + f + (1 | g)", "--family", "binomial", "--means", "f"
    code, out, err = cli(*command, "--nodes", 9, "--json", "--predict", path, "--anova")
    found = json.loads(out)
    assert code == 0 and "Separation" in err
    assert [found[key] for key in ("method", "family", "link", "nodes")] == [
        "ml",
        "binomial",
        "logit",
        9,
    ]
    assert found["coefficients"]["f[T.c]"]["estimate"] is None
    assert found["ratios"]["x"]["upper"] == pytest.approx(
        np.exp(found["coefficients"]["x"]["upper"])
    )
    assert found["mean_scale"] == "for a typical group"
    code, out, _ = cli(*command, "--scale", "population", "--report", tmp_path / "report.html")
    assert code == 0 and "Odds ratios, with" in out and "averaged over groups" in out
    page = (tmp_path / "report.html").read_text()
    assert "the logit link and adaptive quadrature" in page and page.count("<img") == 7
    code, _, err = cli("fit", path, "x ~ (1 | g)", "--family", "poisson")
    assert code == 2 and "line " in err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poison"}, "family must be one of"),
        ({"link": "log"}, "needs a family"),
        ({"nodes": 5}, "nodes needs a family"),
        ({"family": "poisson", "nodes": 0}, "whole number from 1"),
        ({"family": "poisson", "nodes": 5}, "needs one grouping factor"),
        ({"family": "poisson", "method": "reml"}, "REML belongs to the linear model"),
        ({"family": "poisson", "known_variance": "t"}, "known_variance cannot be used with family"),
        ({"family": "poisson", "residual_by": "f"}, "residual_by cannot be used with family"),
    ],
)
def test_arguments_that_make_no_sense(options, message):
    with refused(message):
        poquim.fit("y ~ (1 | g) + (1 | h)", COUNTS, **options)


def test_what_belongs_to_the_linear_model_is_refused_by_name():
    fit = poquim.fit(PLAIN, COUNTS, family="poisson")
    for call in (
        lambda: fit.vcov("kurtosis"),
        lambda: fit.tidy("poquim"),
        lambda: fit.moments,
        lambda: fit.information(),
        lambda: fit.confint("reliability(g)"),
        lambda: fit.prediction_intervals(observation=True),
        lambda: fit.test("var(g) = 0", statistic="wald"),
        lambda: fit.test(K=[1]),
    ):
        with refused("belongs to the linear model"):
            call()
    with refused("its family gives each row a variance"):
        fit.confint("var(residual)")
    with refused("shape already gives each row a spread"):
        poquim.fit("y ~ (1 | row)", COUNTS.assign(row=COUNTS.index), family="negative_binomial")


def test_a_few_large_groups_with_slopes_of_their_own_leave_few_degrees_of_freedom():
    rng, (g, place) = np.random.default_rng(0), np.divmod(np.arange(400), 10)
    x, size = place / 9 - 0.5, np.where(g < 4, 30.0, 1.0)
    y = rng.poisson(20 * size * np.exp(rng.normal(size=40)[g] * (0.3 + x)))
    data = {"y": y, "x": x, "size": size, "g": g}
    fit = poquim.fit("y ~ x + offset(log(size)) + (1 | g)", data, family="poisson")
    # The four hold three quarters of the information, and all but the whole of the excess.
    assert 2.9 < fit.tidy(intervals=False)["df"][1] < 3.5


def test_upper_limits_allow_for_the_bias_of_ml(monkeypatch):
    """With a large shape this is a balanced linear model of log y, whose bias is known."""
    rng, g = np.random.default_rng(0), np.arange(80) // 4
    data = {f"x{i}": rng.normal(size=20)[g] for i in range(8)} | {"g": g}
    data["y"] = rng.gamma(1e4, np.exp(rng.normal(size=20)[g]) / 1e4)
    formula = f"y ~ {' + '.join(list(data)[:8])} + (1 | g)"
    fit = poquim.fit(formula, data, family="gamma")
    moved = fit.confint("var(g)").iloc[0]
    monkeypatch.setattr(type(fit._analysis.point), "neglected_bias", 0.0)
    plain = poquim.fit(formula, data, family="gamma").confint("var(g)").iloc[0]
    assert moved["upper"] - plain["upper"] == pytest.approx(moved["estimate"] * 9 / 20, rel=0.01)
    assert moved["lower"] == plain["lower"]


def test_shares_do_not_depend_on_how_the_rows_are_aggregated():
    data = outcomes("binomial", size=20).assign(x=lambda d: d["x"].round())
    table = data.groupby(["g", "x"])["y"].agg(["sum", "size"]).reset_index()
    counted = data.groupby(["g", "x", "y"]).size().reset_index(name="n")
    right, names = "~ x + (x || g)", ["icc(g)", "r2(marginal)"]
    expected = poquim.fit(f"y {right}", data, family="binomial").confint(names)
    for fit in (
        poquim.fit(f"cbind(sum, size - sum) {right}", table, family="binomial"),
        weighted := poquim.fit(f"y {right}", counted, family="binomial", weights="n"),
    ):
        assert_allclose(fit.confint(names), expected, rtol=2e-3)
    with refused("stands for several"):
        weighted.plot("residuals")
    with warned("weights are the trials"):
        poquim.fit(f"cbind(sum, size - sum) {right}", table, family="binomial", weights="size")


def test_a_population_mean_has_the_variance_of_a_slope_that_is_not_fixed():
    fit = poquim.fit("y ~ f + (x | g)", COUNTS, family="poisson")
    logs = np.log(fit.predict(COUNTS.assign(f="a"), scale="population"))
    assert fit.means("f", scale="population")["estimate"][0] == pytest.approx(np.exp(logs.mean()))


def test_a_population_mean_far_from_the_data_gets_a_caution():
    g = np.arange(60) // 5
    data = {"g": g, "y": np.random.default_rng(0).poisson(5 * (g < 4))}
    with warned("averaged over normal effects.*far from the data's"):
        poquim.fit("y ~ (1 | g)", data, family="poisson").predict(scale="population")
    with silent():
        poquim.fit(*true_model("poisson", 0), family="poisson").predict(scale="population")


def test_the_jackknife_takes_what_separation_leaves():
    data = outcomes("binomial", groups=6, trials=8)
    data, formula = data.assign(y=data["y"] * (data["f"] != "a")), "cbind(y, n - y) ~ f + (1 | g)"
    fit, rest = (poquim.fit(formula, d, family="binomial") for d in (data, data[data["f"] != "a"]))
    found = fit.jackknife("coef(f[T.c]) - coef(f[T.b])")
    assert found.se == pytest.approx(rest.jackknife("coef(f[T.c])").se, rel=1e-3)
    with refused("undefined in a refit"):
        fit.jackknife("coef(f[T.c])")


def test_the_command_gives_rates(cli, tmp_path):
    COUNTS.to_csv(path := tmp_path / "data.csv", index=False)
    formula = "y ~ f + offset(log(t)) + (1 | g)"
    command = "fit", path, formula, "--family", "poisson", "--means", "f"
    found = json.loads(cli(*command, "--at", "t=1", "--at", "f=a,c", "--json")[1])
    rates = [row["estimate"] for row in found["means"]["f"]]
    assert len(rates) == 2 and found["mean_scale"] == "for a typical group, with log(t) at 0"
    assert rates[0] == pytest.approx(np.exp(found["coefficients"]["Intercept"]["estimate"]))
    assert cli("fit", path, formula, "--at", "t=1")[0] == cli(*command, "--at", "t")[0] == 2


def test_a_fit_pickles_after_its_shares_have_been_found():
    counts = {"y": [0, 1, 3, 2, 5, 9, 4, 2, 7, 1, 0, 2], "g": np.arange(12) // 3}
    fit = poquim.fit("y ~ (1 | g)", counts, family="poisson")
    expected = fit.confint("icc(g)")
    assert pickle.loads(pickle.dumps(fit)).confint("icc(g)").equals(expected)
