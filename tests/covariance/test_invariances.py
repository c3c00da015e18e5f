"""What every covariance must leave unchanged, and what it must estimate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.dense import columns
from oracles.random_designs import SHAPES, random_design
from shared.data import SLOPES
from shared.matrices import assert_same_covariance

import poquim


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
        for cov in ("robust", "kurtosis", "gaussian", "poquim")[
            : 3 + (not any(n.startswith("cov") for n in names))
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
    rng, n, estimates = np.random.default_rng(0), 900, []
    covariances = {"robust": [], "kurtosis": []}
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
        for cov, found in covariances.items():
            found.append(fit.vcov(cov, fixed=True))
    true = np.cov(np.transpose(estimates))
    cross = true[:2, 2:] / np.sqrt(np.outer(true.diagonal()[:2], true.diagonal()[2:]))
    assert cross.max() > 0.25 and cross.min() < -0.25
    size = np.sqrt(true.diagonal())
    for cov, found in covariances.items():
        assert_same_covariance(np.mean(found, axis=0)[:2, :2], true[:2, :2], 0.25)
        errors = (np.mean(found, axis=0) - true) / np.outer(size, size)
        assert np.abs(errors[:2, 2:]).max() < 0.17 and np.abs(errors).max() < 0.3, cov


def test_matrices_give_what_the_formula_gives(sleep):
    fit = poquim.fit("Reaction ~ Days + (Days||Subject)", sleep)
    z = {"a": columns(sleep["Subject"])[0], "b": columns(sleep["Subject"], sleep["Days"])[0]}
    other = poquim.fit_matrices(sleep["Reaction"], np.c_[np.ones(180), sleep["Days"]], z)
    assert other.loglik == pytest.approx(fit.loglik)
    for cov in ("robust", "kurtosis", "gaussian", "poquim"):
        assert_same_covariance(other.vcov(cov, fixed=True), fit.vcov(cov, fixed=True))
