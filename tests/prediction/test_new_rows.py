"""Predictions for new rows."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from shared.data import SLOPES
from shared.expect import refused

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
    with refused("'Subject' held numbers.*text"):
        poquim.fit(SLOPES, sleep).predict(sleep.astype({"Subject": str}), new_groups="zero")


def test_a_row_that_lacks_a_value_predicts_nan(sleep):
    new = pd.DataFrame({"Days": [1, np.nan, 1], "Subject": [308, 308, np.nan]}, index=list("abc"))
    assert poquim.fit(SLOPES, sleep).predict(new).isna().to_dict() == {
        "a": False,
        "b": True,
        "c": True,
    }
