"""Pedigree and kinship terms, against dense matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.dense import Dense, columns
from shared.herd import herd
from shared.matrices import assert_same_covariance

import poquim
from poquim._covariance.kurtosis import pair_sum

TABLE, A, DATA = herd()
FORMULA = "y ~ x + (1|animal) + (1|ide(animal)) + (1|pen)"
X, Z = np.column_stack([np.ones(160), DATA["x"]]), np.eye(90)[DATA["animal"] - 1]
OTHERS = [columns(DATA["animal"]), columns(DATA["pen"])]
_markers = np.random.default_rng(0).normal(size=(90, 25))


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("kind", ["pedigree", "kinship", "singular"])
def test_estimates_breeding_values_and_their_errors(kind, method):
    a = (
        A.to_numpy()
        if kind != "singular"
        else A.to_numpy() @ _markers @ _markers.T @ A.to_numpy() / 250
    )
    related = (
        poquim.pedigree(TABLE) if kind == "pedigree" else pd.DataFrame(a, A.index, A.index)[::-1]
    )
    fit = poquim.fit(FORMULA, DATA, method, related={"animal": related})
    values, axes = np.linalg.eigh(a)
    model = Dense(
        DATA["y"], X, [(Z @ axes * np.sqrt(np.abs(values)))[None], *OTHERS], method == "reml"
    )
    loglik, gradient = model.at(fit.components).loglik(fit.components)
    assert fit.loglik == pytest.approx(loglik) and fit.components["var(animal)"] > 0
    assert_allclose(gradient * fit.components, 0, atol=1e-4)
    assert_same_covariance(fit.vcov("gaussian"), np.linalg.inv(model.g))
    prior, table = fit.components["var(animal)"] * a, fit.random_effects["animal"]
    projection = model.inverse - model.q @ model.beta_covariance @ model.q.T
    errors = np.diag(prior - prior @ Z.T @ projection @ Z @ prior)
    assert table.index.tolist() == list(range(1, 91))
    assert_allclose(table["Intercept"], prior @ Z.T @ model.inverse @ model.u, atol=1e-7)
    assert_allclose(table["pev(Intercept)"], errors, rtol=1e-6)
    assert_allclose(table["accuracy(Intercept)"] ** 2, 1 - errors / prior.diagonal(), atol=1e-7)
    assert_allclose(fit.prediction_intervals(DATA), fit.prediction_intervals(), rtol=1e-5)


def test_an_animal_with_no_record_is_predicted_alike_from_both():
    new = {"x": [0.0, 0.0], "animal": [2, 50]}
    found = [
        poquim.fit("y ~ x + (1|animal)", DATA, related={"animal": each}).prediction_intervals(new)
        for each in (poquim.pedigree(TABLE), A)
    ]
    assert_allclose(*(table[["estimate", "se"]] for table in found), rtol=1e-4)


def test_a_pedigrees_units_are_its_mendelian_sampling_terms():
    fit = poquim.fit(FORMULA, DATA, related={"animal": poquim.pedigree(TABLE)})
    z = {"animal": Z @ np.linalg.cholesky(A), "own": OTHERS[0][0], "pen": OTHERS[1][0]}
    expected = poquim.fit_matrices(DATA["y"], X, z)
    assert_same_covariance(fit.vcov(fixed=True), expected.vcov("kurtosis", fixed=True))
    heritability = pickle.loads(pickle.dumps(fit)).confint("icc(animal)")
    share = "var(animal) / (var(animal) + var(own) + var(pen) + var(residual))"
    assert_allclose(heritability, expected.confint(share, cov="kurtosis"), rtol=1e-3)
    assert 'means cov="kurtosis"' in " ".join(fit.summary(intervals=False).split())


def test_sampling_the_distant_pairs_of_m_changes_little(monkeypatch):
    table, _, data = herd(1500, 1800)
    errors = []
    for most in (0, np.inf):
        monkeypatch.setattr(pair_sum, "FEW_RELATED_PAIRS", most)
        fit = poquim.fit(FORMULA, data, related={"animal": poquim.pedigree(table)})
        errors.append(np.sqrt(np.diag(fit.vcov())))
    assert not np.array_equal(*errors)
    assert_allclose(*errors, rtol=0.01)


@pytest.mark.parametrize("related", [poquim.pedigree(TABLE), A], ids=["pedigree", "kinship"])
def test_no_genetic_variance(related):
    noise = DATA.assign(y=np.random.default_rng(2).normal(size=160))
    noise["y"] -= 0.5 * noise.groupby("animal")["y"].transform("mean")
    fit = poquim.fit("y ~ x + (1|animal)", noise, related={"animal": related})
    row = fit.confint("icc(animal)").iloc[0]
    assert row["estimate"] == row["lower"] == 0 < row["upper"] < 0.5
    assert (fit.random_effects["animal"] == 0).all(axis=None)
    assert np.isfinite(fit.prediction_intervals()).all(axis=None) and fit.plot().axes


def test_many_responses_share_a_kinship_matrix():
    data, options = DATA.assign(other=DATA["y"] ** 2), {"related": {"animal": A}}
    table = poquim.fit_many(
        "~ x + (1|animal)", data, ["y", "other"], quantities="icc(animal)", **options
    )
    expected = poquim.fit("other ~ x + (1|animal)", data, **options).confint("icc(animal)")
    assert_allclose(table.iloc[-1:][expected.columns], expected, rtol=1e-5)
