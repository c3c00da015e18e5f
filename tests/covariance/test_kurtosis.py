"""The kurtosis covariance, against dense formulas and known laws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.dense import Dense, columns
from oracles.random_designs import random_design
from oracles.tensors import robust_with_full_tensors
from scipy import stats
from shared.matrices import assert_same_covariance

import poquim
from poquim._covariance.kurtosis import pair_sum


@pytest.mark.parametrize(
    ("seed", "shape"), [(0, "(1|a)"), (1, "(1|a/c)"), (2, "(1|a) + (1|b) + (1|d)"), (3, "(x||a)")]
)
def test_scalar_terms_and_the_scaled_ratio(seed, shape):
    formula, data, method, model = random_design(seed, shape)
    fit = poquim.fit(formula, data, method)
    robust = model.at(fit.components).kurtosis()
    assert_same_covariance(fit.vcov("kurtosis"), robust, 1e-8)
    assert_same_covariance(fit.vcov("gaussian"), np.linalg.inv(model.g), 1e-8)
    assert fit.moments.loc["residual", "kurtosis"] == pytest.approx(
        model.kappa[0] / model.sigma[0] ** 2
    )
    (r, h, b, m), weights, null = model.levels, np.linalg.inv(model.g)[0], 1.7 * model.sigma[0]
    a = np.array([((weights @ each) ** 2).sum() for each in b])
    omega = np.linalg.solve(m, a)
    spread = [np.var(v**4 - 6 * w * v**2 + 3 * w**2) * len(v) for v, w in zip(r, h, strict=True)]
    degrees = max(
        4, min(2 * weights[0] ** 2 / (24 * a @ omega), 2 * robust[0, 0] ** 2 / (omega**2 @ spread))
    )
    drop = fit.loglik - model.best_loglik(
        np.random.default_rng(0), 4, lambda sigma: sigma[0] / null - 1
    )
    test = fit.test(f"var(residual) = {null}", "kurtosis", "lr")
    assert test.p_value == pytest.approx(
        stats.f.sf(2 * drop * weights[0] / robust[0, 0], 1, degrees), rel=1e-4
    )


@pytest.mark.parametrize(
    ("seed", "shape"), [(1, "(x|a) + (1|b)"), (4, "(x|a) + (x|b)"), (7, "(x + w|a)")]
)
def test_vector_terms(seed, shape):
    formula, data, method, model = random_design(seed, shape)
    fit = poquim.fit(formula, data, method)
    assert_same_covariance(fit.vcov("kurtosis"), robust_with_full_tensors(model.at(fit.components)))


def large_design(kind, n=2400):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "x": rng.standard_t(4, n),
            "a": rng.integers(n // 3, size=n),
            "b": rng.integers(n // 6, size=n),
        }
    )
    data = data.assign(
        twin=np.arange(n) // 2,
        family=np.arange(n) // 4,
        ten=rng.integers(n // 10, size=n),
        batch=rng.integers(60, size=n),
    )
    effects = sum(
        rng.exponential(size=n)[data[name]]
        for name in ("a", "b", "twin", "family", "ten")
        if name in kind
    )
    return data.assign(
        y=effects
        + data["x"] * rng.laplace(size=n)[data["ten"]] * ("x|" in kind)
        + rng.uniform(size=n)
    )


@pytest.mark.parametrize(
    "kind",
    [
        "(1|ten)",
        "(x|ten)",
        "(1|a) + (1|b)",
        "(1|family/twin)",
        "factor(batch) + (1|twin)",
        "(x||ten) + (1|twin) + (1|b)",
    ],
)
def test_leaving_pairs_out_of_m_changes_little(kind, monkeypatch):
    data = large_design(kind)
    rough = poquim.fit(f"y ~ x + {kind}", data)
    shuffled = poquim.fit(f"y ~ x + {kind}", data.sample(frac=1, random_state=1))
    errors, skewness = np.sqrt(np.diag(rough.vcov("kurtosis"))), rough.moments["skewness"]
    assert_allclose(np.sqrt(np.diag(shuffled.vcov("kurtosis"))), errors, rtol=1e-7)
    monkeypatch.setattr(pair_sum, "FEW_PAIRS", np.inf)
    exact = poquim.fit(f"y ~ x + {kind}", data)
    assert_allclose(errors, np.sqrt(np.diag(exact.vcov("kurtosis"))), rtol=5e-3)
    assert_allclose(skewness, exact.moments["skewness"], rtol=0.03, atol=0.02)


def test_moments_recover_the_laws():
    rng, g = np.random.default_rng(0), np.arange(240_000) // 6
    x = rng.normal(3, 2, len(g))
    y = (
        rng.exponential(size=40_000)[g]
        + x * rng.uniform(size=40_000)[g]
        + rng.laplace(0, 0.3, len(g))
    )
    moments = poquim.fit("y ~ x + (x|g)", {"y": y, "x": x, "g": g}).moments
    assert list(moments.index) == ["residual", "g", "g, x"]
    assert_allclose(moments, [[0, 3], [2, 6], [0, -1.2]], rtol=0.12, atol=0.08)


def test_a_factor_of_a_kinship_matrix():
    rng, n = np.random.default_rng(3), 420
    sires = columns(np.arange(n) // 7)[0]
    z = np.linalg.cholesky(0.25 * sires @ sires.T + 0.75 * np.eye(n))
    y = z @ rng.laplace(size=n) + rng.exponential(size=n)
    fit, model = (
        poquim.fit_matrices(y, np.ones(n), {"animal": z}),
        Dense(y, np.ones((n, 1)), [z[None]]),
    )
    assert_allclose(model.loglik(fit.components)[1], 0, atol=1e-4)
    assert_same_covariance(fit.vcov(), model.at(fit.components).kurtosis())
    assert fit.confint("icc(animal)")["estimate"].item() == pytest.approx(
        fit.components.iloc[1] / fit.components.sum()
    )
