"""Type III tests: what they must not depend on, and what empty cells do to them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shared.expect import warned
from shared.experiment import experiment

import poquim


@pytest.mark.parametrize("cov", ["robust", "gaussian"])
def test_contrasts_and_the_order_of_levels_change_nothing(cov):
    data = experiment()
    expected = poquim.fit("y ~ a * b * x + (1|g)", data).anova(cov)
    turned = data.assign(a=pd.Categorical(data["a"], ["r", "p", "q"]))
    for formula, table in (
        ("C(a, contr.sum) * C(b, contr.helmert) * x", data),
        ("a * b * x", turned),
    ):
        assert_allclose(poquim.fit(f"y ~ {formula} + (1|g)", table).anova(cov), expected, rtol=1e-5)


@pytest.mark.parametrize(
    "fixed", ["{a} * {b} * x", "{b} * poly(x, 2) + {a}", "{a} / {b}", "{a} / x"]
)
def test_with_sum_contrasts_a_term_is_its_own_coefficients(fixed):
    data, coded = experiment(), fixed.format(a="C(a, contr.sum)", b="C(b, contr.sum)")
    table = poquim.fit(f"y ~ {fixed.format(a='a', b='b')} + (1|g)", data).anova()
    fit = poquim.fit(f"y ~ {coded} + (1|g)", data)
    terms = fit.coefficients.index.str.replace(r"\[[^]]*\]|C\(|, contr.sum\)", "", regex=True)
    for term, row in table.iterrows():
        test = fit.test([f"coef({name}) = 0" for name in fit.coefficients.index[terms == term]])
        assert (test.df, test.statistic / test.df) == pytest.approx(
            (row["df"], row["statistic"]), 1e-5
        )


def test_an_empty_cell_leaves_only_a_part_of_the_interaction():
    data = experiment().query("a != 'q' or b != 'u'")
    fit = poquim.fit("y ~ a * b + x + (1|g)", data, "ml")
    with warned("'a' cannot be tested"), warned("Only 5 of the 6 contrasts of 'a:b'"):
        table = fit.anova()
    assert table["p_value"].isna().tolist() == [True, True, False, False]
    nested = poquim.compare(poquim.fit("y ~ a + b + x + (1|g)", data, "ml"), fit)
    assert table["p_value"]["a:b"] == pytest.approx(nested["p_value"].iloc[1], rel=1e-2)


def test_degrees_of_freedom_at_a_singular_fit_are_those_of_least_squares():
    rng, g = np.random.default_rng(3), np.repeat(np.arange(8), [60] + [2] * 7)
    x = rng.normal(size=74)
    fit = poquim.fit("y ~ x + (1|g)", {"y": x + rng.normal(size=74), "x": x, "g": g})
    assert fit.components.iloc[1] == 0
    assert_allclose(fit.tidy("gaussian", intervals=False)["df"][:2], 72)
