"""Estimates on the boundary, and variances of very different sizes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.dense import Dense, columns
from shared.data import SLOPES, public
from shared.expect import refused, warned

import poquim


def test_a_variance_of_zero_gives_least_squares():
    rng, g = np.random.default_rng(0), np.arange(90) // 3
    x, noise = rng.normal(size=(2, 90))
    y = x + noise - (np.bincount(g, noise) / 3)[g]
    fit = poquim.fit("y ~ x + (1|g)", {"y": y, "x": x, "g": g})
    assert fit.components["var(g)"] == 0
    assert_allclose(fit.coefficients, np.polyfit(x, y, 1)[::-1], rtol=1e-10)


def test_a_correlation_of_one_is_a_normal_result():
    rng, g, x = np.random.default_rng(1), np.arange(200) // 10, np.arange(200) % 10
    noise = rng.normal(size=(20, 10))
    noise -= np.polynomial.polynomial.polyval(
        np.arange(10), np.polynomial.polynomial.polyfit(np.arange(10), noise.T, 1)
    )
    fit = poquim.fit(
        "y ~ x + (x|g)", {"y": rng.normal(size=20)[g] * (1 + x) + noise.ravel(), "x": x, "g": g}
    )
    row = fit.confint("cor(g, Intercept, x)").iloc[0]
    assert (
        fit.converged and row["estimate"] == pytest.approx(1) and row["lower"] < row["upper"] == 1
    )
    assert "correlation of ±1" in fit.summary()


@pytest.mark.parametrize("ratios", [(1e8, 1), (1, 1e8), (1e8, 1e8)])
@pytest.mark.parametrize("n", [6, 25])
def test_a_variance_ratio_of_1e8(ratios, n):
    rng, m = np.random.default_rng(0), 30
    y = (
        np.sqrt(ratios[0]) * rng.normal(size=(m, 1))
        + np.sqrt(ratios[1]) * rng.normal(size=n)
        + rng.normal(size=(m, n))
    )
    fit = poquim.fit(
        "y ~ (1|a) + (1|b)", {"y": y.ravel(), "a": np.arange(m * n) // n, "b": np.arange(m * n) % n}
    )
    error = (
        ((y - y.mean(axis=0) - y.mean(axis=1)[:, None] + y.mean()) ** 2).sum() / (m - 1) / (n - 1)
    )
    squares = np.array([error, y.mean(axis=1).var(ddof=1), y.mean(axis=0).var(ddof=1)])
    assert fit.converged
    assert_allclose(fit.components, squares - [0, error / n, error / m], rtol=1e-4)
    table = fit.confint(cov="gaussian")
    noise = 2 * squares**2 / [(m - 1) * (n - 1), m - 1, n - 1]
    assert_allclose(table["se"], np.sqrt(noise + noise[0] * np.array([0, n**-2, m**-2])), rtol=1e-3)
    robust = fit.confint()
    assert (
        (robust["lower"] < robust["estimate"]) & (robust["se"] / table["se"]).between(0.3, 2)
    ).all()


@pytest.mark.parametrize("noise", [1e-2, 1e-4])
@pytest.mark.parametrize("seed", [0, 9])
def test_huge_slopes_from_a_common_start(sleep, noise, seed):
    """The effects lie on a line that is slanted to the centred covariate."""
    rng, subject = np.random.default_rng(seed), sleep["Subject"].factorize()[0]
    slopes = rng.normal(size=18)
    exact = sleep.assign(Reaction=slopes[subject] * sleep["Days"])
    with refused("'Reaction' perfectly"):
        poquim.fit(SLOPES, exact)
    fit = poquim.fit(
        SLOPES, exact.assign(Reaction=exact["Reaction"] + noise * rng.normal(size=180))
    )
    variance, row = slopes.var(ddof=1), fit.confint("var(Subject, Days)", cov="gaussian").iloc[0]
    assert fit.converged
    assert_allclose(row[["estimate", "se"]], [variance, variance * np.sqrt(2 / 17)], rtol=2e-3)
    # The profile interval of a sample variance on 17 degrees of freedom.
    shares = variance / row[["lower", "upper"]]
    assert_allclose(17 * (shares - 1 - np.log(shares)), 3.8415, rtol=1e-2)
    assert_allclose(fit.predict(sleep), exact["Reaction"], atol=4 * noise)


@pytest.mark.parametrize("ratios", [(1e8, 1), (1, 1e8), (1e8, 1e8)])
def test_nested_variance_ratios_of_1e8(ratios):
    rng, (m, n, r) = np.random.default_rng(0), (12, 4, 3)
    y = np.sqrt(ratios[0]) * rng.normal(size=(m, 1, 1)) + rng.normal(size=(m, n, r))
    y += np.sqrt(ratios[1]) * rng.normal(size=(m, n, 1))
    rows = np.arange(y.size)
    fit = poquim.fit("y ~ (1|a/b)", {"y": y.ravel(), "a": rows // (n * r), "b": rows // r})
    error, inner = y.var(axis=2, ddof=1).mean(), y.mean(axis=2).var(axis=1, ddof=1).mean()
    outer = y.mean(axis=(1, 2)).var(ddof=1) - inner / n
    assert fit.converged and outer > 0
    assert_allclose(fit.components, [error, outer, inner - error / r], rtol=1e-4)


def no_residual_among_relatives():
    markers = np.random.default_rng(3).normal(size=(60, 200))
    root = np.linalg.cholesky(kinship := markers @ markers.T / 200)
    y = root @ np.random.default_rng(1).normal(size=60)
    fit = poquim.fit("y ~ (1|g)", {"y": y, "g": range(60)}, related={"g": pd.DataFrame(kinship)})
    return fit, Dense(y, np.ones((60, 1)), [root[None]])


def no_residual_at_one_voltage(place):
    data = public("nlme", "Wafer").assign(by=lambda d: d["voltage"].replace(1.6, place))
    formula = "current ~ voltage + I(voltage^2) + (voltage|Wafer) + (1|Wafer:Site)"
    x, sites = np.vander(data["voltage"], 3), data.groupby(["Wafer", "Site"]).ngroup()
    terms = [columns(data["Wafer"], x[:, 2], x[:, 1]), columns(sites)]
    model = Dense(data["current"], x, terms, residual_by=data["by"])
    return poquim.fit(formula, data, residual_by="by"), model


@pytest.mark.parametrize("place", [None, 0.0, 1.6])
def test_a_residual_variance_of_zero_keeps_its_information(place):
    with warned("residual variance.* estimated as zero"):
        found = (
            no_residual_among_relatives() if place is None else no_residual_at_one_voltage(place)
        )
    fit, model = found
    errors = np.sqrt(np.linalg.inv(model.at(fit.components).g).diagonal())
    assert_allclose(np.sqrt(np.diag(fit.vcov("gaussian"))), errors, rtol=5e-3)
    table = fit.confint()
    assert ((table["upper"] - table["estimate"]) / errors).between(1, 15).all()


@pytest.mark.parametrize("formula", ["~ (1|g/id)", "~ (1|id)"])
def test_sampling_variances_in_the_wrong_units_never_give_a_silent_wrong_estimate(formula):
    rng, g = np.random.default_rng(0), np.arange(32) // 4
    y, sizes = rng.normal(size=8)[g] + rng.normal(size=32), 10.0 ** np.arange(3, 12)
    data = {"g": g, "id": np.arange(32), "v": np.ones(32)}
    table = poquim.fit_many(formula, data, np.outer(y, sizes), known_variance="v", n_jobs=1)
    rows = table.groupby("response").last()
    silent, estimates = rows["message"] == "", rows["estimate"] / sizes**2
    assert silent[:3].all() and rows["message"][~silent].str.contains("the same units").all()
    assert_allclose(estimates[silent], estimates[0], rtol=1e-4)
