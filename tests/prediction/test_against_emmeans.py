"""Marginal means, slopes and their pairs, against stored results of emmeans."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from shared.data import public, stored

import poquim


@pytest.mark.parametrize("pairs", [False, True], ids=["means", "pairs"])
@pytest.mark.parametrize("case", stored("emmeans.json"), ids=lambda case: str(case["arguments"]))
def test_each_number_is_that_of_emmeans(case, pairs):
    data = public(case["package"], case["item"])
    fit = poquim.fit(case["formula"], data.drop(index=[row - 1 for row in case["drop_rows"]]))
    found = fit.means(**case["arguments"], pairs=pairs, cov="gaussian")
    expected = case["pairs" if pairs else "means"]
    for name, labels in expected["labels"].items():
        if name != "contrast":
            assert [str(label).removesuffix(".0") for label in found[name]] == labels
    se = np.array(expected["se"])
    assert_allclose((found["estimate"] - expected["estimate"]) / se, 0, atol=1e-4)
    assert_allclose(found["se"], se, rtol=1e-4)
    # After regridding, emmeans takes the fewest degrees of freedom of the two means.
    if not pairs or "contrast" not in found or found["contrast"][0] == "ratio":
        assert_allclose(found["df"], expected["df"], rtol=2e-3)
        for end in ("lower", "upper"):
            assert_allclose((found[end] - expected[end]) / se, 0, atol=2e-3)
        if pairs:
            assert_allclose(found["p_value"], expected["p_value"], rtol=2e-3, atol=1e-5)
