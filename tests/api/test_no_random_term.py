"""Models with no random term, against their closed forms and a general optimiser."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from shared.expect import refused
from shared.experiment import experiment

import poquim

DATA = experiment(90)
DATA["count"] = np.random.default_rng(0).poisson(np.exp(DATA["y"] / 3))
DATA = DATA.assign(event=DATA["y"] > 2, size=np.exp(DATA["y"] / 4), times=DATA["h"] % 4 + 1)
DATA["share"] = special.expit(DATA["y"] / 3 - 1)
X, Y = np.column_stack([np.ones(90), DATA["x"]]), DATA["y"].to_numpy()


def test_plain_regression_is_least_squares():
    fit, line = poquim.fit("y ~ x", DATA), stats.linregress(DATA["x"], Y)
    table = fit.tidy("gaussian")
    assert_allclose(table["estimate"][:2], [line.intercept, line.slope])
    assert_allclose(table["se"][:2], [line.intercept_stderr, line.stderr])
    assert_allclose(table["df"][:2], 88)
    assert table["p_value"][1] == pytest.approx(line.pvalue)
    assert fit.components.item() == pytest.approx((fit.residuals**2).sum() / 88)
    assert fit.random_effects == {} and fit.summary().startswith("Linear model by REML")


def test_the_sandwich_is_hc2():
    data = DATA.assign(y=Y * (1 + DATA["x"] ** 2))
    fit, inverse = poquim.fit("y ~ x", data), np.linalg.inv(X.T @ X)
    pulls = X @ inverse * (fit.residuals / np.sqrt(1 - np.diag(X @ inverse @ X.T))).values[:, None]
    assert fit.tidy()["se"][1] == pytest.approx(np.linalg.norm(pulls[:, 1]), rel=1e-6)
    assert_allclose(fit.influence()["row"].iloc[:, :2], pulls, rtol=1e-5)


def test_a_new_observation_has_the_textbook_interval():
    fit, row = poquim.fit("y ~ x", DATA), np.array([1.0, 3.0])
    found = fit.prediction_intervals({"x": [3.0]}, cov="gaussian", observation=True).iloc[0]
    se = np.sqrt(fit.components.item() * (1 + row @ np.linalg.inv(X.T @ X) @ row))
    assert found["upper"] - found["estimate"] == pytest.approx(stats.t.ppf(0.975, 88) * se, 1e-4)


def test_the_common_effect_is_the_precision_weighted_mean():
    fit, weights = poquim.fit("y ~ 1", DATA, "ml", known_variance="v"), 1 / DATA["v"]
    mean = np.average(Y, weights=weights)
    assert fit.coefficients.item() == pytest.approx(mean) and fit.components.empty
    assert fit.tidy("gaussian")["se"].item() == pytest.approx(weights.sum() ** -0.5)
    assert fit.loglik == pytest.approx(stats.norm.logpdf(Y, mean, DATA["v"] ** 0.5).sum())
    assert fit.heterogeneity["Q"] == pytest.approx(weights @ (Y - mean) ** 2)
    assert "Cochran's Q" in fit.summary() and "Variance components" not in fit.summary()
    with refused("needs both"):
        fit.confint("i2")


LAWS = {
    "binomial": ("event", lambda y, eta, _: stats.bernoulli.logpmf(y, special.expit(eta))),
    "poisson": ("count", lambda y, eta, _: stats.poisson.logpmf(y, np.exp(eta))),
    "negative_binomial": (
        "count",
        lambda y, eta, shape: stats.nbinom.logpmf(y, shape, shape / (shape + np.exp(eta))),
    ),
    "gamma": ("size", lambda y, eta, shape: stats.gamma.logpdf(y, shape, 0, np.exp(eta) / shape)),
    "beta": (
        "share",
        lambda y, eta, shape: stats.beta.logpdf(y, *shape * special.expit([eta, -eta])),
    ),
}


@pytest.mark.parametrize("family", LAWS)
def test_each_family_has_its_maximum_and_serves_as_a_null(family):
    name, density = LAWS[family]
    y = DATA[name].to_numpy(float)
    best = optimize.minimize(
        lambda at: -density(y, X @ at[:2], np.exp(at[2])).sum(), [0.0, 0.0, 1.0], tol=1e-9
    )
    fit = poquim.fit(f"{name} ~ x", DATA, family=family)
    assert fit.converged and fit.loglik == pytest.approx(-best.fun, abs=1e-5)
    assert_allclose(fit.coefficients, best.x[:2], atol=1e-4)
    mixed = poquim.fit(f"{name} ~ x + (1 | g)", DATA, family=family)
    table = poquim.compare(fit, mixed)
    assert table["statistic"].iloc[1] == pytest.approx(2 * (mixed.loglik - fit.loglik), abs=1e-7)
    assert table["p_value"].iloc[1] == pytest.approx(mixed.test("var(g) = 0").p_value)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_a_row_that_counts_several_times_is_as_many_independent_rows(family):
    formula = f"{LAWS[family][0]} ~ x"
    weighted = poquim.fit(formula, DATA, family=family, weights="times")
    repeated = poquim.fit(formula, DATA.loc[DATA.index.repeat(DATA["times"])], family=family)
    assert_allclose(weighted.tidy()["se"], repeated.tidy()["se"], rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"known_variance": "v"}, {"residual_by": "a"}], ids=str)
def test_compare_takes_it_as_the_null(options):
    null, mixed = (poquim.fit(f"y ~ x{term}", DATA, **options) for term in ("", " + (1 | g)"))
    row = poquim.compare(mixed, null).iloc[1]
    assert row["statistic"] == pytest.approx(2 * (mixed.loglik - null.loglik)) and row["df"] == 1
    assert row["p_value"] == pytest.approx(mixed.test("var(g) = 0").p_value)


def test_many_responses_are_each_their_own_regression():
    responses = np.column_stack([Y**power for power in (1, 2, 3, 4, 5)])
    table = poquim.fit_many("~ x", DATA, responses, intervals=True, n_jobs=1)
    alone = poquim.fit("I(y^3) ~ x", DATA).tidy()
    columns = ["estimate", "se", "lower", "upper"]
    assert_allclose(table[table["response"] == 2][columns], alone[columns], rtol=1e-6)


def test_the_command_reports_it(cli, tmp_path):
    DATA.to_csv(file := tmp_path / "data.csv")
    page = tmp_path / "report.html"
    code, out, _ = cli("fit", file, "y ~ a", "--known-variance", "v", "--report", page)
    assert code == 0 and "Cochran" in out and "We fitted the linear model" in page.read_text()
    code, _, err = cli("fit", file, "y ~ a", "--effects", tmp_path / "effects.csv")
    assert code == 2 and "needs a random term" in err
