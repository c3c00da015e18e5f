"""Several traits, and correlated effects of relatives, against dense matrices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.tensors import robust_with_full_tensors
from shared.data import public
from shared.flock import Flock
from shared.matrices import assert_same_covariance

import poquim
from poquim._covariance.kurtosis import pair_sum

FLOCKS = {kind: Flock(kind) for kind in ("pedigree", "kinship", "unrelated")}


def assert_is_the_oracles(fit, model, flock):
    """The likelihood is at a peak, with the oracle's coefficients, errors and breeding values."""
    loglik, gradient = model.at(fit.components).loglik(fit.components)
    assert fit.converged and fit.loglik == pytest.approx(loglik, abs=1e-7)
    # At a peak each matrix is orthogonal to its slope, which cannot rise along any variance.
    slopes, size = model.matrices(gradient, halved=True), np.abs(fit.components).max()
    for matrix, slope in zip(model.matrices(fit.components), slopes, strict=True):
        assert_allclose(matrix @ slope, 0, atol=1e-3)
        assert np.linalg.eigvalsh(slope)[-1] * size < 1e-2
    assert_allclose(fit.coefficients, model.beta, atol=1e-7)
    assert_same_covariance(fit.vcov("gaussian"), np.linalg.inv(model.g))
    (values, errors), table = model.effects(1, flock.root), fit.random_effects["g"]
    names = table.columns[: values.shape[1]]
    assert_allclose(table[names], values, atol=1e-7)
    if flock.related:
        assert_allclose(table[[f"pev({name})" for name in names]], errors, rtol=1e-6)
        prior = np.outer((flock.root**2).sum(axis=1), model.matrices(fit.components)[1].diagonal())
        accuracies = table[[f"accuracy({name})" for name in names]]
        assert_allclose(accuracies**2, 1 - errors / prior, atol=1e-7)


@pytest.mark.parametrize("kind", FLOCKS)
@pytest.mark.parametrize(
    ("formula", "options", "oracle"),
    [
        ("a ~ x + (x | g)", {}, {"traits": "a", "effects": "1x"}),
        ("a ~ x + (x | g) + (1 | pen)", {}, {"traits": "a", "effects": "1x", "pens": True}),
        ("cbind(a, b) ~ x + (1 | g)", {"method": "ml"}, {"reml": False}),
        ("cbind(a, b, c) ~ x + (1 | g) + (1 | pen)", {}, {"traits": "abc", "pens": True}),
        ("cbind(a, b) ~ x + (x | g)", {}, {"effects": "1x"}),
    ],
)
def test_estimates_and_breeding_values(kind, formula, options, oracle):
    flock = FLOCKS[kind]
    assert_is_the_oracles(flock.fit(formula, **options), flock.dense(**oracle), flock)


@pytest.mark.parametrize("kind", ["pedigree", "kinship"])
def test_environments_that_each_line_may_lack(kind):
    flock = FLOCKS[kind]
    data = flock.data.join(pd.get_dummies(flock.data["f"], dtype=float))
    model = flock.dense("a", "uvw", data=data)
    assert_is_the_oracles(flock.fit("a ~ x + (0 + f | g)"), model, flock)


@pytest.mark.parametrize("records", [1, 2])
@pytest.mark.parametrize("weights", [None, "weight"])
def test_complete_traits_on_one_decomposition_of_the_kinship(records, weights):
    flock = Flock("kinship", 70, records, missing=0, seed=1)
    model = flock.dense(weights=None if weights is None else flock.data[weights])
    assert_is_the_oracles(flock.fit(weights=weights), model, flock)


def test_animals_without_a_record_get_every_traits_value():
    flock = FLOCKS["pedigree"]
    data = flock.data[flock.data["g"] > 15]
    assert_is_the_oracles(flock.fit(data=data), flock.dense(data=data), flock)


@pytest.mark.parametrize(
    ("kind", "formula", "oracle"),
    [
        ("pedigree", "cbind(a, b) ~ x + (1 | g)", {}),
        ("pedigree", "a ~ x + (x | g)", {"traits": "a", "effects": "1x"}),
        ("unrelated", "cbind(a, b) ~ x + (1 | g) + (1 | pen)", {"pens": True}),
    ],
)
def test_the_kurtosis_covariance(kind, formula, oracle):
    fit = FLOCKS[kind].fit(formula)
    expected = robust_with_full_tensors(FLOCKS[kind].dense(**oracle).at(fit.components))
    assert_same_covariance(fit.vcov("kurtosis"), expected)


@pytest.mark.parametrize(
    ("limits", "tolerance"),
    [({"FEW_PRODUCTS": 0}, 1e-3), ({"FEW_PAIRS": 0, "FEW_RELATED_PAIRS": 0, "SAMPLE": 30}, 0.03)],
)
def test_the_shortcuts_of_large_designs(limits, tolerance, monkeypatch):
    exact = FLOCKS["pedigree"].fit().vcov()
    for name, value in limits.items():
        monkeypatch.setattr(pair_sum, name, value)
    found = FLOCKS["pedigree"].fit(data=FLOCKS["pedigree"].data.copy()).vcov()
    assert not found.equals(exact)
    assert_same_covariance(found, exact, tolerance)


def test_balanced_groups_give_the_multivariate_analysis_of_variance():
    data = public("datasets", "iris").set_axis(["row", "a", "b", "c", "d", "g"], axis=1)
    y, fit = data[["a", "b"]], poquim.fit("cbind(a, b) ~ 1 + (1 | g)", data)
    means = y.groupby(data["g"]).transform("mean")
    within = ((y - means).T @ (y - means)).to_numpy() / 147
    between = y.groupby(data["g"]).mean().cov().to_numpy() - within / 50
    upper = np.triu_indices(2)
    assert_allclose(fit.components, [*within[upper], *between[upper]], rtol=1e-5)


@pytest.mark.parametrize("kind", ["pedigree", "kinship"])
def test_a_familys_correlated_effects_are_those_of_their_independent_parts(kind):
    """Among founders, or with an identity matrix, relatives are an ordinary factor."""
    data, ids = FLOCKS["unrelated"].data, np.arange(1, 61)
    data = data.assign(n=np.random.default_rng(0).poisson(np.exp(data["a"] / 4)))
    founders = poquim.pedigree(pd.DataFrame({"id": ids, "sire": 0, "dam": 0}))
    related = founders if kind == "pedigree" else pd.DataFrame(np.eye(60), ids, ids)
    ours, plain = (
        poquim.fit("n ~ x + (x | g)", data, family="poisson", nodes=1, related=each)
        for each in ({"g": related}, None)
    )
    assert ours.loglik == pytest.approx(plain.loglik)
    assert_allclose(ours.components, plain.components, atol=1e-4)
