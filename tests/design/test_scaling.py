"""Units, offsets and collinear columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shared.data import SLOPES
from shared.expect import warned

import poquim


@pytest.mark.parametrize(
    ("y_unit", "x_unit"), [(1e9, 1), (1e-9, 1), (1, 1e9), (1, 1e-9), (1e9, 1e-9)]
)
@pytest.mark.parametrize("bar", ["|", "||"])
def test_extreme_units(sleep, y_unit, x_unit, bar):
    formula = SLOPES.replace("|", bar)
    base = poquim.fit(formula, sleep).tidy()
    table = poquim.fit(
        formula, sleep.assign(Reaction=sleep["Reaction"] * y_unit, Days=sleep["Days"] * x_unit)
    ).tidy()
    power = np.where(table["kind"] == "component", 2, 1)
    slopes = table["term"].str.contains("Days") * np.where(
        table["term"].str.startswith("cov"), 1, power
    )
    for column in ("estimate", "se", "lower", "upper"):
        assert_allclose(table[column] / y_unit**power * x_unit**slopes, base[column], rtol=1e-4)


def test_large_offsets(sleep):
    formula = "Reaction ~ Days + (1|Subject)"
    base, fit = (
        poquim.fit(formula, sleep),
        poquim.fit(
            formula, sleep.assign(Reaction=sleep["Reaction"] + 1e9, Days=sleep["Days"] + 1e9)
        ),
    )
    assert_allclose(
        fit.tidy()[["estimate", "se"]][1:], base.tidy()[["estimate", "se"]][1:], rtol=1e-6
    )


def test_collinear_columns_are_dropped_and_named(sleep):
    data = sleep.assign(
        twice=2 * sleep["Days"] + 1e6, zero=0.0, same=0.1, last=np.cos(np.arange(180))
    )
    with warned("'zero', 'twice', 'same' were dropped"):
        fit = poquim.fit("Reaction ~ zero + Days + twice + same + last + (1|Subject)", data)
    expected = poquim.fit("Reaction ~ Days + last + (1|Subject)", data)
    pd.testing.assert_series_equal(fit.coefficients, expected.coefficients)
    assert_allclose(fit.predict(data), expected.fitted)
