"""An interval holds just the values that its test accepts."""

import numpy as np
import pandas as pd
import pytest
from oracles.dense import Dense, columns
from oracles.random_designs import SHAPES, random_design
from shared.data import SLOPES
from shared.expect import warned
from shared.fits import limits

import poquim
from poquim._estimation import constrained
from poquim._inference.intervals import profile


@pytest.mark.parametrize("random", ["(1|a) + (1|b)", "(x|a)"])
def test_zero_is_in_the_interval_exactly_when_its_test_accepts(random):
    a, b, rejected = np.arange(120) // 6, np.arange(120) % 15, []
    name = "var(a, x)" if "x" in random else "var(b)"
    for seed in range(16):
        rng = np.random.default_rng(seed)
        x, effects = rng.normal(size=120), 0.55 * rng.normal(size=20)
        y = rng.normal(size=20)[a] + rng.normal(size=120)
        y += effects[a] * x if "x" in random else effects[b]
        fit = poquim.fit(f"y ~ x + {random}", {"y": y, "x": x, "a": a, "b": b})
        rejected.append(fit.test(f"{name} = 0").p_value < 0.025)
        assert rejected[-1] == (fit.confint(name)["lower"].item() > 0)
    assert 2 < sum(rejected) < 14


def test_further_starts_find_the_peak_that_one_start_misses(monkeypatch):
    formula, data, method, model = random_design(503, "(x + w|a)")
    text = "cov(a, Intercept, w) = -25"
    ratio = poquim.fit(formula, data, method).test(text, "gaussian").statistic
    fit = poquim.fit(formula, data, method)
    best = model.best_loglik(np.random.default_rng(0), 12, lambda sigma: sigma[3] / 25 + 1)
    assert ratio <= 2 * (fit.loglik - best) + 1e-4
    monkeypatch.setattr(constrained, "FEW_LEVELS", 0)
    assert poquim.fit(formula, data, method).test(text, "gaussian").statistic > ratio + 0.5


def assert_agrees(fit, quantity, cov="robust"):
    """The test accepts just inside each limit, and rejects just outside."""
    estimate, _, *ends = fit.confint(quantity, cov=cov).iloc[0]
    for end in (end for end in ends if np.isfinite(end) and end not in (0, 1, -1)):
        step = (
            1e-3 * np.sign(end - estimate) * min(abs(end - estimate), abs(end), abs(1 - abs(end)))
        )
        inside, outside = (fit.test(f"{quantity} = {end + s}", cov).p_value for s in (-step, step))
        assert outside < 0.05 < inside, (quantity, end)


@pytest.mark.parametrize(("seed", "shape"), list(enumerate(SHAPES, 300)))
def test_random_designs_agree(seed, shape):
    fit = poquim.fit(*random_design(seed, shape)[:3])
    for quantity in (*fit.components.index[:4], "icc(a)", "sd(residual) / coef(x)"):
        assert_agrees(fit, quantity)


# As the level rises, one walk chases a variance below zero, or settles on another side.
@pytest.mark.parametrize(
    ("seed", "quantity"),
    [(19, "icc(a)"), (76, "icc(a)"), (109, "icc(a)"), (127, "cov(a, Intercept, x)")],
)
def test_a_higher_level_never_gives_a_shorter_interval(seed, quantity):
    fit = poquim.fit(*random_design(seed)[:3])
    ends = np.array([limits(fit, quantity, level=level) for level in (0.8, 0.9, 0.95, 0.99)])
    assert (np.diff(ends, axis=0) * [-1, 1] >= -1e-9).all()
    assert_agrees(fit, quantity)


def test_a_guard_steps_in_where_a_walk_chases_a_clipped_variance():
    # The walk alone stops at 0.40, and never comes near zero. Yet both variances can be zero.
    fit = poquim.fit(*random_design(109)[:3])
    assert limits(fit, "icc(a)")[0] < 0.15 and fit.test("icc(a) = 0").p_value > 0.01


