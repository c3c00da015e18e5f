"""The robust covariance against dense formulas, simulation and its own invariances."""

import itertools

import numpy as np
import pandas as pd
import pytest
from conftest import SLOPES
from dense import Dense, columns, entries
from numpy.testing import assert_allclose
from random_designs import SHAPES, random_design
from scipy import stats

import poquim
from poquim._covariance import mixing


def assert_same_covariance(ours, theirs, tolerance=1e-4):
    size = np.sqrt(np.abs(np.diag(theirs))) + 1e-5 * np.sqrt(np.abs(np.diag(theirs)).max())
    assert_allclose(
        (np.asarray(ours) - np.asarray(theirs)) / np.outer(size, size), 0, atol=tolerance
    )


@pytest.mark.parametrize(
    ("seed", "shape"), [(0, "(1|a)"), (1, "(1|a/c)"), (2, "(1|a) + (1|b) + (1|d)"), (3, "(x||a)")]
)
def test_scalar_terms_and_the_scaled_ratio(seed, shape):
    formula, data, method, model = random_design(seed, shape)
    fit = poquim.fit(formula, data, method)
    robust = model.at(fit.components).robust()
    assert_same_covariance(fit.vcov(), robust, 1e-8)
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
    test = fit.test(f"var(residual) = {null}")
    assert test.p_value == pytest.approx(
        stats.f.sf(2 * drop * weights[0] / robust[0, 0], 1, degrees), rel=1e-4
    )


def robust_with_full_tensors(model):
    """The method's tensor formulas, with all k⁴ entries."""

    def paired(t):
        return t + t.transpose(0, 2, 1, 3) + t.transpose(0, 2, 3, 1)

    def fourth(block):
        squared = np.einsum("aen,bfn->abefn", block, block)
        return np.einsum("abefn,cdghn->abcdefgh", squared, squared).reshape(len(block) ** 4, -1)

    r = [z.swapaxes(1, 2) @ model.inverse @ model.u for z in model.z]
    h = [np.einsum("anl,bnl->abl", z, model.p @ z) for z in model.z]
    b = [np.einsum("anl,jbnl->jabl", z, model.b[:, None] @ z) for z in model.z]
    m = np.block(
        [
            [
                fourth((z.swapaxes(1, 2)[:, None] @ model.p @ w).reshape(len(z), len(w), -1))
                for w in model.z
            ]
            for z in model.z
        ]
    )
    d = [
        np.einsum("al,bl,cl,dl", v, v, v, v) - paired(np.einsum("abl,cdl", w, w))
        for v, w in zip(r, h, strict=True)
    ]

    def covariance(d):
        solved, values, meat = (
            np.linalg.lstsq(m, np.concatenate(d, axis=None), rcond=1e-15)[0],
            iter(model.sigma),
            model.g.copy(),
        )
        for precision, slopes in zip(h, b, strict=True):
            k = len(precision)
            cumulant, solved, s = (
                solved[: k**4].reshape(k * k, -1),
                solved[k**4 :],
                np.zeros((k, k)),
            )
            for i, j in entries(k):
                s[i, j] = s[j, i] = next(values)
            normal = (np.einsum("ac,bd", s, s) + np.einsum("ad,bc", s, s)).reshape(k * k, -1)
            roots, axes = np.linalg.eigh(precision.sum(axis=2))
            ruler = np.kron(*[axes * np.sqrt(roots) @ axes.T] * 2)
            roots, axes = np.linalg.eigh(ruler @ (cumulant + normal) @ ruler)
            axes = np.linalg.solve(ruler, axes)
            cumulant = (axes * np.maximum(roots, 0) @ axes.T - normal).reshape((k,) * 4)
            meat += np.einsum("abcd,jabl,kcdl->jk", cumulant, slopes, slopes)
        return np.linalg.solve(model.g, np.linalg.solve(model.g, meat).T)

    pilot = covariance(d)
    return covariance(
        [
            each + 4 * paired(np.einsum("jk,jabl,kcdl->abcd", pilot, s, s))
            for each, s in zip(d, b, strict=True)
        ]
    )


@pytest.mark.parametrize(
    ("seed", "shape"), [(1, "(x|a) + (1|b)"), (4, "(x|a) + (x|b)"), (7, "(x + w|a)")]
)
def test_vector_terms(seed, shape):
    formula, data, method, model = random_design(seed, shape)
    fit = poquim.fit(formula, data, method)
    assert_same_covariance(fit.vcov(), robust_with_full_tensors(model.at(fit.components)))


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
    errors, skewness = np.sqrt(np.diag(rough.vcov())), rough.moments["skewness"]
    assert_allclose(np.sqrt(np.diag(shuffled.vcov())), errors, rtol=1e-7)
    monkeypatch.setattr(mixing, "FEW_PAIRS", np.inf)
    exact = poquim.fit(f"y ~ x + {kind}", data)
    assert_allclose(errors, np.sqrt(np.diag(exact.vcov())), rtol=5e-3)
    assert_allclose(skewness, exact.moments["skewness"], rtol=0.03, atol=0.02)


