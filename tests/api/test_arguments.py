"""Labelled inputs align or are refused, and no argument of the wrong type is taken as true."""

import numpy as np
import pandas as pd
import pytest
from shared.expect import refused, warned
from shared.experiment import experiment

import poquim

DATA = experiment().set_axis([f"id{i}" for i in range(240)])
FIT = poquim.fit("y ~ x + (1|g)", DATA)


def many(responses, data=DATA):
    return poquim.fit_many("~ x + (1|g)", data, responses)["loglik"][0]


def test_unlabelled_inputs_go_by_position():
    values = DATA["y"].to_numpy()
    for responses in (values, {"y": values}, pd.DataFrame({"y": values})):
        assert many(responses) == pytest.approx(FIT.loglik)
    masked = np.ma.masked_array(values, np.arange(240) == 0)
    assert many(masked) == pytest.approx(poquim.fit("y ~ x + (1|g)", DATA[1:]).loglik)


@pytest.mark.parametrize(
    "call",
    [
        lambda: many(DATA[["y"]][::-1].rename(index={"id7": "ID7"})),
        lambda: many({"y": DATA["y"][::-1]}),
        lambda: poquim.fit("y ~ (1|g)", DATA, weights=DATA["v"][::-1]),
        lambda: poquim.fit("y ~ (1|g)", DATA, known_variance=DATA["v"][::-1]),
        lambda: poquim.fit_matrices(DATA["y"][::-1], DATA[["x"]], {"g": pd.get_dummies(DATA["g"])}),
    ],
)
def test_labels_that_differ_are_refused(call):
    with refused("index|labels"):
        call()


@pytest.mark.parametrize("value", ["no", ["g"], None, 2])
@pytest.mark.parametrize(
    "call",
    [
        lambda value: FIT.predict(random=value),
        lambda value: FIT.prediction_intervals(observation=value),
        lambda value: FIT.vcov(fixed=value),
        lambda value: FIT.tidy(intervals=value),
        lambda value: FIT.summary(intervals=value),
        lambda value: FIT.test("coef(x) = 0", plug_in_null=value),
        lambda value: poquim.fit_many("~ (1|g)", DATA, "y", intervals=value),
    ],
)
def test_a_flag_takes_only_true_or_false(call, value):
    with refused("True or False"):
        call(value)


@pytest.mark.parametrize("shifted", ["y", "X", "Z"])
def test_matrices_whose_labels_overlap_are_not_matched_by_position(shifted):
    data = DATA.reset_index(drop=True)
    whole = {"y": data["y"], "X": data[["x"]], "Z": pd.get_dummies(data["g"])}
    y, x, z = (m[1:] if name == shifted else m[:-1] for name, m in whole.items())
    with refused(f"{shifted}.* have different row labels"):
        poquim.fit_matrices(y, x, {"g": z})


def test_labels_on_one_side_alone_get_a_caution():
    with warned("y and Z 'g' are matched by position"):
        poquim.fit_matrices(pd.Series(DATA["y"].array), None, {"g": pd.get_dummies(DATA["g"])})


def test_freshly_numbered_responses_go_with_filtered_data_but_not_with_shifted():
    data = DATA.reset_index(drop=True)
    kept = data[data["x"] > data["x"].median()]
    with warned("matched by position"):
        assert many(kept[["y"]].reset_index(drop=True), kept) == many("y", kept)
    with refused("different row labels"):
        many(data[["y"]][:-1], data[1:])
