"""Kinship matrices as programs write them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shared.expect import refused, silent, warned
from shared.markers import genomic_fit, markers

import poquim
from poquim._common import memory

W, Y = markers(0, 120, 400)
G = W @ W.T / 400


def test_negative_eigenvalues_from_missing_calls_are_raised_to_zero():
    called = np.random.default_rng(5).random(W.shape) > 0.05
    centred = (W - (W * called).sum(axis=0) / called.sum(axis=0)) * called
    matrix = centred @ centred.T / (1.0 * called @ called.T)
    matrix -= 0.25 * np.eye(120)
    values, vectors = np.linalg.eigh(matrix)
    with warned(f"negative eigenvalues, down to {values[0]:.2g}.*no entry by more than"):
        found = genomic_fit(matrix, Y)
    expected = genomic_fit(vectors * values.clip(0) @ vectors.T, Y)
    assert_allclose(found.components, expected.components, rtol=1e-5)


def test_a_rounded_matrix_is_repaired_in_any_scale_and_a_wrong_one_refused():
    low = W[:, :60] @ W[:, :60].T / 60
    with silent():
        expected = genomic_fit(low.round(4), Y).loglik
    noise = 1e-4 * np.random.default_rng(0).normal(size=low.shape)
    for matrix, words in ((low.round(4) / 1.03, "negative eigen"), (low + noise, "averaged")):
        with warned(words):
            assert genomic_fit(matrix, Y).loglik == pytest.approx(expected, abs=0.01)
    wrong = G.copy()
    wrong[3, 7] = wrong[7, 3] = 2.0
    with refused("not positive semi-definite.*'[37]', '[37]'"):
        genomic_fit(wrong, Y)


@pytest.mark.parametrize("scale", [1e-7, 0.5, 2, 1e7])
def test_the_scale_of_a_matrix_changes_only_its_variance_and_the_shares_say_so(scale):
    with silent():
        expected = genomic_fit(G, Y[:100])
    with warned("diagonal.*averages.*icc"):
        found = genomic_fit(G * scale, Y[:100])
    assert_allclose(found.components * [1, scale], expected.components, rtol=1e-5)
    assert_allclose(found.random_effects["line"], expected.random_effects["line"], rtol=1e-4)
    new = {"line": [5, 110, 999]}
    tables = (fit.prediction_intervals(new, new_groups="zero") for fit in (found, expected))
    assert_allclose(*tables, rtol=1e-4)


@pytest.mark.parametrize(("free", "copies", "words"), [(2e7, 1, "1,000 members"), (1e8, 5, "rows")])
def test_memory_is_checked_first(monkeypatch, free, copies, words):
    monkeypatch.setattr(memory, "available_memory", lambda: free)
    data = {"y": np.resize(Y, 1000 * copies), "line": np.arange(1000 * copies) % 1000}
    with refused(f"kinship.*{words}.*MB of memory"):
        poquim.fit("y ~ (1|line)", data, related={"line": pd.DataFrame(np.eye(1000))})


@pytest.mark.parametrize("ridge", [0, 0.01])
def test_the_false_peak_of_ml_with_a_centred_matrix_is_no_fit(ridge):
    w, y = markers(7, 100, 500)
    matrix = w @ w.T / 500 + ridge * np.eye(100)
    with refused("ML has no estimate.*centred kinship.*REML"):
        genomic_fit(matrix, y, "ml")
    small, large = (genomic_fit(matrix, y, fixed=fixed) for fixed in ("1", "x"))
    with warned("refit .* by ML failed"):
        row = poquim.compare(small, large).iloc[1]
    assert np.isnan(row["statistic"]) and np.isnan(row["p_chi2"])
    assert row["p_value"] == pytest.approx(large.test("coef(x) = 0").p_value)


def test_ml_keeps_a_true_peak_that_is_lower_than_the_false_one():
    # So few rows get further starts, of which one leads to the false peak.
    w, y = markers(4, 40, 100)
    values, vectors = np.linalg.eigh(w @ w.T / 100)
    turned, ratios = vectors.T @ (y - y.mean()), np.geomspace(0.01, 1e7, 5000)
    spreads = 1 + ratios[:, None] * values.clip(0)
    profile = -40 * np.log((turned**2 / spreads).sum(axis=1)) - np.log(spreads).sum(axis=1)
    first = np.flatnonzero(np.diff(profile) < 0)[0]
    assert profile[-1] > profile[first]
    residual, genetic = genomic_fit(w @ w.T / 100, y, "ml").components
    assert genetic / residual == pytest.approx(ratios[first], rel=0.01, abs=0.01)
