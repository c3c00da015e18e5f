"""Effects, predictions and fits of R formulas, against lme4."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shared.data import stored
from shared.lme4 import prepared

import poquim

STORED = stored("lme4.json")


@pytest.mark.parametrize("kind", ["plain", "weighted"])
@pytest.mark.parametrize("name", STORED["models"])
def test_fit_effects_and_predictions(name, kind):
    data, expected = prepared(name), STORED["models"][name][kind]
    fit = poquim.fit(
        STORED["models"][name]["formula"], data, weights="w" if kind == "weighted" else None
    )
    fixed = fit.tidy("gaussian", intervals=False).query("kind == 'coefficient'")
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
    assert_allclose(fixed["df"], expected["df"], rtol=1e-3)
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
