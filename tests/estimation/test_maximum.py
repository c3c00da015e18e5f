"""The optimiser, against a dense one."""

import pytest
from oracles.random_designs import outcome
from shared.data import SLOPES
from shared.expect import warned

import poquim
from poquim._estimation import ascent


# The listed seeds have a second peak, or crawl along the boundary.
@pytest.mark.parametrize(
    "seed", [*range(25), 80, 220, 313, 341, 550, 655, 706, 817, 818, 886, 1001, 1075, 1650]
)
def test_random_designs_reach_the_best_likelihood(seed):
    assert outcome(seed)[0] == "reached"


def test_a_failure_to_converge_is_never_hidden(sleep, monkeypatch):
    monkeypatch.setattr(ascent, "MOST_ITERATIONS", 1)
    with warned("did not converge"):
        fit = poquim.fit(SLOPES, sleep)
    assert not fit.converged and "The fit did not converge" in fit.summary(intervals=False)
    with warned("fit under .* did not converge"):
        fit.test("var(Subject) = 100")
    with warned("limit of var.* did not converge"):
        fit.confint("var(Subject)")
