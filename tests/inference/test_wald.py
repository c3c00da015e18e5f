"""The paper's Wald tests."""

import numpy as np
import pytest
from scipy import stats
from shared.balanced import example_2, mean_squares, one_way

import poquim


def wald_variance(y, lam, g):
    """Equation 28."""
    (m, n), i1 = y.shape, sum(example_2(y, lam, g))
    i00, i01 = -(m * n - 1) / (2 * lam**2), -(m - 1) * n / (2 * lam * (1 + g * n))
    i11 = -(m - 1) * n**2 / (2 * (1 + g * n) ** 2)
    return (i1[1, 1] * i00**2 - 2 * i1[0, 1] * i00 * i01 + i1[0, 0] * i01**2) / (
        i00 * i11 - i01**2
    ) ** 2


def test_equations_28_to_30():
    m, n = 50, 2
    y, fit = one_way(m, n)
    among, within = mean_squares(y)
    null = (m * (n - 1) * within + (m - 1) * among / (n + 1)) / (m * n - 1)
    expected = ((among / within - 1) / n - 1) ** 2 / wald_variance(y, null, 1.0)
    options = {"cov": "poquim", "statistic": "wald", "plug_in_null": True}
    for test in (
        fit.test("var(g) / var(residual) = 1", **options),
        fit.test(K=[0, 1], phi=1, **options),
    ):
        assert (test.statistic, test.df) == (pytest.approx(expected, rel=1e-9), 1)
        assert test.p_value == pytest.approx(stats.chi2.sf(expected, 1))


def test_section_7_uses_the_negative_root():
    y, fit = one_way(30, 3, seed=5, spread=0)
    among, within = mean_squares(y)
    gamma = (among / within - 1) / 3
    assert gamma < 0 and fit.components["var(g)"] == 0
    test = fit.test("var(g) / var(residual) = 0", "poquim", "wald", "greater")
    assert test.estimate == pytest.approx(gamma, rel=1e-6)
    assert test.p_value == pytest.approx(
        stats.norm.sf(gamma / np.sqrt(wald_variance(y, within, gamma))), rel=1e-6
    )


def test_a_negative_root_in_the_crossed_block():
    rng, (m, n) = np.random.default_rng(4), (12, 8)
    y = rng.normal(size=(m, 1)) + rng.normal(size=(m, n))
    y -= 0.5 * y.mean(axis=0)
    error = (
        ((y - y.mean(axis=0) - y.mean(axis=1)[:, None] + y.mean()) ** 2).sum() / (m - 1) / (n - 1)
    )
    fit = poquim.fit(
        "y ~ (1|v) + (1|w)", {"y": y.ravel(), "v": np.arange(m * n) // n, "w": np.arange(m * n) % n}
    )
    root = y.mean(axis=0).var(ddof=1) - error / m
    assert root < 0 and fit.test("var(w) = 0", statistic="wald").estimate == pytest.approx(
        root, rel=1e-5
    )
