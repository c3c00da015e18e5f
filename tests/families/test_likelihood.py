"""Each family's likelihood, its gradient and its clusters' scores, against their definitions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.generalised import differences, integrals, laplace, log_density
from shared.expect import warned
from shared.outcomes import PAIRS, outcomes

import poquim
from poquim._covariance.cluster.clusterings import clusterings
from poquim._likelihood.families import series


def fitted(family, link, random, **options):
    data = outcomes(family, link, groups=16, trials=4)
    left = "cbind(y, n - y)" if family == "binomial" else "y"
    formula = f"{left} ~ x + offset(log(t) / 4) + {random}"
    return data, poquim.fit(formula, data, family=family, link=link, **options)


def off_the_maximum(fit):
    point = fit._analysis.point
    return point.moved(point.sigma + 0.1 * point.layout.is_variance * ~point.layout.is_held, 0.1)


def assert_gradient(point):
    size, free = point.layout.size, np.append(~point.layout.is_held, [True] * len(point.beta))

    def loglik(move):
        step = np.zeros(len(free))
        step[free] = move
        return point.moved(point.sigma + step[:size], step[size:]).loglik

    assert_allclose(point.gradient[free], differences(loglik, np.zeros(free.sum())), 1e-5, 2e-5)


def same_level(codes):
    return 1.0 * np.equal.outer(codes.to_numpy(), codes.to_numpy())


def crossed_covariance(fit, data):
    """The covariance of the rows' effects in a fit of (x | g) + (1 | h)."""
    v, z = fit.components, np.array([np.ones(len(data)), data["x"]])
    cross = v["cov(g, Intercept, x)"]
    own = z.T @ [[v["var(g)"], cross], [cross, v["var(g, x)"]]] @ z
    return own * same_level(data["g"]) + v["var(h)"] * same_level(data["h"])


def assert_laplace(fit, data, family, link, covariance):
    density = log_density(family, link, data["y"].to_numpy(), fit.components.get("shape"), 4)
    fixed = fit.predict(random=False, scale="link").to_numpy()
    loglik, effects = laplace(density, fixed, covariance)
    assert fit.converged and fit.loglik == pytest.approx(loglik, abs=1e-4)
    assert_allclose(fit.predict(scale="link"), fixed + effects, atol=1e-5)


@pytest.mark.parametrize(("family", "link"), PAIRS)
@pytest.mark.parametrize(("random", "nodes"), [("(x | g) + (1 | h)", 1), ("(x | g)", 3)])
def test_the_gradient_and_the_clusters_scores(family, link, random, nodes):
    data, fit = fitted(family, link, random, nodes=nodes)
    assert_gradient(point := off_the_maximum(fit))
    units, clustering = point.unit_scores(), clusterings(point.structure)[0]
    for t in point.layout.estimated_terms:
        assert_allclose(units.own(t)[0].sum(axis=-1), point.gradient[point.layout.slices[t]], 1e-9)
    # The scores for β add up over the rows and the levels that a cluster holds.
    total, working = 0, point.working
    for t in range(len(point.layout.widths)):
        effects = point.layout.matrix(working.sigma, t) @ units.for_coefficients(t)
        scores = (working.x_scores(t) * effects).sum(axis=1)
        if t in clustering.of_unit:
            scores = clustering.collect(clustering.of_unit[t], scores)
        total += scores.sum(axis=-1)
    assert_allclose(total, point.gradient[point.layout.size :], 1e-8)
    if nodes == 1:
        assert_laplace(fit, data, family, link, crossed_covariance(fit, data))


@pytest.mark.parametrize("random", ["(1 | g)", "(x || g)"])
def test_quadratures_gradient_holds_at_a_variance_of_zero(random):
    point = off_the_maximum(fitted("negative_binomial", "log", random, nodes=4)[1])
    assert_gradient(point)
    for j, step in enumerate(np.eye(point.layout.size)):
        edge = point.moved(point.sigma * (1 - step), 0.0)
        one, two = (edge.moved(edge.sigma + h * step, 0.0).loglik for h in (1e-5, 2e-5))
        assert edge.gradient[j] == pytest.approx((4 * one - two - 3 * edge.loglik) / 2e-5, 1e-4)


