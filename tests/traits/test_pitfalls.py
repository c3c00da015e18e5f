"""Singular matrices, partial records and bad input, in models of several traits."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from shared.data import public
from shared.expect import refused, silent, warned
from shared.flock import Flock

import poquim

FLOCK = Flock()
DATA = FLOCK.data


def assert_is_an_ordinary_boundary_fit(fit, note):
    assert fit.converged and note in " ".join(str(fit.summary()).split())
    names = [name.replace("cov(", "cor(") for name in fit.components.index if "cov(" in name]
    table = fit.confint(names)
    assert np.isfinite(table.to_numpy()).all()
    assert table[["estimate", "lower", "upper"]].abs().max().max() <= 1 + 1e-9


@pytest.mark.parametrize("kind", ["pedigree", "kinship", "unrelated"])
def test_one_set_of_genes_for_two_traits(kind):
    flock, rng = Flock(kind), np.random.default_rng(0)
    # Each animal's two records have opposite errors, so its means differ only by the genes.
    noise = rng.normal(size=(60, 2))
    y = np.tile(flock.root @ rng.normal(size=60), 2)[:, None] * [2, -3] + np.vstack([noise, -noise])
    fit = flock.fit("cbind(a, b) ~ 1 + (1 | g)", flock.data.assign(a=y[:, 0], b=y[:, 1]))
    assert fit.confint("cor(g, a, b)")["estimate"].item() == pytest.approx(-1)
    assert_is_an_ordinary_boundary_fit(fit, "(1 | g) have a correlation of ±1, or a singular")


@pytest.mark.parametrize("seed", [1, 3])
def test_a_singular_residual(seed):
    flock, rng = Flock("pedigree", 40, 1, 0), np.random.default_rng(seed)
    y = flock.root @ rng.normal(size=(40, 2)) + rng.normal(size=(40, 1))
    data = flock.data.assign(a=y[:, 0], b=y[:, 1])
    fit, model = flock.fit(data=data), flock.dense(data=data)
    assert_is_an_ordinary_boundary_fit(fit, "The residuals have a correlation of ±1, or a singular")
    assert fit.loglik == pytest.approx(model.best_loglik(rng, starts=2), abs=1e-3)


def test_eight_traits_of_few_groups():
    data = public("datasets", "mtcars")
    fit = poquim.fit("cbind(mpg, disp, hp, drat, wt, qsec, gear, vs) ~ 1 + (1 | carb)", data)
    assert fit.converged and np.isfinite(fit.vcov("gaussian").to_numpy()).all()
    assert "singular covariance" in " ".join(str(fit.summary("gaussian", intervals=False)).split())


def test_partial_records_are_used_and_nothing_is_imputed():
    with silent():
        fit = poquim.fit("cbind(a, b) ~ x + (1 | g)", DATA)
    assert fit.nobs == DATA[["a", "b"]].count().sum() > 2 * DATA["b"].count()
    assert_allclose((fit.fitted + fit.residuals).unstack(), DATA[["a", "b"]])
    assert f"{DATA['b'].isna().sum()} of 120 records lack some traits" in str(fit.summary())


def test_a_record_with_no_trait_is_left_out_with_a_word():
    with warned(r"left out for missing values \(every trait: "):
        fit = FLOCK.fit("cbind(b, c) ~ x + (1 | g)")
    assert fit.nobs == DATA[["b", "c"]].count().sum()


def test_a_level_that_one_trait_lacks_is_dropped_for_it_alone():
    data = DATA.assign(b=DATA["b"].where(DATA["f"] != "w"))
    with warned(r"b:f\[T.w\]"):
        fit = FLOCK.fit("cbind(a, b) ~ f + (1 | g)", data)
    assert "a:f[T.w]" in fit.coefficients and "b:f[T.w]" not in fit.coefficients


def test_successes_and_failures_without_their_family():
    data = public("lme4", "cbpp").eval("well = size - incidence")
    with warned('fitted as two traits.*family="binomial"'):
        poquim.fit("cbind(incidence, well) ~ (1 | herd)", data)
    with silent():
        poquim.fit("cbind(incidence + 1, well + 1) ~ (1 | herd)", data)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (f"cbind({', '.join(f'a^{i}' for i in range(9))}) ~ (1 | g)", {}, "9 trait.*from 2 to 8"),
        ("cbind(a) ~ (1 | g)", {}, "1 trait"),
        ("cbind(a, a) ~ (1 | g)", {}, "the trait 'a' twice"),
        ("cbind(a, b, a - b) ~ (1 | g)", {}, "'a - b' follows exactly from 'a', 'b' and"),
        ("cbind(a, b) ~ a + (1 | g)", {}, "fit the trait 'a' perfectly"),
        ("cbind(a, one) ~ (1 | g)", {}, "'one' is constant"),
        ("cbind(a, none) ~ (1 | g)", {}, "'none' has no values"),
        ("cbind(a, f) ~ (1 | g)", {}, "'f'"),
        ("cbind(a, b, c) ~ (poly(x, 4) | g)", {}, "the limit is 12 in all"),
        ("cbind(a, b) ~ (1 | g)", {"family": "gamma"}, "Other families take one response"),
        ("cbind(Intercept = a, b) ~ (1 | g)", {}, "cannot be named 'Intercept'"),
        ("cbind(a, b) ~ (1 | g)", {"residual_by": "f"}, "residual_by cannot be used with several"),
        ("cbind(a, b) ~ (1 | g)", {"correlation": "cs(pen)"}, "correlation cannot be used with"),
    ],
)
def test_refusals(formula, options, message):
    with refused(message):
        FLOCK.fit(formula, DATA.assign(one=1.0, none=np.nan), **options)


def test_a_term_whose_levels_never_have_both_traits():
    data = DATA.assign(a=DATA["a"].where(DATA["pen"] < 4), b=DATA["b"].where(DATA["pen"] >= 4))
    with refused(r"cov\(pen, a, b\)' cannot be estimated.*Write \|\| for \|"):
        poquim.fit("cbind(a, b) ~ x + (1 | pen)", data)
    assert poquim.fit("cbind(a, b) ~ x + (1 || pen)", data).converged


def test_a_trait_that_few_groups_have_leaves_the_others_interval_alone():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(60), 5)
    y = rng.normal(size=(60, 2))[g] + rng.normal(size=(300, 2))
    data = {"g": g, "a": y[:, 0], "b": np.where(g < 12, y[:, 1], np.nan)}
    joint = poquim.fit("cbind(a, b) ~ (1 | g)", data).confint(["var(g, a)", "var(residual, a)"])
    alone = poquim.fit("a ~ (1 | g)", data).confint(["var(g)", "var(residual)"])
    assert_allclose(joint, alone, rtol=0.1)


def test_a_scarce_trait_is_named_with_its_own_levels():
    data = DATA.assign(b=DATA["b"].where(DATA["g"] < 9))
    summary = " ".join(str(poquim.fit("cbind(a, b) ~ (1 | g)", data).summary()).split())
    assert "Fewer than 15 levels of 'g' have the trait(s) 'b'" in summary
    assert re.search(r"var\(g, b\)( \S+){6} 8 ", summary)


@pytest.mark.parametrize("kind", ["pedigree", "unrelated"])
@pytest.mark.parametrize("seed", range(3))
def test_a_trait_that_was_copied_to_each_of_an_animals_records(kind, seed):
    flock = Flock(kind, count=30, records=4, seed=seed)
    data = flock.data.assign(b=flock.data.groupby("g")["a"].transform("first") ** 2)
    with refused("fit all 120 values of 'b' exactly.*leave the copies missing"):
        flock.fit(data=data)


def test_a_permanent_environment_beside_a_trait_that_is_measured_once():
    data = DATA.assign(b=DATA["b"].where(DATA.index < 60))
    with refused(r"cannot be told apart.*Write \|\| for \|"):
        FLOCK.fit("cbind(a, b) ~ x + (1 | g) + (1 | ide(g))", data)
    with warned("No level of 'ide\\(g\\)' has 'b' more than once"):
        fit = FLOCK.fit("cbind(a, b) ~ x + (1 | g) + (1 || ide(g))", data)
    model = FLOCK.dense(data=data)
    own = np.equal.outer(*[data["g"].to_numpy()[model.records]] * 2) * np.outer(*model.own[[0, 0]])
    model.parts = np.concatenate([model.parts, own[None]])
    assert fit.loglik == pytest.approx(model.loglik(fit.components)[0])
    assert "var(ide(g), a)" in str(fit.summary()) and fit.predict(data).notna().all()


def test_no_fixed_effects():
    fit = FLOCK.fit("cbind(a, b) ~ 0 + (1 | g)")
    assert fit.coefficients.empty and "icc(g, a)" in str(fit.summary())
