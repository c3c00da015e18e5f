"""Generated formulas, against the model matrices that R made of them."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shared.data import DATA

import poquim

STORED = json.loads(gzip.decompress((DATA / "model_matrix.json.gz").read_bytes()))
_rng = np.random.default_rng(0)
TABLE = pd.DataFrame(STORED["data"]).assign(g=np.arange(48) % 16)
TABLE["y"] = _rng.normal(size=48) + _rng.normal(size=16)[TABLE["g"]]
for _name, _levels in STORED["levels"].items():
    TABLE[_name] = pd.Categorical(TABLE[_name], _levels, ordered=_name == "o")


@pytest.mark.parametrize("case", STORED["cases"], ids=lambda case: case["formula"])
def test_the_columns_are_those_of_r_and_are_made_again_for_new_rows(case):
    fit = poquim.fit(f"y ~ {case['formula']} + (1 | g)", TABLE)
    rows = fit.fitted.index
    assert (TABLE.index.difference(rows) + 1).tolist() == case["dropped"]
    assert len(fit.coefficients) == case["rank"]
    basis, probe = fit._model.design.fixed, np.array(STORED["probe"])[rows]
    assert_allclose(
        basis.columns @ probe @ basis.columns / len(rows), case["projection"], atol=1e-6
    )
    if case["sums"]:
        assert_allclose(basis.root.T @ basis.columns @ probe, case["sums"], rtol=1e-6, atol=1e-6)
    for count in (1, 5):
        some = np.random.default_rng(len(case["formula"])).choice(rows, count, replace=False)
        assert_allclose(fit.predict(TABLE.loc[some]), fit.fitted[some], atol=1e-7)
