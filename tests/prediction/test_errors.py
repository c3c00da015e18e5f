"""The mean squared error of predictions, against its definition with dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles.dense import Dense, columns
from shared.experiment import experiment

import poquim

DATA = experiment(130)
X = np.column_stack([np.ones(130), DATA["x"]])
TERMS = [columns(DATA["g"], X[:, 0], X[:, 1]), columns(DATA["h"])]
FORMULA = "y ~ x + (x|g) + (1|h)"


def dense_errors(model, sigma, residuals, beta_covariance, known):
    """For the fitted rows, whose random part has the covariance `shared` with the response."""
    random = np.arange(len(sigma)) >= residuals
    model.at(sigma)
    shared = np.tensordot(sigma * random, model.parts, 1)
    weights = model.inverse @ shared
    g1, u = np.diag(shared - shared @ weights), model.x - weights.T @ model.x
    slopes = (model.inverse @ (model.parts * random[:, None, None] - model.parts @ weights))[known:]
    inverse = np.linalg.inv(model.g[known:, known:])
    g3 = np.einsum("jk,jai,kai->i", inverse, slopes, model.v @ slopes)
    out = g1 + np.vecdot(u @ beta_covariance, u) + 2 * g3
    if not model.reml:
        means = (
            -np.einsum("ab,jab->j", model.beta_covariance, model.q.T @ model.parts @ model.q) / 2
        )
        parts = model.parts * random[:, None, None]
        g1_slopes = np.einsum(
            "jii->ji", parts - 2 * parts @ weights + weights.T @ model.parts @ weights
        )
        out -= means[known:] @ inverse @ g1_slopes[known:]
    return out


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("option", [None, "weights", "known_variance", "residual_by"])
def test_fitted_rows_and_the_same_rows_as_new(option, method):
    given = {"weights": "w", "known_variance": "v", "residual_by": "a"}
    data = DATA.assign(w=1 / DATA["v"])
    fit = poquim.fit(FORMULA, data, method, **({option: given[option]} if option else {}))
    known, by = option == "known_variance", DATA["a"] if option == "residual_by" else None
    model, residuals = Dense(DATA["y"], X, TERMS, method == "reml", by), 1 if by is None else 3
    if option in ("weights", "known_variance"):
        model.parts[0] = np.diag(DATA["v"])
    sigma, fixed = np.array([*[1.0] * known, *fit.components]), fit.vcov(fixed=True).iloc[:2, :2]
    expected = dense_errors(model, sigma, residuals, fixed.to_numpy(), int(known))
    noise = np.tensordot(sigma[:residuals], model.parts[:residuals], 1).diagonal()
    for rows in (None, data):
        table = fit.prediction_intervals(rows)
        assert_allclose(table["estimate"], fit.fitted)
        assert_allclose(table["se"] ** 2, expected, rtol=3e-3)
        if method == "reml":
            observed = fit.prediction_intervals(rows, observation=True)
            assert_allclose(observed["se"] ** 2 - table["se"] ** 2, noise, rtol=1e-5)


def test_an_unseen_group_adds_its_variance():
    fit, new = poquim.fit(FORMULA, DATA), {"x": [2.0, np.nan], "g": [99, 1], "h": [99, 1]}
    mean, unseen = (
        fit.prediction_intervals(new, new_groups="zero", random=r) for r in (False, True)
    )
    assert unseen["se"][0] ** 2 - mean["se"][0] ** 2 == pytest.approx(
        fit.components @ [0, 1, 4, 4, 1]
    )
    assert unseen.iloc[1].isna().all()


def test_a_balanced_population_mean_has_its_t_interval(sleep):
    fit = poquim.fit("Reaction ~ Days + (Days|Subject)", sleep)
    found = fit.prediction_intervals({"Days": [0]}, cov="gaussian", random=False)
    assert_allclose(found, fit.confint("coef(Intercept)", cov="gaussian"), rtol=1e-5)


def test_a_variance_of_zero_leaves_prasad_and_raos_closed_form():
    y = np.tile([-0.5, 0.5], 10)
    fit = poquim.fit("y ~ (1|g)", {"y": y, "g": range(20)}, known_variance=np.ones(20))
    assert fit.components.item() == 0
    assert_allclose(fit.prediction_intervals()["se"] ** 2, 1 / 20 + 2 * 2 / 19, rtol=5e-3)


def test_an_observation_of_no_given_group_is_one_of_a_new_group():
    data = DATA.assign(w=1 / DATA["v"])
    fit = poquim.fit(FORMULA, data, weights="w")
    expected = fit.prediction_intervals(
        data.assign(g=-1, h=-1), new_groups="zero", observation=True
    )
    for rows in (None, data[["x", "w"]]):
        assert_allclose(fit.prediction_intervals(rows, random=False, observation=True), expected)
    z = np.eye(24)[DATA["g"]] + np.eye(24)[DATA["h"]]
    fit = poquim.fit_matrices(DATA["y"], X, {"z": z})
    mean, own = (fit.prediction_intervals(random=False, observation=o)["se"] for o in (False, True))
    assert_allclose(
        own**2 - mean**2, fit.components.iloc[0] + fit.components.iloc[1] * (z**2).sum(1)
    )


@pytest.mark.parametrize("cov", ["robust", "gaussian"])
@pytest.mark.parametrize("seed", range(12))
def test_no_interval_is_inside_that_of_its_own_mean(seed, cov):
    rng = np.random.default_rng(seed)
    g = np.append(np.arange(5), np.zeros(4 * (seed % 3), dtype=int))
    data = {"g": g, "x": rng.normal(size=len(g)), "v": rng.exponential(0.3, len(g)) ** 2}
    data["y"] = rng.normal(0, 0.4, 5)[g] + rng.normal(size=len(g)) * np.sqrt(data["v"])
    fit = poquim.fit("y ~ x + (1|g)", data, known_variance="v" if seed % 3 < 2 else None)
    new = {"x": [0, 3] * 2, "g": [9, 9, 1, 1], "v": [0.01] * 4}
    means = fit.means("x", at={"x": [0, 3]}, cov=cov)["upper"].to_numpy()
    population, group, row = (
        fit.prediction_intervals(new, 0.95, cov, "zero", random, observation)["upper"].to_numpy()
        for random, observation in ((False, False), (True, False), (True, True))
    )
    assert (means <= population[:2]).all() and (population[:2] <= group[:2] + 1e-6).all()
    assert (group <= row + 1e-6).all()


def test_many_means_have_the_degrees_of_freedom_of_each_alone():
    fit, x = poquim.fit("y ~ x + (1|g) + (1|h)", DATA.assign(y=DATA["y"] * DATA["x"])), range(-9, 9)
    alone = [fit.means("x", at={"x": each})["df"].item() for each in x]
    assert_allclose(fit.means("x", at={"x": x})["df"], alone)
