"""Predictions for new rows."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from shared.data import SLOPES
from shared.expect import refused, warned
from shared.experiment import experiment

import poquim


def test_new_groups_and_new_levels(sleep):
    sleep["phase"] = np.where(sleep["Days"] < 5, "early", "late")
    fit = poquim.fit("Reaction ~ phase + factor(Days) + (1|Subject)", sleep)
    new = pd.DataFrame({"phase": ["early"] * 2, "Days": 0, "Subject": [308, 1]})
    with refused("'Subject' has the new level 1 in row 2.*new_groups"):
        fit.predict(new)
    intercept, effect = (
        fit.coefficients["Intercept"],
        fit.random_effects["Subject"].loc[308, "Intercept"],
    )
    assert_allclose(fit.predict(new, new_groups="zero"), [intercept + effect, intercept])
    with refused("'phase' has the level.*'night'"):
        fit.predict(new.assign(phase="night"), random=False)
    with refused("'Days' has the level.*12"):
        fit.predict(new.assign(Days=12), random=False)
    with refused("no column 'phase'"):
        fit.predict(new.drop(columns="phase"))


def test_an_id_of_another_type_is_not_taken_for_a_new_group(sleep):
    fit = poquim.fit(SLOPES, sleep)
    assert_allclose(fit.predict(sleep.astype({"Subject": str}), new_groups="zero"), fit.fitted)
    with warned("'Subject' held numbers.*text"):
        fit.predict(sleep.assign(Subject="S" + sleep["Subject"].astype(str)), new_groups="zero")


def test_a_row_that_lacks_a_value_predicts_nan(sleep):
    new = pd.DataFrame({"Days": [1, np.nan, 1], "Subject": [308, 308, np.nan]}, index=list("abc"))
    assert poquim.fit(SLOPES, sleep).predict(new).isna().to_dict() == {
        "a": False,
        "b": True,
        "c": True,
    }


def test_a_spline_continues_its_last_piece_with_a_caution(sleep):
    new, cubic = {"Days": [12], "Subject": [308]}, "Reaction ~ poly(Days, 3) + (1|Subject)"
    with warned("beyond|outside"):
        found = poquim.fit("Reaction ~ bs(Days, df=3) + (1|Subject)", sleep).predict(new)
    assert_allclose(found, poquim.fit(cubic, sleep).predict(new))


def test_a_prediction_for_an_empty_cell_is_nan_with_a_caution():
    data = experiment()
    empty = (data["a"] == "q") & (data["b"] == "u")
    with warned("cannot estimate"):
        found = poquim.fit("y ~ a * b + (1|g)", data[~empty]).prediction_intervals(data)
    assert found.isna().all(axis=1).equals(empty)
