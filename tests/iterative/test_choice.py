"""Which solver is chosen, and what is said where one cannot do what was asked."""

import json
import sys

import numpy as np
import pytest
from shared import crossings
from shared.expect import refused, warned

import poquim
from poquim._common import memory, progress
from poquim._design.term import Term
from poquim._inference.summaries.exactness import exactness
from poquim._solver import Structure
from poquim._solver.iterative import conjugate, determinant, refining
from poquim._solver.planning import choice


def is_iterative(*factors):
    ones = np.ones((1, len(factors[0])))
    terms = [Term("g", ("u",), codes.max() + 1, np.eye(1), codes, ones) for codes in factors]
    return Structure(ones, terms).is_iterative


def said(fit):
    return exactness(fit._analysis)


@pytest.fixture
def no_patience(monkeypatch):
    """The choice finds any dense block too slow."""
    monkeypatch.setattr(choice, "FEW_SECONDS", 0)
    monkeypatch.setattr(choice, "PREFERENCE", 0)


@pytest.fixture
def no_memory(monkeypatch):
    monkeypatch.setattr(choice, "DENSE_COPIES", 1e12)


@pytest.mark.parametrize(
    ("levels", "reach", "expected"),
    [(1000, 1000, False), (10_000, 10_000, True), (3000, 100, True), (10_000, 10, False)],
)
def test_the_choice_foresees_a_large_block_and_slow_rounds(levels, reach, expected):
    """Each of 20,000 levels meets so many neighbours among the second factor's."""
    g, offset = np.random.default_rng(0).integers([[20_000], [reach]], size=(2, 200_000))
    assert is_iterative(g, (g * levels // 20_000 + offset) % levels) == expected


def test_nested_terms_are_exact_whatever_is_asked():
    data = crossings.nested_within(100)["data"]
    assert said(poquim.fit("y ~ (1 | h) + (1 | dept)", data, solver="iterative")) is None


def test_a_block_that_does_not_fit_in_memory_is_iterated(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 1e8)
    assert said(poquim.fit(**crossings.at_random(1500)))


def test_the_exact_block_is_taken_if_more_probes_would_cost_more(no_patience):
    assert said(poquim.fit(**crossings.at_random(100)))
    assert said(poquim.fit(**crossings.relatives(100, 0.0))) is None


def test_a_stall_leads_to_the_exact_block(no_patience, monkeypatch):
    given = crossings.at_random(100)
    monkeypatch.setattr(conjugate, "MOST_STEPS", 2)
    fit = poquim.fit(**given)
    assert said(fit) is None and fit.loglik == poquim.fit(**given, solver="exact").loglik
    with refused("iterative solver stalled.*after 2 steps"):
        poquim.fit(**given, solver="iterative")


def test_a_stall_with_no_room_for_the_exact_block_is_reported(no_memory, monkeypatch):
    monkeypatch.setattr(conjugate, "MOST_STEPS", 2)
    with refused("iterative solver stalled"):
        poquim.fit(**crossings.at_random(100))


def test_what_needs_the_exact_block_is_refused_by_name(no_memory):
    fit = poquim.fit(**crossings.at_random(100))
    with refused('cov="poquim" needs .* dense block.*100 columns.*default covariance'):
        fit.vcov("poquim")
    with refused("Wald test of a zero variance needs .* dense block"):
        fit.test("var(h) = 0", statistic="wald")


def test_probes_that_fall_short_get_a_caution(monkeypatch):
    monkeypatch.setattr(refining, "MOST_SECONDS", 0)
    monkeypatch.setattr(determinant, "MOST_WORK", 0)
    with warned(r"8 probes leave an error of up to 0\.\d+ standard errors"):
        fit = poquim.fit(**crossings.weakly_linked(600), solver="iterative")
    with warned("log-likelihood is known only to"):
        assert np.isfinite(fit.loglik)
    with warned("errors of single effects and predictions may be off"):
        assert len(fit.random_effects["h"]) == 600
    assert said(fit).estimate_error > 0.05 and said(fit).loglik_error > 0.25


def test_an_unknown_solver_is_refused():
    with refused("solver.*'auto'.*'dense'"):
        poquim.fit(**crossings.at_random(20), solver="dense")


def test_the_command_says_that_a_fit_is_iterative_and_how_exact(cli, tmp_path):
    crossings.at_random(100)["data"].to_csv(path := tmp_path / "data.csv")
    command = "fit", path, crossings.TWO, "--no-intervals"
    line = "\nSolved iteratively: estimates exact to 0.01 SE, log-likelihood to ±0.01\n"
    assert line in cli(*command, "--solver", "iterative")[1] and "iterat" not in cli(*command)[1]
    found = json.loads(cli(*command, "--solver", "iterative", "--json")[1])["iterative"]
    assert list(found) == ["probes", "estimate_error", "loglik_error"]


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_is_shown_only_on_a_terminal(is_terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setenv("TERM", "xterm")
    with progress.working("Fitting"):
        progress.report("step 3")
    assert ("Fitting: step 3 (" in capsys.readouterr().err) == is_terminal
