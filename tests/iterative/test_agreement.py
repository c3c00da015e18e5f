"""The iterative solver against the exact one, on every kind of design and for every analysis."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from shared import crossings
from threadpoolctl import threadpool_limits

import poquim
from poquim._inference.summaries.exactness import exactness
from poquim._solver.elimination import step
from poquim._solver.iterative import conjugate, inverse
from poquim._solver.projection import noise


def both(given):
    return [poquim.fit(**given, solver=solver) for solver in ("exact", "iterative")]


def assert_agree(exact, found, estimates=0.05, errors=0.03):
    """Two tables of estimates and standard errors, each within its tolerance."""
    assert ((found["estimate"] - exact["estimate"]).abs() <= estimates * exact["se"]).all()
    assert_allclose(found["se"], exact["se"], rtol=errors)


@pytest.fixture(scope="module")
def given():
    return crossings.at_random(120)


@pytest.fixture(scope="module")
def fits(given):
    return both(given)


@pytest.mark.parametrize("design", crossings.DESIGNS)
def test_the_solvers_agree_within_what_the_summary_says(design):
    exact, found = both(crossings.DESIGNS[design](100))
    said = exactness(found._analysis)
    assert found.converged and said.estimate_error <= 0.05 and said.loglik_error <= 0.25
    # The climb stops 0.004 standard errors from its peak.
    assert_agree(exact.tidy(), found.tidy(), estimates=said.estimate_error + 0.005)
    assert found.loglik == pytest.approx(exact.loglik, abs=said.loglik_error + 0.005)


def test_noisy_probes_are_added_to_until_their_error_is_small():
    exact, found = both(crossings.weakly_linked(600))
    said = exactness(found._analysis)
    assert 8 < said.probes < 300 and 0 < said.estimate_error <= 0.05
    assert_agree(exact.tidy(), found.tidy())


def test_a_row_that_links_two_regions_does_not_swell_the_robust_errors():
    exact, found = both(crossings.weakly_linked(1000, (5.0, 5.0)))
    assert_agree(exact.tidy(), found.tidy())


def test_heavy_rows_in_small_levels_get_more_probes():
    exact, found = both(crossings.sparse_counts(500))
    assert exactness(found._analysis).probes > 8
    assert_agree(exact.tidy(), found.tidy(), errors=0.01)


def test_two_linked_levels_in_one_probe_do_not_swell_the_robust_errors():
    fit = poquim.fit(**crossings.unequal(3000, (5.0, 5.0)), solver="iterative")
    assert fit._analysis.point.working._projection.row_diagonal.min() < 0
    # These are the exact solver's, which takes too long here.
    assert_allclose(fit.confint(["var(g)", "var(h)"])["se"], [0.8644, 1.5878], rtol=0.01)


@pytest.mark.parametrize("design", ["weights, by ML", "AR(1) residuals", "two traits"])
def test_rows_that_are_solved_for_owe_nothing_to_probes(design, monkeypatch):
    monkeypatch.setattr(noise, "HIGH_LEVERAGE", 2)
    monkeypatch.setattr(noise, "MOST_SOLVED", 10_000)
    exact, found = (fit._analysis.point.working for fit in both(crossings.DESIGNS[design](20)))
    assert found.structure.has_noise
    assert_allclose(found.row_precision, exact.at(found.sigma).row_precision, rtol=1e-6)


@pytest.mark.parametrize("cov", ["robust", "gaussian", "kurtosis", "poquim"])
def test_intervals_under_each_covariance(fits, cov):
    exact, found = (fit.confint(["var(h)", "icc(g)"], cov=cov) for fit in fits)
    assert_agree(exact, found)
    assert_allclose(found[["lower", "upper"]], exact[["lower", "upper"]], rtol=0.005)


@pytest.mark.parametrize("statistic", ["region", "lr", "wald"])
@pytest.mark.parametrize("hypothesis", ["var(h) = 0.4", "var(h) = 0"])
def test_tests(fits, hypothesis, statistic):
    exact, found = (fit.test(hypothesis, statistic=statistic) for fit in fits)
    assert found.statistic == pytest.approx(exact.statistic, rel=0.01)


def test_f_tests_means_and_moments(fits):
    for read in (lambda fit: fit.anova(), lambda fit: fit.means("f"), lambda fit: fit.moments):
        assert_frame_equal(*map(read, fits), rtol=0.01, atol=0.005)


def test_effects_and_their_errors(fits):
    for name in "gh":
        exact, found = (fit.random_effects[name] for fit in fits)
        assert_allclose(found["Intercept"], exact["Intercept"], atol=1e-3)
        assert_allclose(found["sd(Intercept)"], exact["sd(Intercept)"], rtol=0.02)


@pytest.mark.parametrize(("rows", "tolerance"), [(5, 1e-3), (200, 0.02)])
def test_predictions_whose_errors_are_solved_for_if_they_are_few(given, fits, rows, tolerance):
    new = given["data"][:rows].assign(h=given["data"]["h"][::-1][:rows].to_numpy())
    assert_agree(*(fit.prediction_intervals(new) for fit in fits), 0.01, tolerance)


def test_compare_has_each_likelihood_closely(given, fits):
    smaller = both(given | {"formula": "y ~ x + (1 | g) + (1 | h)"})
    exact, found = map(poquim.compare, smaller, fits)
    assert_allclose(found["loglik"], exact["loglik"], atol=0.05, rtol=0)
    assert_allclose(found["p_value"], exact["p_value"], rtol=0.02)


def test_many_responses_and_matrices(given, fits):
    data = given["data"]
    many = poquim.fit_many("~ x + f + (1 | g) + (1 | h)", data, ["y"], solver="iterative")
    assert_agree(fits[0].tidy().reset_index(), many.reset_index())
    x = np.column_stack([np.ones(len(data)), data["x"]])
    z = {name: 1.0 * np.equal.outer(data[name].to_numpy(), data[name].unique()) for name in "gh"}
    exact, found = (poquim.fit_matrices(data["y"], x, z, solver=s) for s in ("exact", "iterative"))
    assert "Solved iteratively" in found.summary(intervals=False)
    assert_agree(exact.tidy(), found.tidy())


def test_the_answer_is_the_same_on_every_run_and_in_any_threads(given, monkeypatch):
    monkeypatch.setattr(conjugate, "THREAD_WORK", 0)
    monkeypatch.setattr(step, "CHUNK", 2000)
    first = poquim.fit(**given, solver="iterative")
    with threadpool_limits(2):
        second = poquim.fit(**given, solver="iterative")
        table, loglik = second.tidy(), second.loglik
    assert_frame_equal(first.tidy(), table, check_exact=True)
    assert first.loglik == loglik == pickle.loads(pickle.dumps(first)).loglik


def test_the_compiled_loops_change_nothing(monkeypatch):
    given = crossings.slopes(60)
    plain = poquim.fit(**given, solver="iterative").vcov()
    monkeypatch.setattr(inverse, "WORTH_COMPILING", 0)
    monkeypatch.setattr(inverse, "CHUNK", 2000)
    assert_allclose(poquim.fit(**given, solver="iterative").vcov(), plain, rtol=1e-5, atol=1e-9)
