"""Intervals, against closed forms and a dense optimiser."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles.random_designs import random_design
from scipy import optimize, stats
from shared.data import public
from shared.fits import PLATES, E, P, S, limits

import poquim


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("icc(plate)", lambda e, p, s: p / (e + p + s)),
        ("4 * var(plate) / (var(plate) + var( residual ))", lambda e, p, s: 4 * p / (p + e)),
        ("-var(plate)^2 - 2 ** -1 - var(`sample`) / 2 / 3", lambda e, p, s: -(p**2) - 0.5 - s / 6),
        ("6 * sd(plate) / sd(sample)", lambda e, p, s: 6 * np.sqrt(p / s)),
        ("sd(plate) - sqrt(var(sample) + 1e-1)", lambda e, p, s: np.sqrt(p) - np.sqrt(s + 0.1)),
        ("log(var(plate)) * exp(var(residual))", lambda e, p, s: np.log(p) * np.exp(e)),
        (
            "var(plate) * var(residual) / (var(plate) + var(residual))^2",
            lambda e, p, s: p * e / (p + e) ** 2,
        ),
        ("(var(plate) - 0.5)^2", lambda e, p, s: (p - 0.5) ** 2),
    ],
)
def test_value_and_delta_method(text, function):
    gradient = optimize.approx_fprime([E, P, S], lambda v: function(*v), 1e-8)
    row = PLATES.confint(text).iloc[0]
    assert row["estimate"] == pytest.approx(function(E, P, S))
    assert row["se"] == pytest.approx(np.sqrt(gradient @ PLATES.vcov() @ gradient), rel=1e-4)
    assert row["lower"] < row["estimate"] < row["upper"]


def test_intervals_follow_monotone_maps():
    ratio = limits(PLATES, "var(plate) / var(residual)")
    assert_allclose(
        limits(PLATES, "4 * var(plate) / (var(plate) + var(residual))"),
        4 * ratio / (1 + ratio),
        rtol=1e-5,
    )
    assert_allclose(limits(PLATES, "sd(residual) / sd(plate)"), ratio[::-1] ** -0.5, rtol=1e-5)
    assert_allclose(
        limits(PLATES, "1 - log(var(plate) / var(residual))"),
        1 - np.log(ratio[::-1]),
        rtol=1e-4,
        atol=1e-5,
    )


def test_an_estimate_on_the_boundary():
    fit = poquim.fit("Yield ~ (1|Batch)", public("lme4", "Dyestuff2"))
    variance, ratio = limits(fit, "var(Batch)"), limits(fit, "var(Batch) / var(residual)")
    assert variance[0] == 0 == ratio[0] and variance[1] > 0
    assert_allclose(limits(fit, "sd(Batch)"), np.sqrt(variance), rtol=1e-5)
    assert_allclose(limits(fit, "icc(Batch)"), ratio / (1 + ratio), rtol=1e-5)
    assert_allclose(limits(fit, "var(residual) / var(Batch)"), [1 / ratio[1], np.inf], rtol=1e-5)
    assert_allclose(limits(fit, "log(var(Batch))"), [-np.inf, np.log(variance[1])], rtol=1e-5)
    assert fit.test("var(Batch) = 0").p_value == 1
    assert "0*" in fit.summary() and "var(Batch) is estimated as zero" in fit.summary()


def test_a_limit_at_infinity():
    fit = poquim.fit("strength ~ (1|batch/cask)", public("lme4", "Pastes"))
    inverse = limits(fit, "var(batch) / var(batch:cask)")
    assert inverse[0] == 0
    assert_allclose(
        limits(fit, "var(batch:cask) / var(batch)"), [1 / inverse[1], np.inf], rtol=1e-5
    )


QUANTITIES = {
    "var(a)": lambda s, v: s[1] - v,
    "var(a, x)": lambda s, v: s[3] - v,
    "cov(a, Intercept, x)": lambda s, v: s[2] - v,
    "cor(a, Intercept, x)": lambda s, v: s[2] / np.sqrt(s[1] * s[3] + 1e-300) - v,
}


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 7])
def test_profile_limits_against_a_dense_optimiser(seed):
    formula, data, method, model = random_design(seed, "(x|a)")
    fit = poquim.fit(formula, data, method)
    for name, constraint in QUANTITIES.items():
        for limit in limits(fit, name, cov="gaussian"):
            if limit not in (0, 1, -1):
                best = model.best_loglik(np.random.default_rng(0), 4, partial(constraint, v=limit))
                assert 2 * (fit.loglik - best) == pytest.approx(
                    stats.chi2.ppf(0.95, 1), abs=2e-3
                ), name
    assert np.abs(limits(fit, "cor(a, Intercept, x)")).max() <= 1
