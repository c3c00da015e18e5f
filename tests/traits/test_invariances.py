"""What must not change a fit of several traits, and other spellings of the same model."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from shared.flock import Flock

import poquim

FLOCKS = {kind: Flock(kind) for kind in ("pedigree", "kinship", "unrelated")}
FORMULA = "cbind(a, b, c) ~ x + f + (1 | g)"
UNIT_FREE = ["icc(g, a)", "icc(g, b)", "cor(g, a, b)", "cor(residual, b, c)", "r2(marginal, b)"]


def unit_free(fit):
    """Results that have no units, in an order that does not depend on the traits'."""
    effects = fit.random_effects["g"]
    return np.concatenate(
        [
            fit.confint(UNIT_FREE),
            fit.anova().sort_index(),
            [fit.test("cor(g, b, c) = 0", statistic="lr").p_value],
            effects["b"] / effects["sd(b)"],
        ],
        axis=None,
    )


@pytest.mark.parametrize("kind", FLOCKS)
def test_the_units_and_order_of_the_traits_and_the_order_of_the_records(kind):
    flock, factor = FLOCKS[kind], 3e8
    data = flock.data.assign(b=flock.data["b"] * factor + 1e11, c=flock.data["c"] / 1e6)[::-1]
    fit, other = flock.fit(FORMULA), flock.fit(FORMULA.replace("a, b, c", "c, a, b"), data)
    assert_allclose(unit_free(other), unit_free(fit), rtol=2e-3, atol=1e-4)
    for name, scale in {"var(g, b)": factor**2, "cov(g, a, b)": factor, "var(g, a)": 1}.items():
        assert other.components[name] == pytest.approx(fit.components[name] * scale, rel=1e-4)
    contrasts = flock.data[["b", "c"]].count() - 4
    jacobian = contrasts @ np.log([factor, 1e-6])
    assert other.loglik == pytest.approx(fit.loglik - jacobian, abs=1e-5)


def test_stacking_by_hand_gives_the_same_fit():
    flock = FLOCKS["pedigree"]
    long = flock.data.reset_index().melt(["index", "g", "x"], ["a", "b"], "trait", "y").dropna()
    formula = "y ~ 0 + trait + trait:x + (0 + trait | g)"
    by_hand, fit = flock.fit(formula, long, correlation="us(trait | index)"), flock.fit()
    assert fit.loglik == pytest.approx(by_hand.loglik)
    assert_allclose(fit.components, by_hand.components, rtol=1e-4)
    assert_allclose(fit.vcov(), by_hand.vcov(), rtol=1e-2, atol=1e-5)


@pytest.mark.parametrize("kind", ["pedigree", "kinship"])
def test_traits_that_no_record_has_together(kind):
    flock = FLOCKS[kind]
    data = flock.data.assign(early=flock.data.index < 60)
    data = data.assign(p=data["a"].where(~data["early"]), q=data["a"].where(data["early"]))
    fit = flock.fit("cbind(p, q) ~ x + (1 | g)", data)
    other = flock.fit("a ~ x * early + (0 + early | g)", data, residual_by="early")
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-6)
    assert_allclose(fit.components.dropna(), other.components, rtol=1e-3, atol=1e-4)
    assert "No record has both 'p' and 'q', so they have no residual" in str(fit.summary())


def test_independent_traits_add_their_likelihoods():
    data = FLOCKS["unrelated"].data
    data = data.assign(
        p=data["a"].where(data.index % 2 == 0), q=data["a"].where(data.index % 2 > 0)
    )
    fit = poquim.fit("cbind(p, q) ~ x + (1 || g)", data)
    alone = [poquim.fit(f"{name} ~ x + (1 | g)", data) for name in "pq"]
    assert fit.loglik == pytest.approx(sum(each.loglik for each in alone))
    assert fit.components["var(g, q)"] == pytest.approx(alone[1].components["var(g)"], rel=1e-4)


def test_a_pickle_answers_as_the_fit_does():
    fit = FLOCKS["kinship"].fit()
    assert_allclose(pickle.loads(pickle.dumps(fit)).confint("icc(g, b)"), fit.confint("icc(g, b)"))