def test_a_profile_search_that_stops_short_gets_a_caution(sleep, monkeypatch):
    monkeypatch.setattr(profile, "MOST_STEPS", 1)
    fit = poquim.fit(SLOPES, sleep)
    with warned("did not converge, so the interval may be too short"):
        assert "may be too short" in " ".join(fit.summary("gaussian").split())


@pytest.mark.parametrize("cov", ["robust", "kurtosis", "gaussian"])
@pytest.mark.parametrize(
    "quantity", ["sd(Subject) / coef(Intercept)", "r2(marginal)", "icc(Subject)", "coef(Days)"]
)
def test_a_test_at_a_limit_of_any_quantity_has_the_level(sleep, quantity, cov):
    fit = poquim.fit(SLOPES, sleep)
    for limit in fit.confint(quantity, cov=cov).iloc[0, 2:]:
        assert fit.test(f"{quantity} = {limit}", cov).p_value == pytest.approx(0.05, abs=1e-4)


def test_a_coefficient_of_variation_covers():
    rng, g, covered = np.random.default_rng(0), np.arange(120) // 6, []
    for _ in range(250):
        y = 9 + rng.exponential(size=20)[g] + rng.normal(size=120)
        row = poquim.fit("y ~ (1|g)", {"y": y, "g": g}).confint("sd(g) / coef(Intercept)").iloc[0]
        assert row["lower"] >= 0
        covered.append(row["lower"] <= 0.1 <= row["upper"])
    assert np.mean(covered) > 0.87


def long_tailed(seed):
    """A formula and data with long-tailed effects. Every fourth seed has a crossed factor."""
    rng = np.random.default_rng(seed)
    groups, size = rng.choice([8, 15, 30, 60]), rng.choice([2, 4, 8])
    law = [
        lambda n: rng.standard_t(2.5, n),
        lambda n: rng.lognormal(0, 1, n),
        rng.standard_exponential,
    ][seed % 3]
    a, b = np.arange(groups * size) // size, rng.integers(0, 10, groups * size)
    crossed = seed % 4 == 0
    y = rng.choice([0.3, 1, 3]) * law(groups)[a] + law(len(a)) + crossed * law(10)[b]
    return "y ~ (1|a)" + crossed * " + (1|b)", pd.DataFrame({"y": y, "a": a, "b": b})


@pytest.mark.parametrize("seed", [513, 635, 720, 1358])
def test_a_limit_agrees_with_its_test_where_the_degrees_of_freedom_drift(seed):
    fit, ratio = poquim.fit(*long_tailed(seed)), "var(a) / var(residual)"
    upper = fit.confint(ratio)["upper"].item()
    assert fit.test(f"{ratio} = {upper}").p_value == pytest.approx(0.05, abs=1e-4)


@pytest.mark.parametrize(("seed", "share"), [(24, 0.33), (328, 0.045), (1396, 0.0036)])
def test_a_small_share_is_tested_at_the_peak_where_another_term_grows(seed, share):
    formula, data = long_tailed(seed)
    fit, ones = poquim.fit(formula, data), np.ones(len(data))
    model = Dense(data["y"], ones[:, None], [columns(data[g], ones) for g in "ab"], True)
    best = model.best_loglik(np.random.default_rng(0), 12, lambda s: s[1] / s.sum() - share)
    ratio = fit.test(f"icc(a) = {share}", "gaussian").statistic
    assert ratio == pytest.approx(2 * (fit.loglik - best), abs=1e-3)


@pytest.mark.parametrize("cov", ["robust", "gaussian"])
@pytest.mark.parametrize(
    ("seed", "quantity"),
    [(64, "icc(a)"), (216, "icc(a)"), (724, "var(a) - var(b)"), (1036, "icc(a)")],
)
def test_a_limit_agrees_with_its_test_where_several_terms_could_meet_it(seed, quantity, cov):
    assert_agrees(poquim.fit(*long_tailed(seed)), quantity, cov)
