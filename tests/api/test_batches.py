"""`fit_many` climbs for a batch of responses together, and gives each its own fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shared.expect import refused
from shared.experiment import experiment

import poquim
from poquim._api.many.shared_design import SharedDesign
from poquim._inference.region import limits

DATA = experiment().assign(c=lambda d: d["g"] // 4)
_rng = np.random.default_rng(0)
# A third of the responses have no effects at all, so that many estimates are on the boundary.
_effects = _rng.normal(size=(24, 18))[DATA["g"]] * (
    1 + DATA[["x"]].to_numpy() * (np.arange(18) % 2)
)
_effects += _rng.normal(size=(16, 18))[DATA["h"]] + _rng.normal(size=(24, 18))[DATA["g"]]
RESPONSES = pd.DataFrame(_rng.exponential(size=(240, 18)) + _effects * (np.arange(18) % 3))
NUMBERS = ["estimate", "se", "lower", "upper", "df", "p_value"]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("~ x + (1|g)", {}),
        ("~ a * b + (1|c/g)", {"method": "ml"}),
        ("~ x + offset(v) + (1|g) + (1|h)", {"weights": "v"}),
        ("~ x + (x|g) + (1|h)", {}),
        ("~ 0 + (x||g)", {}),
        ("~ x + (1|g) + (1|h)", {"known_variance": "v"}),
    ],
)
@pytest.mark.parametrize("cov", ["robust", "gaussian"])
def test_each_response_gets_its_own_fit(formula, options, cov, monkeypatch):
    alone, single = [], SharedDesign._alone
    monkeypatch.setattr(
        SharedDesign, "_alone", lambda self, task: alone.append(task) or single(self, task)
    )
    table = poquim.fit_many(formula, DATA, RESPONSES, cov=cov, n_jobs=1, **options)
    # Correlated terms near the boundary are fitted alone, and most of those here are near it.
    assert len(alone) < 4 or formula == "~ x + (x|g) + (1|h)"
    for name, found in table.groupby("response"):
        fit = poquim.fit(f"y {formula}", DATA.assign(y=RESPONSES[name]), **options)
        assert found["loglik"].iloc[0] == pytest.approx(fit.loglik, abs=1e-7)
        assert_allclose(found[NUMBERS], fit.tidy(cov, intervals=False)[NUMBERS], 3e-4, 1e-5)


def test_correlated_terms_clear_of_the_boundary_are_fitted_together(sleep, monkeypatch):
    formula, noise = "~ Days + (Days|Subject)", np.random.default_rng(0).normal(0, 10, (180, 6))
    responses = noise + sleep[["Reaction"]].to_numpy()
    monkeypatch.delattr(SharedDesign, "_alone")
    found = poquim.fit_many(formula, sleep, responses, intervals=True).query("response == 5")
    expected = poquim.fit(f"y {formula}", sleep.assign(y=responses[:, 5])).tidy()
    assert_allclose(found[NUMBERS], expected[NUMBERS], rtol=1e-4)


def test_a_bad_response_in_a_batch_keeps_its_message_to_itself():
    responses = RESPONSES.copy()
    responses[3], responses[7], responses.loc[5, 9] = 1.0, responses[7] > 1, np.nan
    rows = poquim.fit_many("~ x + (1|g)", DATA, responses).groupby("response").first()
    assert rows.index[rows["message"] != ""].tolist() == [3, 7]
    assert rows.index[rows["status"] != "ok"].tolist() == [3] and rows["nobs"][9] == 239


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("~ x + (1|g) + (1|h)", {}),
        ("~ x + (1|c/g)", {"known_variance": "v"}),
        ("~ x + (1|g)", {"cov": "model"}),
    ],
)
def test_a_batch_goes_through_the_region_together(formula, options, monkeypatch):
    share = "icc(c:g)" if "/" in formula else "icc(g)"
    wanted, walks, walk = [share, "r2(marginal)", "exp(coef(x))"], [], limits.walk
    monkeypatch.setattr(limits, "walk", lambda *given: walks.append(given[0]) or walk(*given))
    table = poquim.fit_many(
        formula, DATA, RESPONSES, intervals=True, quantities=wanted, n_jobs=1, **options
    )
    # A profile likelihood has no closed form, so its responses go alone.
    assert any(region.normal.ndim == 3 for region in walks) == ("cov" not in options)
    given = {"known_variance": options.get("known_variance")}
    for name, found in list(table.query("kind != 'coefficient'").groupby("response"))[::2]:
        fit = poquim.fit(f"y {formula}", DATA.assign(y=RESPONSES[name]), **given)
        expected = fit.confint(found["term"], cov=options.get("cov", "robust"))
        assert_allclose(found[expected.columns], expected, 1e-3, 1e-5)


def test_quantities_come_with_their_intervals():
    wanted = ["icc(g)", "r2(marginal)"]
    table = poquim.fit_many("~ x + (1|g)", DATA, RESPONSES[[0, 1]], quantities=wanted)
    found = table.query("response == 1 and kind == 'quantity'").set_index("term")
    expected = poquim.fit("y ~ x + (1|g)", DATA.assign(y=RESPONSES[1])).confint(wanted)
    assert_allclose(found[expected.columns], expected, rtol=1e-6)
    with refused(r"no 'icc\(k\)'"):
        poquim.fit_many("~ x + (1|g)", DATA, RESPONSES, quantities="icc(k)")


# Each response's weights have their own scale, and vary by a factor of about a hundred.
WEIGHTS = pd.DataFrame(np.exp(_rng.normal(size=(240, 18)) + np.linspace(-1, 6, 18)))


@pytest.mark.parametrize("argument", ["weights", "known_variance"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("~ x + (1|g)", {"intervals": True, "quantities": ["sd(g) / coef(x)"]}),
        ("~ a * b + offset(v) + (1|c/g)", {"method": "ml", "cov": "gaussian"}),
        ("~ x + (1|g) + (1|h)", {"intervals": True}),
        ("~ x + (x||g) + (1|h)", {}),
    ],
)
def test_each_response_may_have_its_own_weights(formula, options, argument, monkeypatch):
    alone, single = set(), SharedDesign._alone
    monkeypatch.setattr(
        SharedDesign, "_alone", lambda self, task: alone.add(task.place) or single(self, task)
    )
    own = WEIGHTS if argument == "weights" else 1 / WEIGHTS
    table = poquim.fit_many(formula, DATA, RESPONSES, n_jobs=1, **options, **{argument: own})
    assert len(alone) < 4
    for name in (0, 4, 8, 17):
        data, found = DATA.assign(y=RESPONSES[name]), table[table["response"] == name]
        fit = poquim.fit(
            f"y {formula}", data, options.get("method", "reml"), **{argument: own[name]}
        )
        expected = fit.tidy(options.get("cov", "robust"), intervals="intervals" in options)
        assert found["loglik"].iloc[0] == pytest.approx(fit.loglik, abs=1e-6)
        assert_allclose(found[NUMBERS][: len(expected)], expected[NUMBERS], 3e-4, 1e-5)


@pytest.mark.parametrize(
    ("argument", "quantity"),
    [("weights", "icc(g)"), ("weights", "reliability(g)"), ("known_variance", "i2")],
)
def test_a_quantity_has_each_responses_own_weights(argument, quantity):
    responses, own = RESPONSES.iloc[:, [1, 2, 4, 5, 7]], WEIGHTS.copy()
    own.loc[:9, 5], own.loc[3, 7] = np.nan, 1e-12
    table = poquim.fit_many(
        "~ x + (1|g)",
        DATA,
        responses,
        quantities=quantity,
        **{argument: own.rename(columns=str)[[*"754218"]]},
    )
    for name, found in table[table["term"] == quantity].groupby("response"):
        fit = poquim.fit("y ~ x + (1|g)", DATA.assign(y=responses[name]), **{argument: own[name]})
        assert found["nobs"].item() == fit.nobs
        assert_allclose(found[NUMBERS[:4]], fit.confint(quantity), rtol=3e-4)


def test_the_forms_of_own_weights_agree_and_a_bad_column_fails_alone():
    responses, own = RESPONSES.iloc[:, :4].add_prefix("y"), WEIGHTS.iloc[:, :4].add_prefix("w")
    own.loc[7, "w2"] = -1.0
    data = pd.concat([DATA, responses, own], axis=1)
    named = own.set_axis(responses.columns, axis=1)
    first, *others = (
        poquim.fit_many("~ x + (1|g)", data, list(responses), weights=form)
        for form in (named, named.iloc[:, ::-1], own.to_numpy(), list(own), own)
    )
    for other in others:
        pd.testing.assert_frame_equal(other, first)
    assert (
        first.query("status != 'ok'")["message"].item().startswith("The weights must be positive")
    )
    for form, words in (
        (named.rename(columns={"y1": "z"}), "no column for the response.s. 'y1'"),
        (own.to_numpy()[:, :3], "3 column.s., but there are 4"),
        (named[::-1], "different orders"),
    ):
        with refused(words):
            poquim.fit_many("~ x + (1|g)", data, list(responses), weights=form)
