"""The default covariance, against its definition with dense matrices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.clusters import Clusters
from oracles.dense import Dense, columns
from oracles.random_designs import SHAPES, random_design
from scipy import stats
from shared.data import SLOPES
from shared.expect import refused, warned
from shared.matrices import assert_same_covariance

import poquim
from poquim._covariance.cluster import coefficients


def check(fit, oracle):
    p, joint = len(fit.coefficients), fit.vcov(fixed=True).to_numpy()
    assert_same_covariance(joint[p:, p:], oracle.components, 1e-5)
    assert_same_covariance(joint[:p, :p], oracle.coefficients, 1e-5)
    cross = oracle.signs * oracle.pulls.T @ oracle.deltas
    whitened = np.linalg.solve(oracle.coefficients, cross) @ np.linalg.solve(
        oracle.components, cross.T
    )
    cross /= np.sqrt(max(1, *np.linalg.eigvals(whitened).real))
    assert_same_covariance(joint, np.block([[joint[:p, :p], cross], [cross.T, joint[p:, p:]]]))
    ours, model = (fit.tidy(cov, intervals=False)[:p] for cov in ("robust", "gaussian"))
    factor, degrees = np.transpose([oracle.inflation(row[None]) for row in np.eye(p)])
    assert_allclose(ours["se"], model["se"] * np.sqrt(factor), rtol=1e-5)
    assert_allclose(
        1 / ours["df"], 1 / factor / model["df"] + (1 - 1 / factor) / degrees, rtol=1e-4
    )


@pytest.mark.parametrize("series", [False, True])
@pytest.mark.parametrize(("seed", "shape"), list(enumerate(SHAPES)))
def test_random_designs(seed, shape, series, monkeypatch):
    if series:
        monkeypatch.setattr(coefficients, "FEW_CLUSTERS", 0)
    formula, data, method, model = random_design(seed + 200, shape)
    fit = poquim.fit(formula, data, method)
    check(fit, Clusters(model.at(fit.components)))


@pytest.fixture
def uneven():
    rng, n = np.random.default_rng(1), 150
    data = pd.DataFrame(
        {name: rng.integers(k, size=n) for name, k in zip("abf", (18, 9, 6), strict=True)}
    )
    data = data.assign(x=rng.normal(size=n), w=rng.lognormal(0, 0.5, n), s=np.arange(n) % 2)
    slopes, spreads = rng.normal(size=18)[data["a"]], rng.lognormal(0, 0.6, 18)[data["a"]]
    effects = 2 * rng.exponential(size=18)[data["a"]] + 2 * rng.normal(size=9)[data["b"]]
    return data.assign(y=effects + slopes * data["x"] + spreads * rng.normal(size=n))


@pytest.mark.parametrize("option", ["weights", "known_variance", "residual_by"])
def test_other_residuals_and_many_coefficients(uneven, option):
    given = {"weights": "w", "known_variance": 1 / uneven["w"], "residual_by": "s"}[option]
    fit = poquim.fit("y ~ factor(f) + x + (1|a) + (1|b)", uneven, **{option: given})
    roots = np.ones(150) if option == "residual_by" else np.sqrt(uneven["w"].to_numpy())
    x = np.column_stack([np.ones(150), columns(uneven["f"])[0, :, 1:], uneven["x"]])
    terms, known = [columns(uneven[g], roots) for g in "ab"], option == "known_variance"
    by = uneven["s"] if option == "residual_by" else None
    model = Dense(uneven["y"] * roots, x * roots[:, None], terms, residual_by=by)
    check(fit, Clusters(model.at([*[1.0] * known, *fit.components]), known))


@pytest.mark.parametrize("factor", [0.5, 2.5])
@pytest.mark.parametrize("j", [0, 1])
def test_the_scaled_ratio_allows_for_skew_on_one_side(uneven, j, factor):
    fit = poquim.fit("y ~ x + (1|a) + (1|b)", uneven)
    x, terms = np.column_stack([np.ones(150), uneven["x"]]), [columns(uneven[g]) for g in "ab"]
    oracle = Clusters(Dense(uneven["y"], x, terms).at(fit.components))
    text = f"{fit.components.index[j]} = {factor * fit.components.iloc[j]}"
    ratio = fit.test(text, "gaussian").statistic * oracle.inverse[j, j] / oracle.components[j, j]
    degrees, skew = oracle.calibration(np.eye(3)[j])
    root = max(np.sqrt(ratio) - abs(skew) * (skew * (1 - factor) < 0), 0)
    assert abs(skew) > 0.05
    found = fit.test(text, statistic="lr").p_value
    assert found == pytest.approx(2 * stats.t.sf(root, degrees), rel=1e-4)


def test_the_joint_f_test(uneven):
    fit = poquim.fit("y ~ x + w + (1|a)", uneven)
    x = np.column_stack([np.ones(150), uneven["x"], uneven["w"]])
    oracle = Clusters(Dense(uneven["y"], x, [columns(uneven["a"])]).at(fit.components))
    ours, model = (fit.test("coef(x) = 0, coef(w) = 0", cov) for cov in ("robust", "gaussian"))
    factor, degrees = oracle.inflation(np.eye(3)[1:])
    degrees = 1 / (1 / factor / model.df_denominator + (1 - 1 / factor) / degrees)
    assert factor > 1.5
    assert ours.p_value == pytest.approx(stats.f.sf(model.statistic / 2 / factor, 2, degrees))


def test_balanced_slopes_get_the_t_test_of_the_groups_own_slopes(sleep):
    slopes = [np.polyfit(d["Days"], d["Reaction"], 1)[0] for _, d in sleep.groupby("Subject")]
    row = poquim.fit("Reaction ~ Days + (1|Subject)", sleep).tidy(intervals=False).iloc[1]
    assert row["se"] == pytest.approx(stats.sem(slopes))


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_information_has_the_observed_part_and_the_rest(penicillin, method):
    fit = poquim.fit("diameter ~ (1|plate) + (1|sample)", penicillin, method)
    found, sigma = fit.information(), fit.components.to_numpy()
    jacobian = np.eye(4)
    jacobian[1:, 1:] = np.column_stack([sigma / sigma[0], sigma[0] * np.eye(3)[:, 1:]])
    kept = slice(int(method == "reml"), None)
    bread = jacobian[kept, kept] @ np.linalg.inv(found.gaussian)
    whole = bread @ (found.observed + found.estimated) @ bread.T
    assert_same_covariance(whole, fit.vcov(fixed=method == "ml"))
    terms = [columns(penicillin[g]) for g in ("plate", "sample")]
    model = Dense(penicillin["diameter"], np.ones((144, 1)), terms, method == "reml")
    oracle = Clusters(model.at(sigma))
    scores = oracle.scores @ jacobian[1:, 1:]
    assert_same_covariance(found.observed[-3:, -3:], oracle.signs * scores.T @ scores, 1e-5)


def test_influence_is_close_to_deleting_the_group(sleep):
    fit = poquim.fit(SLOPES, sleep)
    without = poquim.fit(SLOPES, sleep.query("Subject != 332"))
    found = fit.influence()["Subject"].loc[332, "var(residual)"]
    assert found == pytest.approx((fit.components - without.components).iloc[0], rel=1e-3)


def test_a_term_within_one_cluster_gets_normal_theory(uneven):
    fit = poquim.fit("y ~ x + (1|a)", uneven.assign(odd=uneven["a"] == 3), residual_by="odd")
    with warned(r"var\(residual, odd=True\)' lies in a single cluster"):
        assert fit.vcov().iloc[1, 1] == pytest.approx(fit.vcov("gaussian").iloc[1, 1], rel=1e-2)


def test_without_clusters_robust_means_kurtosis():
    rng = np.random.default_rng(0)
    z = (np.eye(30)[rng.integers(30, size=(2, 200))]).mean(axis=0)
    fit = poquim.fit_matrices(
        z @ rng.normal(size=30) + rng.normal(size=200), np.ones(200), {"t": z}
    )
    assert fit.vcov().equals(fit.vcov("kurtosis"))
    assert "no independent clusters" in fit.summary(intervals=False)
    with refused("needs independent groups"):
        fit.influence()