@pytest.mark.parametrize(("seed", "shape"), list(enumerate(SHAPES)))
def test_invariances(seed, shape):
    formula, data, method, _ = random_design(seed + 100, shape)
    fit = poquim.fit(formula, data, method)
    joint, names = fit.vcov(fixed=True), list(fit.components.index)
    size = np.sqrt(np.diag(joint)) + 1e-9
    assert np.linalg.eigvalsh(joint / np.outer(size, size))[0] > -1e-7
    reordered = "y ~ " + " + (".join(["x", *shape.removeprefix("(").split(" + (")[::-1]])
    changes = [
        (formula, data.sample(frac=1, random_state=0), 1),
        (formula, data.assign(**{g: (99 - 7 * data[g]).astype(str) for g in "abcd"}), 1),
        (reordered, data, 1),
        (formula, data.assign(y=1e4 - 37 * data["y"] + 5 * data["x"]), 37**2),
    ]
    for text, changed, factor in changes:
        other = poquim.fit(text, changed, method)
        assert_allclose(other.components[names] / factor, fit.components, rtol=1e-4, atol=1e-6)
        for cov in ("robust", "gaussian", "poquim")[
            : 2 + (not any(n.startswith("cov") for n in names))
        ]:
            assert_same_covariance(other.vcov(cov).loc[names, names] / factor**2, fit.vcov(cov))


@pytest.mark.parametrize("shift", [-4.5, 2000])
def test_shifting_a_correlated_slope(sleep, shift):
    fit, moved = (
        poquim.fit(SLOPES, sleep),
        poquim.fit(SLOPES, sleep.assign(Days=sleep["Days"] + shift)),
    )
    change = np.array([[1, 0, 0, 0], [0, 1, -2 * shift, shift**2], [0, 0, 1, -shift], [0, 0, 0, 1]])
    assert moved.loglik == pytest.approx(fit.loglik, abs=1e-7)
    assert_allclose(moved.components, change @ fit.components, rtol=1e-6)
    assert_same_covariance(moved.vcov(), change @ fit.vcov().to_numpy() @ change.T, 1e-5)
    kept = ["var(Subject, Days)", "var(residual)", "coef(Days)"]
    assert_allclose(moved.confint(kept), fit.confint(kept), rtol=1e-4)


@pytest.mark.parametrize(("method", "random"), [("reml", "(x|a)"), ("ml", "(1|a) + (1|b)")])
def test_the_joint_covariance_by_simulation_with_skewed_effects(method, random):
    rng, n, estimates, covariances = np.random.default_rng(0), 900, [], []
    data = pd.DataFrame(
        {"a": np.arange(n) // 6, "b": rng.integers(90, size=n), "x": rng.normal(size=n)}
    )
    for _ in range(300):
        second = (
            data["x"] * (rng.gamma(4, 0.5, 150) - 2)[data["a"]]
            if "x" in random
            else rng.gamma(4, 0.5, 90)[data["b"]]
        )
        y = rng.gamma(4, 0.5, 150)[data["a"]] - second + rng.gamma(4, 0.5, n)
        fit = poquim.fit(f"y ~ x + {random}", data.assign(y=y), method)
        estimates.append([*fit.coefficients, *fit.components])
        covariances.append(fit.vcov(fixed=True))
    true = np.cov(np.transpose(estimates))
    cross = true[:2, 2:] / np.sqrt(np.outer(true.diagonal()[:2], true.diagonal()[2:]))
    assert cross.max() > 0.25 and cross.min() < -0.25
    assert_same_covariance(np.mean(covariances, axis=0)[:2, :2], true[:2, :2], 0.25)
    size = np.sqrt(true.diagonal())
    errors = (np.mean(covariances, axis=0) - true) / np.outer(size, size)
    assert np.abs(errors[:2, 2:]).max() < 0.17 and np.abs(errors).max() < 0.3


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


def test_matrices_give_what_the_formula_gives(sleep):
    fit = poquim.fit("Reaction ~ Days + (Days||Subject)", sleep)
    z = {"a": columns(sleep["Subject"])[0], "b": columns(sleep["Subject"], sleep["Days"])[0]}
    other = poquim.fit_matrices(sleep["Reaction"], np.c_[np.ones(180), sleep["Days"]], z)
    assert other.loglik == pytest.approx(fit.loglik)
    for cov in ("robust", "gaussian", "poquim"):
        assert_same_covariance(other.vcov(cov, fixed=True), fit.vcov(cov, fixed=True))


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
    assert_same_covariance(fit.vcov(), model.at(fit.components).robust())
    assert fit.confint("icc(animal)")["estimate"].item() == pytest.approx(
        fit.components.iloc[1] / fit.components.sum()
    )


def test_a_fit_is_immutable(sleep):
    def results(order):
        fit = poquim.fit("Reaction ~ Days + (1|Subject)", sleep)
        for changed in (
            fit.components,
            fit.coefficients,
            fit.residuals,
            fit.random_effects["Subject"],
            fit.vcov(order[0]),
        ):
            changed.iloc[0] = 0.0
        with pytest.raises(AttributeError):
            fit.loglik = 0
        found = {cov: fit.tidy(cov).select_dtypes("number").to_numpy() for cov in order}
        return np.concatenate([*(found[cov] for cov in sorted(found)), fit.residuals], axis=None)

    first, *others = map(results, itertools.permutations(["robust", "poquim", "gaussian"]))
    assert first[0] != 0
    for other in others:
        np.testing.assert_array_equal(other, first)
