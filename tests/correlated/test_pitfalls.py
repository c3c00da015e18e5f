"""Situations in which other programs' users have met wrong answers, crashes or unclear errors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.correlated import Correlated
from shared.clean import assert_same
from shared.data import public
from shared.expect import refused, silent, warned
from shared.panels import panel

import poquim

DATA = panel()
STRUCTURES = ["ar1(t | g)", "cs(g)", "us(t | g)"]


def fit(correlation, data=DATA, formula="y ~ x", **options):
    return poquim.fit(formula, data, correlation=correlation, **options)


@pytest.mark.parametrize("correlation", STRUCTURES)
def test_the_order_of_the_rows_changes_nothing(correlation):
    tidy, shuffled = (
        fit(correlation, rows, "y ~ x + a + (1 | h)")
        for rows in (DATA.sort_values(["g", "t"]), DATA)
    )
    assert_same(shuffled, tidy)
    assert_allclose(shuffled.anova(), tidy.anova(), rtol=1e-4)
    assert_allclose(shuffled.residuals, tidy.residuals.sort_index(), atol=1e-6)


DAYS = pd.Timestamp("2024-03-29") + pd.to_timedelta(DATA["t"], unit="D")
TIMES = {
    "dates": DAYS,
    "dates across the start of summer time": DAYS.dt.tz_localize("Europe/Paris"),
    "times of day, as text in two zones": (DAYS.dt.strftime("%Y-%m-%dT"))
    + np.where(DATA["t"] < 2, "09:00+01:00", "10:00+02:00"),
    "date objects": DAYS.dt.date,
    "dates as text": DAYS.dt.strftime("%Y-%m-%d"),
    "durations": pd.to_timedelta(DATA["t"], unit="D"),
    "numbers as text": (DATA["t"] + 8).astype(str),
    "numbers as a factor": (DATA["t"] + 8).astype("category"),
    "an ordered factor": pd.Categorical.from_codes(DATA["t"], list("edcba"), ordered=True),
    "years": DATA["t"] + 2020.0,
}


@pytest.mark.parametrize("kind", TIMES)
def test_times_are_numbers_or_dates(kind):
    assert_same(fit("ar1(t | g)", DATA.assign(t=TIMES[kind])), fit("ar1(t | g)"))


def test_many_dates_in_a_file(cli, tmp_path):
    data = DATA.assign(t=(DAYS + pd.to_timedelta(DATA["g"], unit="D")).dt.strftime("%Y-%m-%d"))
    arguments = "fit", tmp_path / "data.csv", "y ~ x", "--correlation", "ar1(t | g)"
    data.to_csv(arguments[1])
    assert f"log-likelihood {fit('ar1(t | g)').loglik:.2f}" in cli(*arguments)[1]
    for rows, slip in ((data, "2024-04-31"), (DATA, "week 4")):
        rows.assign(t=[*rows["t"][:-1], slip]).to_csv(arguments[1])
        code, _, err = cli(*arguments)
        assert code == 2 and f"'{slip}'" in err


def test_text_is_no_time_and_the_order_of_a_factor_is_shown():
    visits = "VISIT" + (DATA["t"] + 8).astype(str)
    with refused("ar1 needs times, but 't' holds text"):
        fit("ar1(t | g)", DATA.assign(t=visits))
    ordered = fit("ar1(t | g)", DATA.assign(t=TIMES["an ordered factor"]))
    assert "evenly spaced: 'e', 'd', 'c', 'b', 'a'" in " ".join(ordered.summary().split())
    assert fit("us(t | g)", DATA.assign(t=visits)).loglik == pytest.approx(fit("us(t | g)").loglik)


def test_lags_come_from_the_times_and_not_their_ranks():
    found, ranked = fit("ar1(t | g)"), fit("ar1(t | g)", DATA.assign(t=DATA["t"].clip(0, 3)))
    model = Correlated(DATA, "ar1", []).at(found.components)
    assert found.loglik == pytest.approx(model.loglik(model.theta))
    assert abs(found.loglik - ranked.loglik) > 0.1


@pytest.mark.parametrize("unit", [7, 0.1, 1 / 365.25, 86_400])
def test_the_unit_of_time_changes_only_the_power_of_the_correlation(unit):
    one, other = fit("ar1(t | g)"), fit("ar1(t | g)", DATA.assign(t=DATA["t"] * unit))
    assert other.loglik == pytest.approx(one.loglik)
    limits = other.confint(f"cor(residual)^{unit!r}")
    assert_allclose(limits, one.confint("cor(residual)"), rtol=1e-4)


@pytest.mark.parametrize("correlation", ["ar1(t | g)", "us(t | g)"])
def test_two_rows_at_one_time_name_the_subject_and_the_time(correlation):
    twice = pd.concat([DATA, DATA.query("g == 7 and t == 4")])
    with refused("the level '7' has two at 4"):
        fit(correlation, twice)
    # A repeat that has no response is no fault.
    assert_same(fit(correlation, twice.assign(y=[*DATA["y"], np.nan])), fit(correlation))


def test_two_visits_that_nobody_has_together_have_no_covariance():
    data = panel(60)
    data = data[data["t"] != 4 * (data["g"] % 2)]
    found = fit("us(t | g)", data)
    assert found.converged and len(found.components) == 9
    assert "cov(residual, t=0, t=4)" not in found.components
    assert "visits '0' and '4' of 't', so their covariance is not estimable" in " ".join(
        found.summary().split()
    )
    for quantity in ("cov", "cor"):
        with refused("not estimable"):
            found.confint(f"{quantity}(residual, t=0, t=4)")


def test_compound_symmetry_may_be_negative_down_to_its_limit():
    data = panel(kept=1.0)
    means = data.groupby("g")["y"].transform("mean")
    data["y"] -= 0.9 * means
    between = 4 * data.groupby("g")["y"].mean().var()
    within = data.groupby("g")["y"].var().mean()
    rho = fit("cs(g)", data, "y ~ 1").confint("cor(residual)").iloc[0]
    assert rho["estimate"] == pytest.approx((between - within) / (between + 3 * within))
    assert -1 / 3 < rho["lower"] < rho["estimate"] < rho["upper"] < 0
    data["y"] -= 0.1 * means
    limit = fit("cs(g)", data, "y ~ 1")
    assert limit.components["cor(residual)"] == pytest.approx(-1 / 3, abs=1e-4)
    assert "least possible value" in " ".join(limit.summary().split())


@pytest.mark.parametrize("correlation", ["cs(g)", "us(t | g)"])
def test_a_random_intercept_that_the_structure_already_holds_is_refused(correlation):
    with refused(r"\(1 \| g\) cannot be told from"):
        fit(correlation, formula="y ~ x + (1 | g)")


@pytest.mark.parametrize(("visits", "subjects", "growth"), [(12, 40, 2.0), (16, 25, 1.3)])
def test_many_visits_with_huge_and_growing_variances(visits, subjects, growth):
    """With every visit kept and a mean for each, the estimate is the sample covariance."""
    data = panel(subjects, range(visits), 0.9, kept=1.0)
    data["y"] *= 1e3 * growth ** data["t"]
    found = fit("us(t | g)", data, "y ~ factor(t)")
    sample = data.pivot(index="g", columns="t", values="y").cov().to_numpy()
    assert found.converged
    assert_allclose(found.components, sample[np.triu_indices(visits)], rtol=1e-4)


def test_many_visits_with_dropouts_converge():
    data = panel(100, range(12), 0.9, kept=0.9)
    data = data[data["t"] < 6 + data["g"] % 12]
    data["y"] *= 1e3 * 2.0 ** data["t"]
    found = fit("us(t | g)", data, "y ~ a * factor(t)")
    small = fit("us(t | g)", data.assign(y=data["y"] / 2.0 ** data["t"]), "y ~ a * factor(t)")
    assert found.converged and small.converged
    ratios = (found.components / small.components).filter(like="var(")
    assert_allclose(ratios, 4.0 ** np.arange(12), rtol=1e-4)


@pytest.mark.parametrize("response", ["y", "I(y - baseline)"])
def test_a_baseline_that_is_also_a_visit_is_refused(response):
    data = panel(kept=1.0)
    data["baseline"] = data["g"].map(data[data["t"] == 0].set_index("g")["y"])
    with refused(r"visit\(s\) '0' of 't'.*baseline"):
        fit("us(t | g)", data, f"{response} ~ baseline + a * factor(t)")


@pytest.mark.parametrize("seed", [16, 20, 23, 25])
def test_a_random_walk_has_no_variance_under_reml(seed):
    walk = {"t": range(12), "y": np.random.default_rng(seed).normal(size=12).cumsum()}
    with refused("like a random walk"):
        fit("ar1(t)", walk, "y ~ t")
    assert fit("ar1(t)", walk, "y ~ t", method="ml").converged


@pytest.mark.parametrize("correlation", ["ar1(t | g)", "cs(g)"])
def test_residuals_that_are_constant_within_subjects_are_refused(correlation):
    data = panel(kept=1.0)
    with refused("correlation of 1"):
        fit(correlation, data.assign(y=data["x"] + np.sin(data["g"])))


def test_a_series_that_may_be_a_random_walk_has_no_upper_profile_limit():
    lake = public("datasets", "LakeHuron")
    limits = fit("ar1(time)", lake, "value ~ time").confint(cov="gaussian")
    assert limits["upper"].tolist() == [np.inf, 1.0]
    assert (limits["lower"] > 0.5 * limits["estimate"]).all()


def test_one_visit_is_the_analysis_of_covariance():
    last = DATA[DATA["t"] == 4]
    found, plain = fit("us(t | g)", last, "y ~ x + a"), poquim.fit("y ~ x + a", last)
    assert_same(found, plain)
    pd.testing.assert_frame_equal(found.means("a"), plain.means("a"))
    with refused("only the level '4'"):
        fit("us(t | g)", last, "y ~ x + a * factor(t)")


@pytest.mark.parametrize("correlation", ["ar1(t | g)", "us(t | g)"])
def test_time_may_be_a_number_in_the_covariance_and_a_factor_in_the_mean(correlation):
    means = fit(correlation, data := panel(kept=1.0), "y ~ a * factor(t)").means("a", by="t")
    assert_allclose(means["estimate"], data.groupby(["t", "a"])["y"].mean())
    assert np.isfinite(means[["se", "df", "lower", "upper"]]).all(axis=None)


@pytest.mark.parametrize("terms", ["(1 | s/g)", "(t | g)"])
def test_a_forecast_decays_from_the_last_residual(terms):
    data = panel(times=range(7), kept=1.0)
    found = fit("ar1(t | g)", data, f"y ~ t + {terms}")
    own = data[data["g"] == 5].sort_values("t")
    last, ahead = own.index[-1], np.array([1, 2, 30])
    slope = found.fitted[last] - found.fitted[own.index[-2]]
    decay = found.components["cor(residual)"] ** ahead
    expected = found.fitted[last] + slope * ahead + decay * found.residuals[last]
    new = pd.DataFrame({"g": 5, "s": 1, "t": 6 + ahead})
    with silent():
        assert_allclose(found.predict(new), expected)
    assert found.prediction_intervals(new, observation=True)["se"].is_monotonic_increasing


def test_a_time_that_was_observed_is_predicted_as_observed():
    with warned("observed"):
        table = fit("ar1(t | g)").prediction_intervals(DATA.head())
    assert_allclose(table["estimate"], DATA["y"].head())
    assert table["se"].max() < 1e-6
