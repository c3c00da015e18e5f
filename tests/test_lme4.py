"""Effects, predictions, weights and R's formulas against figures stored from lme4."""

import pickle

import numpy as np
import pandas as pd
import pytest
from conftest import SLOPES, public, refused, stored
from numpy.testing import assert_allclose

import poquim

STORED = stored("lme4.json")


def prepared(name):
    data = public("lme4", name)
    row = np.arange(1, len(data) + 1)
    return data.assign(w=0.5 + row * 37 % 11 / 4, shift=row * 13 % 7 / 5)[row % 7 != 0]


@pytest.mark.parametrize("kind", ["plain", "weighted"])
@pytest.mark.parametrize("name", STORED["models"])
def test_fit_effects_and_predictions(name, kind):
    data, expected = prepared(name), STORED["models"][name][kind]
    fit = poquim.fit(
        STORED["models"][name]["formula"], data, weights="w" if kind == "weighted" else None
    )
    fixed = fit.tidy(intervals=False).query("kind == 'coefficient'")
    new = data.iloc[[39, 2, 16]].assign(shift=[1, -2, 0.5])
    ours = {
        "loglik": fit.loglik,
        "aic": fit.aic,
        "bic": fit.bic,
        "beta": fit.coefficients,
        "beta_se": fixed["se"],
        "fitted": fit.fitted,
        "residuals": fit.residuals,
        "predicted": fit.predict(new),
        "population": fit.predict(new, random=False),
    }
    for key, value in ours.items():
        assert_allclose(value, expected[key], rtol=0, atol=1e-4, err_msg=key)
    assert_allclose(np.sort(fit.components), np.sort(expected["components"]), rtol=1e-4)
    # lmerTest takes the observed information where poquim takes the expected.
    assert_allclose(fixed["df"], expected["df"], rtol=0.1)
    effects = {group: table.rename(index=str) for group, table in fit.random_effects.items()}
    for row in pd.DataFrame(expected["effects"]).itertuples():
        term = row.term.strip("()")
        assert_allclose(
            effects[row.group].loc[row.level, [term, f"sd({term})"]], [row.value, row.sd], atol=1e-4
        )
    assert fit.fitted.index.equals(data.index)
    assert_allclose(fit.predict(data), fit.predict())
    assert_allclose(fit.predict(data, random=False), fit.predict(random=False))


@pytest.mark.parametrize("formula", STORED["formulas"])
def test_a_formula_pasted_from_r(formula):
    data = prepared("sleepstudy").reset_index(drop=True)
    data.loc[[4, 59], "Reaction"] = np.nan
    data = data.assign(
        **dict.fromkeys(["day.no", "lambda", "days awake"], data["Days"]),
        **dict.fromkeys(["class", "subject id"], data["Subject"]),
        late=data["Days"] > 4,
        phase=np.array(["early", "Mid", "late"])[data["Days"] // 4],
    )
    fit, expected = poquim.fit(formula, data), STORED["formulas"][formula]
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-5)
    assert_allclose(np.sort(fit.coefficients), expected["beta"], rtol=1e-4)
    # One row at a time, and after pickling, the training coding still holds.
    copy = pickle.loads(pickle.dumps(fit))
    assert_allclose(
        [copy.predict(data.loc[[i]]).item() for i in (0, 7, 100)], fit.fitted[[0, 7, 100]]
    )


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


def test_weights_are_a_rescaling_of_the_rows():
    data = prepared("Penicillin")
    root = np.sqrt(data["w"].to_numpy())[:, None]
    z = {name: root * pd.get_dummies(data[name]).to_numpy() for name in ("plate", "sample")}
    scaled = poquim.fit_matrices(root[:, 0] * data["diameter"], root, z)
    weighted = poquim.fit("diameter ~ (1|plate) + (1|sample)", data, weights=data["w"])
    for cov in ("robust", "poquim"):
        assert_allclose(
            weighted.vcov(cov, fixed=True), scaled.vcov(cov, fixed=True), rtol=1e-4, atol=1e-8
        )


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.arange(180), "positive.*row 1"),
        ([1, 2], "2 weights for 180 rows"),
        ("weight", "no column 'weight'"),
    ],
)
def test_bad_weights(sleep, weights, message):
    with refused(message):
        poquim.fit(SLOPES, sleep, weights=weights)
