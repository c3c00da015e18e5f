"""Marginal means, as averages of predictions."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shared.expect import refused, warned
from shared.experiment import experiment

import poquim
from poquim._common import memory

DATA = experiment().assign(dose=lambda d: d["h"] % 3 * 0.5, on=lambda d: d["h"] > 7)
FIT = poquim.fit("y ~ a * b + factor(dose) * poly(x, 2) + on + offset(v) + (1|g)", DATA)


@pytest.mark.parametrize(
    ("factor", "by", "at"),
    [
        ("a", None, {}),
        ("b", "a", {"x": 3}),
        ("dose", None, {"b": ["t", "s"]}),
        ("x", "on", {"x": [0, 2], "dose": 0.5}),
    ],
)
def test_a_mean_is_the_average_prediction_over_the_grid(factor, by, at):
    values = {name: DATA[name].unique() for name in ("a", "b", "dose", "on")}
    values |= {name: [DATA[name].mean()] for name in "xv"}
    values |= {name: pd.Series(chosen).tolist() for name, chosen in at.items()}
    grid = pd.DataFrame(itertools.product(*values.values()), columns=list(values))
    shown = [factor, *filter(None, [by])]
    expected = (
        grid.assign(estimate=FIT.predict(grid, random=False)).groupby(shown)["estimate"].mean()
    )
    found = FIT.means(factor, by, at).set_index(shown)["estimate"]
    assert len(found) == len(expected)
    assert_allclose(found, expected[found.index])


def test_one_pair_is_the_test_of_its_coefficient():
    pair, row = (
        FIT.means("on", pairs=True).iloc[0],
        FIT.tidy(intervals=False).set_index("term").loc["on"],
    )
    expected = [-row["estimate"], row["se"], -row["upper"], row["p_value"]]
    assert_allclose(pair[["estimate", "se", "lower", "p_value"]].astype(float), expected, rtol=1e-5)


def test_a_mean_over_an_empty_cell_is_nan_with_the_reason():
    fit = poquim.fit("y ~ a * b + (1|g)", DATA.query("a != 'q' or b != 'u'"))
    with warned("mean for 'q' cannot be estimated.*empty cell"):
        assert fit.means("a")["se"].isna().tolist() == [False, True, False]
    with warned("difference for 'p, q', 'q, r'"):
        assert fit.means("a", pairs=True)["p_value"].isna().tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"factor": "A"}, "Did you mean 'a'.*'dose'"),
        ({"factor": "g"}, "no 'g'.*The choices are"),
        ({"factor": "x"}, "covariate, not a factor. The factors are .*'a'"),
        ({"factor": "a", "at": {"b": "z"}}, "no level 'z'. Its levels are 's', 't', 'u', 'v'"),
        ({"factor": "a", "at": {"x": "high"}}, "finite numbers"),
        ({"factor": "a", "by": "a"}, "same column twice"),
        ({"factor": "a", "pairs": "no"}, "True or False"),
        ({"factor": []}, "name a factor or several"),
        ({"factor": "a", "weights": "cells"}, "one of 'equal', 'proportional'"),
        ({"factor": "a", "at": {"poly(x, 2)": 1}}, "several columns, so at must set 'x'"),
        ({"factor": "a", "trend": "b"}, "'b' has no trend"),
        ({"factor": "a", "trend": "poly(x,2)"}, "has no trend"),
    ],
)
def test_refusals(arguments, message):
    with refused(message):
        FIT.means(**arguments)


NUMBERS = ["estimate", "se", "df"]


def fit(right, left="y", **columns):
    return poquim.fit(f"{left} ~ {right} + (1|g)", DATA.assign(**columns))


def test_at_sets_a_transform_if_its_column_enters_in_no_other_way():
    found = fit("a * log(v) + I(log(v)^2) + offset(log(h + 1))")
    expected = found.means("a", at={"v": np.e, "h": 0})
    for offset in ("log(h + 1)", "offset(log(h+1))"):
        assert_allclose(found.means("a", at={"log(v)": 1, offset: 0})[NUMBERS], expected[NUMBERS])
    assert found.means("log(v)", at={"log(v)": [0, 1]})["log(v)"].tolist() == [0, 1]
    assert found.means("log(v)", at={"v": [1, 2]})["v"].tolist() == [1, 2]
    with refused("cannot set 'log.v.' alone, since 'v' enters"):
        fit("a + v + log(v)").means("a", at={"log(v)": 1})
    with refused("'log.v.' is infinite or undefined"):
        found.means("a", at={"v": -1})


@pytest.mark.parametrize("weights", ["equal", "proportional"])
@pytest.mark.parametrize(
    ("made", "column"),
    [
        ("cut(v, c(0, 0.8, 1.2, 9))", np.digitize(DATA["v"], [0.8, 1.2], right=True)),
        ("factor(v > 1)", DATA["v"] > 1),
        ("I(v > 1 & b != 's')", (DATA["v"] > 1) & (DATA["b"] != "s")),
        ("ifelse(v > 1, 'q', 'p')", DATA["v"] > 1),
    ],
)
def test_a_factor_made_from_a_covariate_is_as_its_column_would_be(made, column, weights):
    found, expected = fit(f"a * {made} + x"), fit("a * m + x", m=np.asarray(column).astype(str))
    for ours, theirs in (("a", "a"), (made, "m"), (["a", made], ["a", "m"])):
        tables = found.means(ours, weights=weights), expected.means(theirs, weights=weights)
        assert_allclose(*(table[NUMBERS] for table in tables), rtol=1e-6)
    assert_allclose(found.anova(), expected.anova(), rtol=1e-6)


@pytest.mark.parametrize("stick", ["v * I(v > 0.7)", "v + I(v - 0.7):I(v > 0.7)"])
def test_the_means_of_a_broken_stick_lie_on_it(stick):
    found = fit(f"a + {stick}")
    with warned("at the mean of 'v', and so at one level of 'I.v > 0.7.'"):
        means = found.means("a")["estimate"]
    assert_allclose(
        means, found.predict({"a": list("pqr"), "v": [DATA["v"].mean()] * 3}, random=False)
    )


def test_a_made_factor_follows_columns_that_are_factors_or_are_set():
    found = fit("b + I(b == 's'):x + I(v > 1)")
    each = found.means("b", at={"v": 2})["estimate"]
    rows = {"b": list("stuv"), "x": [DATA["x"].mean()] * 4, "v": [2] * 4}
    assert_allclose(each, found.predict(rows, random=False))
    pooled = found.means("I(b == 's')", at={"I(v > 1)": True})["estimate"]
    assert_allclose(pooled, [each[1:].mean(), each[0]])


@pytest.mark.parametrize("formula", ["a / m", "a + m", "a / within", "on * (a / m) + x"])
def test_a_nested_factor_is_averaged_within_its_parent(formula):
    # The levels of a have two, three and four levels of m.
    within = np.minimum(DATA["b"].map("stuv".index), DATA["a"].map("pqr".index) + 1).astype(str)
    found = fit(formula, within=within, m=DATA["a"] + within)
    grid = DATA.assign(within=within, m=DATA["a"] + within).drop_duplicates(["m", "on"])
    cells = found.predict(grid.assign(x=DATA["x"].mean()), random=False)
    expected = cells.groupby(grid["a"]).mean()
    assert_allclose(found.means("a")["estimate"], expected)
    # The F test is that of these means' being equal, whatever coding X has.
    coded = pd.get_dummies(grid["m"], dtype=float).groupby(grid["a"]).mean().to_numpy()
    if "on" not in formula:
        plain = fit("0 + m", m=DATA["a"] + within)
        contrasts, covariance = coded[1:] - coded[0], plain.vcov("gaussian", True).iloc[:9, :9]
        gaps = contrasts @ plain.coefficients
        statistic = gaps @ np.linalg.solve(contrasts @ covariance @ contrasts.T, gaps) / 2
        table = found.anova("gaussian")
        assert table["df"].tolist() == [2, 6]
        assert table["statistic"]["a"] == pytest.approx(statistic, rel=1e-5)
    if "m" in formula:
        assert len(found.means("m", by="a", pairs=True)) == 1 + 3 + 6


def test_a_trend_is_the_slope_of_the_means():
    ends = FIT.means("dose", by="x", at={"x": [0.5, 1.5]})["estimate"].to_numpy().reshape(2, -1)
    assert_allclose(FIT.means("dose", at={"x": 1}, trend="x")["estimate"], ends[1] - ends[0])
    linear = fit("a * x")
    row = linear.tidy(intervals=False).set_index("term").loc["a[T.q]:x"]
    pair = linear.means("a", pairs=True, trend="x").iloc[0]
    assert_allclose(pair[NUMBERS].astype(float), row[NUMBERS].astype(float) * [-1, 1, 1])


def test_means_too_many_for_memory_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 1e8)
    with refused("120,000 means of .* MB"):
        FIT.means("a", by=["b", "x"], at={"x": np.arange(10_000)})
