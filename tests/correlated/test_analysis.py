"""The rest of the analysis with correlated residuals, and what is refused."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from shared.expect import refused, warned
from shared.panels import panel

import poquim

DATA = panel(40)
STRUCTURES = ["ar1(t | g)", "cs(g)", "us(t | g)"]


def fit(correlation, formula="y ~ x", data=DATA, **options):
    return poquim.fit(formula, data, correlation=correlation, **options)


@pytest.mark.parametrize("cov", ["robust", "gaussian"])
def test_compound_symmetry_is_a_random_intercept_where_it_is_positive(cov):
    one, other = fit("cs(g)", "y ~ x + a"), fit(None, "y ~ x + a + (1 | g)")
    assert one.loglik == pytest.approx(other.loglik)
    rho, icc = one.confint("cor(residual)", cov=cov), other.confint("icc(g)", cov=cov)
    assert_allclose(rho[["estimate", "se"]], icc[["estimate", "se"]], rtol=1e-2)
    assert_allclose(rho[["lower", "upper"]], icc[["lower", "upper"]], atol=0.02)
    assert_allclose(one.anova(cov), other.anova(cov), rtol=0.02, atol=1e-6)
    new = {"x": [0.5], "a": ["q"], "g": [3]}
    assert_allclose(one.predict(new), other.predict(new), rtol=1e-5)
    tables = (each.prediction_intervals(new, cov=cov, observation=True) for each in (one, other))
    assert_allclose(*tables, atol=0.02)


@pytest.mark.parametrize("correlation", ["ar1(t | g)", "us(t | g)"])
def test_the_limits_of_missed_visits_cover_them(correlation):
    data = panel(300, kept=1.0)
    seen = data[:900]
    missed = data[900:][data["g"][900:].isin(seen["g"])]
    table = fit(correlation, data=seen).prediction_intervals(missed, observation=True)
    assert_allclose((table["upper"] - table["estimate"]) / table["se"], 1.97, atol=0.02)
    assert missed["y"].between(table["lower"], table["upper"]).mean() == pytest.approx(
        0.95, abs=0.03
    )


@pytest.mark.parametrize(
    ("small", "large", "hypothesis"),
    [
        (None, "ar1(t | g)", "cor(residual) = 0"),
        (None, "cs(g)", "cor(residual) = 0"),
        ("ar1(t | g, 0.6)", "ar1(t | g)", "cor(residual) = 0.6"),
    ],
)
def test_a_comparison_of_structures_is_the_test_of_their_constraint(small, large, hypothesis):
    fits = [fit(each, "y ~ x + (1 | s)") for each in (small, large)]
    row = poquim.compare(*fits).iloc[1]
    assert (row["df"], row["statistic"]) == pytest.approx(
        (1, 2 * (fits[1].loglik - fits[0].loglik))
    )
    assert row["p_value"] == pytest.approx(fits[1].test(hypothesis).p_value, rel=1e-3)


@pytest.mark.parametrize(
    ("terms", "options", "df"),
    [
        ("", {"correlation": None}, 9),
        ("", {"correlation": "cs(g)"}, 8),
        ("", {"correlation": "ar1(t | g)"}, 8),
        ("", {"correlation": "ar1(t | g)", "residual_by": "t"}, 5),
        (" + (1 | g)", {"correlation": None}, 8),
        (" + (1 | g)", {"correlation": "ar1(t | g)"}, 7),
    ],
)
def test_each_structure_is_nested_in_the_unstructured(terms, options, df):
    small, large = fit(formula=f"y ~ x{terms}", **options), fit("us(t | g)")
    row = poquim.compare(large, small, cov="gaussian").iloc[1]
    assert row["df"] == df and row["p_value"] == pytest.approx(row["p_chi2"], rel=1e-3)
    assert 0 < poquim.compare(large, small)["p_value"].iloc[1] < 1


def test_structures_that_are_not_nested_get_no_p_value():
    with warned("not nested"):
        table = poquim.compare(fit("cs(g)"), fit("ar1(t | g)", residual_by="a"))
    assert table["p_value"].isna().all() and np.isfinite(table["aic"]).all()


@pytest.mark.parametrize("correlation", STRUCTURES)
def test_many_responses_are_each_their_own_fit(correlation):
    responses = pd.DataFrame({"p": DATA["y"], "q": (DATA["y"] ** 2).where(DATA.index % 9 > 0)})
    table = poquim.fit_many(
        "~ x + (1 | h)", DATA, responses, correlation=correlation, intervals=True, n_jobs=1
    )
    for name, rows in table.groupby("response"):
        alone = fit(correlation, "y ~ x + (1 | h)", DATA.assign(y=responses[name])).tidy()
        columns = ["estimate", "se", "lower", "upper"]
        assert_allclose(rows[columns], alone[columns], rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("correlation", STRUCTURES)
def test_the_jackknife_leaves_out_each_subject(correlation):
    data = panel(14, (0, 1, 3))
    left = [fit(correlation, data=data[data["g"] != g]).coefficients["x"] for g in range(14)]
    found = fit(correlation, data=data).jackknife("coef(x)")
    assert found.se == pytest.approx(np.sqrt(13 * np.var(left)), rel=1e-3)


def test_one_long_series_has_the_textbook_errors():
    """With exponential innovations, only the variance's error exceeds normal theory's."""
    n, rho = 40_000, 0.6
    y = signal.lfilter([1], [1, -rho], np.random.default_rng(0).exponential(size=n))
    found = fit("ar1(t)", "y ~ 1", {"y": y, "t": np.arange(n)})
    of_variance = (2 * (1 + rho**2) / (1 - rho**2) + 6) / (1 - rho**2) ** 2
    expected = np.sqrt(np.array([(1 - rho) ** -2, of_variance, 1 - rho**2]) / n)
    assert_allclose(found.tidy(intervals=False)["se"], expected, rtol=0.12)
    assert "200 levels of 'stretch of time'" in " ".join(found.summary().split())
    mean, slope = found.coefficients.item(), found.components["cor(residual)"]
    assert found.predict({"t": [n]}).item() == pytest.approx(mean + slope * (y[-1] - mean))


@pytest.mark.parametrize("correlation", STRUCTURES)
def test_the_command_and_its_report(correlation, cli, tmp_path):
    DATA.to_csv(file := tmp_path / "visits.csv")
    arguments = ["fit", file, "y ~ a * factor(t)", "--correlation", correlation, "--anova"]
    code, out, _ = cli(*arguments, "--json", "--report", page := tmp_path / "report.html")
    expected = fit(correlation, "y ~ a * factor(t)")
    found = {name: row["estimate"] for name, row in json.loads(out)["components"].items()}
    assert code == 0 and found == pytest.approx(expected.components.to_dict())
    assert json.loads(out)["correlation"] == correlation
    assert "within each level of g" in page.read_text().partition("Methods, to quote")[2]
    assert pickle.loads(pickle.dumps(expected)).summary() == expected.summary()


def test_the_command_forecasts_new_measurements(cli, tmp_path):
    DATA.to_csv(file := tmp_path / "visits.csv")
    (new := pd.DataFrame({"x": 0, "g": [3, 4], "t": 5})).to_csv(later := tmp_path / "later.csv")
    arguments = ["fit", file, "y ~ x", "--correlation", "ar1(t | g)", "--predict", later]
    assert "add --observation" in " ".join(cli(*arguments)[1].split())
    rows = json.loads(cli(*arguments, "--observation", "--json")[1])["predictions"]
    expected = fit("ar1(t | g)").prediction_intervals(new, observation=True)
    assert_allclose(pd.DataFrame(rows)[expected.columns], expected)
    assert "belongs to --predict" in cli(*arguments[:5], "--observation")[2]


def test_visits_in_words_are_in_the_order_of_their_numbers():
    found = fit("us(t | g)", data=DATA.assign(t="Week " + (4 * DATA["t"]).astype(str)))
    assert_allclose(found.components, fit("us(t | g)").components)
    with refused(r"as in cor\(residual, t=Week 0, t=Week 4\)"):
        found.confint("cor(residual)")


def test_the_summary_shows_the_unstructured_covariance_as_a_matrix():
    found = fit("us(t | g)")
    lines = found.summary().partition("Residual covariance by t")[2].splitlines()
    first, last = lines[2].split(), lines[5].split()
    names = ["var(residual, t=0)", "cov(residual, t=0, t=4)", "cor(residual, t=0, t=4)"]
    shown = [float(cell.strip("()")) for cell in (first[1], last[1], first[4])]
    assert shown == pytest.approx(found.confint(names)["estimate"].tolist(), abs=1e-3)


@pytest.mark.parametrize(
    ("correlation", "options", "message"),
    [
        ("ar2(t | g)", {}, "Cannot read correlation"),
        ("us(t)", {}, "Cannot read correlation"),
        ("cs(t | g)", {}, "Cannot read correlation"),
        ("ar1(t)", {}, "one series, but two are at 0"),
        ("us(t | g, 0.5)", {}, "Cannot read correlation"),
        (0.5, {}, "must be a short text"),
        ("ar1(time | g)", {}, "'time'"),
        ("cs(g, 1)", {}, "strictly between"),
        ("cs(g, -0.5)", {}, "has 4 rows, so it must be above -0.333"),
        ("cs(g:t)", {}, "no level of 'g:t' has more than one row"),
        ("us(x | g)", {}, "limit is 24 visits"),
        ("us(g | t)", {}, r"write us\(t \| g\)"),
        ("us(t | g)", {"residual_by": "a"}, "residual_by"),
        ("us(t | g)", {"known_variance": "v"}, "known_variance"),
        ("cs(g)", {"known_variance": "v"}, "Assume a correlation"),
        ("cs(g)", {"family": "gamma", "formula": "v ~ x"}, "correlation"),
        ("cs(g)", {"known_covariance": np.eye(len(DATA))}, "known_covariance"),
        (None, {"formula": "y ~ x + us(t | g)"}, "correlation="),
        ("us(t | g)", {"data": DATA[DATA["g"] < 3]}, "4 visits, but only 3 level"),
        ("us(t | g)", {"formula": "y ~ factor(g)"}, "cannot"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_their_cause(correlation, options, message):
    with refused(message):
        fit(correlation, **options)


@pytest.mark.parametrize("cov", ["kurtosis", "poquim"])
def test_the_covariances_that_need_independent_errors_are_refused(cov):
    with refused("correlat"):
        fit("ar1(t | g)", "y ~ x + (1 | s)").vcov(cov)
