"""Each structure against N × N matrices: the maximum, both covariances, and predictions."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.correlated import Correlated
from shared.panels import panel

import poquim
from poquim._design.dependence import subjects
from poquim._solver.planning import costs, graph

TEXTS = {"ar1": "ar1(t | g{})", "cs": "cs(g{})", "us": "us(t | g)"}
# The structure, the random terms, and any options. h is crossed with the subjects.
CASES = {
    "ar1": ("ar1", [], {}),
    "ar1, negative": ("ar1", [], {"data": {"rho": -0.8}, "fixed_effects_of": "g"}),
    "ar1, uneven": ("ar1", [["s"]], {"data": {"times": (0, 0.3, 1.7, 2.2)}, "reml": False}),
    "ar1, nested": ("ar1", [["s"], ["g"]], {"data": {"times": range(7)}, "weights": True}),
    "ar1, crossed": ("ar1", [["h", "x"]], {"by": "a", "weights": True}),
    "ar1, by time": ("ar1", [["h"]], {"by": "t", "reml": False}),
    "ar1, assumed": ("ar1", [["h"]], {"assumed": 0.4}),
    "cs": ("cs", [], {"reml": False}),
    "cs, nested": ("cs", [["s"], ["h"]], {"by": "a"}),
    "cs, crossed": ("cs", [["h", "x"]], {"by": "t", "weights": True}),
    "cs, known": ("cs", [["s"], ["h"]], {"assumed": 0.6, "known": True}),
    "us": ("us", [], {}),
    "us, nested": ("us", [["s"]], {"weights": True, "reml": False}),
    "us, crossed": ("us", [["h", "x"]], {}),
}


def fit_and_model(name):
    kind, terms, options = CASES[name]
    data = panel(**options.get("data", {}))
    if "fixed_effects_of" in options:
        data["y"] -= data.groupby("g")["y"].transform("mean")
    by, assumed, known = (options.get(key) for key in ("by", "assumed", "known"))
    data = data.assign(w=1 / data["v"]) if known or "weights" in options else data
    fit = poquim.fit(
        " + ".join(["y ~ x", *(f"({'+'.join(['1', *rest])} | {g})" for g, *rest in terms)]),
        data,
        "reml" if options.get("reml", True) else "ml",
        weights="w" if "weights" in options else None,
        known_variance="v" if known else None,
        residual_by=by,
        correlation=TEXTS[kind].format(f", {assumed}" if assumed else ""),
    )
    model = Correlated(data, kind, terms, by, options.get("reml", True), assumed, bool(known))
    return fit, model.at(fit.components)


case = cache(fit_and_model)


@pytest.mark.parametrize("name", CASES)
def test_the_maximum_and_the_models_covariances(name):
    fit, model = case(name)
    assert fit.converged and fit.loglik == pytest.approx(model.loglik(model.theta), abs=1e-9)
    pull = np.outer(model.r, model.r) - model.p
    gradient, inverse = np.tensordot(model.parts, pull, 2) / 2, np.linalg.inv(model.information)
    assert gradient @ inverse @ gradient < 1e-6
    assert_allclose(fit.coefficients, model.beta)
    whole = fit.vcov("gaussian", fixed=True).to_numpy()
    assert_allclose(whole[:2, :2], model.beta_covariance, rtol=1e-7)
    assert_allclose(whole[2:, 2:], inverse, rtol=1e-4, atol=1e-7)
    assert_allclose(fit.residuals, model.residual(model.theta) @ model.r, atol=1e-8)
    assert (name == "ar1, negative") == (fit.components.get("cor(residual)", 0) < 0)


@pytest.mark.parametrize("name", CASES)
def test_the_robust_covariances(name):
    fit, model = case(name)
    components, coefficients = model.robust()
    whole, sizes = fit.vcov(fixed=True).to_numpy(), np.sqrt(components.diagonal())
    assert_allclose(whole[:2, :2], coefficients, rtol=1e-5)
    assert np.abs((whole[2:, 2:] - components) / np.outer(sizes, sizes)).max() < 3e-3


@pytest.mark.parametrize("name", ["ar1, by time", "cs, crossed", "us, nested"])
def test_satterthwaites_degrees_of_freedom(name):
    fit, model = case(name)
    pulled = model.q @ model.beta_covariance[:, 1]
    slopes = pulled @ model.parts @ pulled
    noise = slopes @ np.linalg.solve(model.observed_information(), slopes)
    degrees = fit.tidy("gaussian", intervals=False)["df"][1]
    assert degrees == pytest.approx(2 * model.beta_covariance[1, 1] ** 2 / noise, rel=2e-3)


@pytest.mark.parametrize("name", ["ar1, crossed", "cs, nested", "us, crossed"])
def test_many_panels_and_rounds_give_the_same(name, monkeypatch):
    """Dense algebra needs small designs, so send them down the routes of large ones too."""
    expected = case(name)[0].vcov(fixed=True)
    monkeypatch.setattr(subjects, "FEW_CELLS", 0)
    monkeypatch.setattr(costs, "ROUND_COST", 0)
    monkeypatch.setattr(costs, "LISTED_PAIR_COST", 0)
    monkeypatch.setattr(graph, "SMALL_BLOCK", 0)
    assert_allclose(fit_and_model(name)[0].vcov(fixed=True), expected, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize(
    "name", ["ar1", "ar1, negative", "ar1, crossed", "cs, nested", "us, nested"]
)
def test_a_missed_visit_is_predicted_as_its_conditional_mean(name):
    (fit, model), (kind, terms, options) = case(name), CASES[name]
    every = panel(**options.get("data", {}), kept=1.0).assign(w=1.0)
    seen = pd.MultiIndex.from_frame(model.data[["g", "t"]])
    new = every[~pd.MultiIndex.from_frame(every[["g", "t"]]).isin(seen)]
    both = pd.concat([model.data.assign(w=model.weights), new], ignore_index=True)
    joint, n = Correlated(both, kind, terms, options.get("by")), len(model.y)

    def predicted(theta):
        """The random part of each prediction at θ, and its error variance g₁ + g₂."""
        v = joint.v(theta)
        weights, q = np.linalg.solve(v[:n, :n], v[:n, n:]).T, np.linalg.solve(v[:n, :n], model.x)
        covariance, along = np.linalg.inv(model.x.T @ q), joint.x[n:] - weights @ model.x
        error = np.diag(v[n:, n:] - weights @ v[:n, n:] + along @ covariance @ along.T)
        return weights @ (model.y - model.x @ model.beta), error

    part, error = predicted(model.theta)
    assert_allclose(fit.predict(new), joint.x[n:] @ model.beta + part, atol=1e-8)
    if model.reml:
        steps = 1e-4 * np.linalg.cholesky(np.linalg.inv(model.information)).T
        g3 = sum(((predicted(model.theta + h)[0] - part) / 1e-4) ** 2 for h in steps)
        table = fit.prediction_intervals(new, cov="gaussian", observation=True)
        assert_allclose(table["se"] ** 2, error + 2 * g3, rtol=1e-3)


@pytest.mark.parametrize("name", ["ar1, crossed", "cs, nested", "us, nested"])
def test_the_diagnostics_whiten_the_residuals(name):
    fit, model = case(name)
    root = model.root()
    expected = root.T @ model.r / np.sqrt(np.diag(root.T @ model.p @ root))
    assert_allclose(fit.plot("qq").axes[0].lines[-1].get_ydata(), np.sort(expected), atol=1e-8)
    if name == "ar1, crossed":
        a, b = np.nonzero(model.same & (model.t[:, None] == model.t - 1))
        lag_one = (
            expected[a] @ expected[b] / np.linalg.norm(expected[a]) / np.linalg.norm(expected[b])
        )
        assert fit.plot("lags").axes[0].lines[-1].get_ydata()[0] == pytest.approx(lag_one)


@pytest.mark.parametrize("name", ["ar1", "ar1, uneven", "cs", "cs, nested"])
def test_a_profile_limit_of_the_correlation_lowers_the_likelihood_by_half_of_chi_squared(name):
    fit, model = case(name)
    j = model.size - 1
    for limit in fit.confint("cor(residual)", cov="gaussian").iloc[0, 2:]:
        start = np.where(np.arange(len(model.theta)) == j, limit, model.theta)
        best = model.best_loglik(start, np.delete(np.arange(len(start)), j))
        assert 2 * (fit.loglik - best) == pytest.approx(3.8415, abs=5e-3)
        test = fit.test(f"cor(residual) = {limit!r}", cov="gaussian")
        assert test.p_value == pytest.approx(0.05, abs=2e-4)


IDS, FAMILY = np.arange(1, 61), np.arange(60) // 3
SIBS = {
    "kinship": lambda: pd.DataFrame((np.eye(60) + (FAMILY[:, None] == FAMILY)) / 2, IDS, IDS),
    "pedigree": lambda: poquim.pedigree({"id": IDS, "sire": 100 + FAMILY, "dam": 200 + FAMILY}),
}


@pytest.mark.parametrize(
    ("kind", "form"), [("ar1", "kinship"), ("ar1", "pedigree"), ("us", "pedigree")]
)
def test_related_subjects_have_the_maximum_and_only_us_has_cumulants(kind, form):
    data = panel(60).assign(g=lambda rows: rows["g"] + 1)
    data["y"] -= 0.25 * data.groupby("s")["y"].transform("mean")
    related, correlation = {"g": SIBS[form]()}, TEXTS[kind].format("")
    fit = poquim.fit("y ~ x + (1 | g)", data, related=related, correlation=correlation)
    # Full sibs are a family's effect and an effect of their own, each with half the variance.
    model = Correlated(data, kind, [["s"], ["g"]])

    def loglik(theta):
        return model.loglik(np.append(theta[:-1], [theta[-1] / 2] * 2))

    theta = fit.components.to_numpy()
    assert theta[-1] > 0.1 and fit.loglik == pytest.approx(loglik(theta))
    slopes = [loglik(theta + h) - loglik(theta - h) for h in 1e-4 * np.eye(len(theta))]
    assert np.abs(slopes).max() < 1e-6
    if kind == "us":
        assert_allclose(fit.vcov(), fit.vcov("kurtosis"))
        assert not np.allclose(fit.vcov(), fit.vcov("gaussian"), rtol=0.01)
        return
    with pytest.warns(poquim.PoquimWarning, match="normal"):
        assert_allclose(fit.vcov(), fit.vcov("gaussian"))
