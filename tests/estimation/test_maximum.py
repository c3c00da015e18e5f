"""The optimiser, against a dense one."""

import numpy as np
import pytest
from oracles.random_designs import outcome, random_design
from shared.data import SLOPES
from shared.expect import warned

import poquim
from poquim._estimation import climb, starts


# The listed seeds have a second peak, or crawl along the boundary.
@pytest.mark.parametrize(
    "seed", [*range(25), 80, 220, 313, 341, 550, 655, 706, 817, 818, 886, 1001, 1075, 1650]
)
def test_random_designs_reach_the_best_likelihood(seed):
    assert outcome(seed)[0] == "reached"


# On the way up, the secants of these seeds leave the curvature singular to rounding.
@pytest.mark.filterwarnings("ignore::poquim.PoquimWarning")
@pytest.mark.parametrize("seed", [754, 1016, 1411, 1818])
def test_one_climb_does_not_stop_at_a_spoiled_curvature(seed, monkeypatch):
    monkeypatch.setattr(starts, "MOST_LEVELS", 0)
    formula, data, method, model = random_design(seed, "(x + w|a)")
    fit = poquim.fit(formula, data, method)
    assert fit.converged
    assert fit.loglik == pytest.approx(model.best_loglik(np.random.default_rng(seed)), abs=1e-5)


def test_a_failure_to_converge_is_never_hidden(sleep, monkeypatch):
    monkeypatch.setattr(climb, "MOST_ITERATIONS", 1)
    with warned("did not converge"):
        fit = poquim.fit(SLOPES, sleep)
    assert not fit.converged and "The fit did not converge" in fit.summary(intervals=False)
    with warned("fit under .* did not converge"):
        fit.test("var(Subject) = 100", statistic="lr")
    with warned("limit of var.* did not converge"):
        fit.confint("var(Subject)", cov="gaussian")