@pytest.mark.parametrize("family", ["binomial", "gamma"])
@pytest.mark.parametrize("kind", ["pedigree", "kinship"])
def test_relatives(family, kind):
    # Four families of four full sibs, whose parents have no records.
    sibs, ids = np.arange(16) // 4, np.arange(16) + 1
    matrix = (np.eye(16) + np.equal.outer(sibs, sibs)) / 2
    related = pd.DataFrame(matrix, ids, ids)
    if kind == "pedigree":
        related = poquim.pedigree({"id": ids, "sire": 100 + sibs, "dam": 200 + sibs})
    link, data = "logit" if family == "binomial" else "log", outcomes(family, groups=16, trials=4)
    left = "cbind(y, n - y)" if family == "binomial" else "y"
    data["a"] = data["g"] + 1
    fit = poquim.fit(f"{left} ~ x + (1 | a) + (1 | h)", data, family=family, related={"a": related})
    v = fit.components
    covariance = v["var(a)"] * matrix[data["g"]][:, data["g"]] + v["var(h)"] * same_level(data["h"])
    assert_laplace(fit, data, family, link, covariance)
    assert_gradient(off_the_maximum(fit))
    with warned("no independent clusters.*the model's"):
        assert_allclose(fit.vcov(fixed=True), fit.vcov("model", fixed=True))
    assert "model intervals" in fit.summary() and "accuracy(Intercept)" in fit.random_effects["a"]
    shares = fit.confint(["icc(a)", "r2(conditional)"])
    assert ((shares["lower"] < shares["estimate"]) & (shares["estimate"] < shares["upper"])).all()


def test_a_general_z():
    data = outcomes("poisson", groups=16)
    z = (np.eye(16)[data["g"]] + 0.5 * np.eye(16)[data["h"]]) / 1.25**0.5
    offset = np.log(data["t"])
    fit = poquim.fit_matrices(
        data["y"], data[["n", "x"]], {"g": z}, family="poisson", offset=offset
    )
    assert_laplace(fit, data, "poisson", "log", fit.components["var(g)"] * z @ z.T)
    assert_allclose(
        fit.predict(random=False, scale="link"), offset + data[["n", "x"]] @ fit.coefficients
    )
    assert_gradient(off_the_maximum(fit))


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial"])
def test_both_covariances_against_the_integrals_of_the_groups(family):
    """The model lacks a slope, so that the two differ. With 300 groups, leverages hardly count."""
    data, link = outcomes(family, groups=300, size=3, trials=4), "logit"
    left, link = ("cbind(y, n - y)", link) if family == "binomial" else ("y", "log")
    fit = poquim.fit(f"{left} ~ x + (1 | g)", data, family=family)
    y, x, g = (data[name].to_numpy() for name in "yxg")

    def logliks(theta):
        density = log_density(family, link, y, theta[2], 4)
        return integrals(density, theta[0] + theta[1] * x, g, theta[-1])

    theta = np.append(fit.coefficients, fit.components)
    assert fit.loglik == pytest.approx(logliks(theta).sum(), abs=5e-4)
    scores = differences(logliks, theta)
    bread = np.linalg.inv(-differences(lambda t: differences(logliks, t).sum(axis=1), theta, 1e-3))
    errors = np.sqrt(np.outer(bread.diagonal(), bread.diagonal()))
    assert_allclose(fit.vcov("model", fixed=True) / errors, bread / errors, atol=2e-3)
    moves, found = bread @ scores, fit.influence()["g"].to_numpy().T
    assert (np.linalg.norm(found - moves, axis=1) < 0.05 * np.linalg.norm(moves, axis=1)).all()
    floored = np.maximum(np.linalg.norm(moves, axis=1), bread.diagonal() ** 0.5)
    assert_allclose(fit.tidy(intervals=False)["se"][:2], floored[:2], rtol=0.04)


def test_the_series_join_their_functions():
    x = series.STIRLING_REACH * np.array([1 - 1e-12, 1 + 1e-12])
    for below, above in series.stirling_error(x):
        assert below == pytest.approx(above, rel=1e-9)
    below, above = series.log_ratio_slope(series.LOG_RATIO_REACH * x / series.STIRLING_REACH)
    assert below == pytest.approx(above, rel=1e-10)


def test_a_search_that_overshoots_the_modes_leaves_no_false_peak():
    # From one of the further starts, Newton's first step takes these means to about e⁶⁴.
    y, g, h = np.array(
        [[0, 0, 1, 417, 0, 290, 0, 341], [1, 0, 1, 3, 0, 3, 0, 3], [6, 3, 3, 2, 0, 6, 0, 5]]
    )
    x = [-0.634897, -1.399492, -0.002289, 0.959717, -0.584666, -0.156552, 0.951454, 1.019919]
    data = pd.DataFrame({"y": y, "x": x, "g": g, "h": h, "f": list("aabbbcca")})
    fit = poquim.fit("y ~ x + f + (x | g) + (1 | h)", data, family="poisson")
    covariance, eta = crossed_covariance(fit, data), fit.predict(scale="link").to_numpy()
    effects, means = eta - fit.predict(random=False, scale="link").to_numpy(), np.exp(eta)
    assert_allclose(effects, covariance @ (y - means), atol=1e-6)
    logdet = np.linalg.slogdet(np.eye(8) + means[:, None] * covariance)[1]
    loglik = log_density("poisson", "log", y)(eta).sum() - ((y - means) @ effects + logdet) / 2
    assert fit.loglik == pytest.approx(loglik, abs=1e-6)
