"""Marginal means, as averages of predictions."""

import itertools

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shared.expect import refused, warned
from shared.experiment import experiment

import poquim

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
    ],
)
def test_refusals(arguments, message):
    with refused(message):
        FIT.means(**arguments)
