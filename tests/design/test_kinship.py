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
