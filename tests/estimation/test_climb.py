"""The optimiser on a likelihood that is no mixed model's, and the record of each way to stop."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from shared.data import SLOPES
from shared.expect import warned

import poquim
from poquim._design.layout import ResidualShape, layout_of
from poquim._estimation import climb as optimiser
from poquim._estimation.climb import Rules, climb
from poquim._estimation.estimate import Stop
from poquim._likelihood import Space

LAYOUT = layout_of((1,), ResidualShape((False,)))
SPACE = Space(LAYOUT, LAYOUT.is_held, 1e-14, False)
START = np.array([1.0, 1.0])


class MeanSquares:
    """Two mean squares (..., 2) on 30 and 10 degrees of freedom, of means σ₀ and σ₀ + σ₁.

    The gradient is multiplied by `slope`, and the log-likelihood by `height`, to make a climb fail.
    """

    structure, degrees = SimpleNamespace(rows=40, is_iterative=False), np.array([30, 10])

    def __init__(self, squares, slope=1, height=1):
        self.squares, self.slope, self.height = np.array(squares, dtype=float), slope, height

    def take(self, responses):
        return MeanSquares(self.squares[responses])

    def at(self, sigma, rescale=False):
        mixing, means = np.tri(2), sigma.cumsum(axis=-1)
        loglik = -(np.log(means) + self.squares / means) @ self.degrees / 2
        weights = self.degrees / (2 * means**2)
        # Scoring would reach the peak at once, so the curvature is halfway to the average one.
        curvatures = weights * (1 + self.squares / means) / 2
        return SimpleNamespace(
            likelihood=self,
            structure=self.structure,
            sigma=sigma,
            loglik=loglik * self.height,
            rounding=0 * loglik + 1e-15,
            gradient=self.slope * (weights * (self.squares - means)) @ mixing,
            curvature=mixing.T * curvatures[..., None, :] @ mixing,
        )


def test_a_batch_takes_each_responses_own_steps():
    squares = np.random.default_rng(0).exponential(size=(40, 2)) ** 2
    found = climb(MeanSquares(squares).at(np.tile(START, (40, 1))), Rules(SPACE))
    # Where the second mean square is the smaller, σ₁ is zero and the two are pooled.
    within = np.minimum(squares[:, 0], squares @ [0.75, 0.25])
    assert found.converged and 5 < (found.sigma[:, 1] == 0).sum() < 35
    assert_allclose(found.sigma.T, [within, np.diff(squares)[:, 0].clip(0)], 1e-5)
    assert len(set(found.record.steps)) > 2
    for i, each in enumerate(squares):
        alone = climb(MeanSquares(each).at(START), Rules(SPACE)).record
        assert (alone.stop, alone.steps) == (found.record.stop[i], found.record.steps[i])
        assert_allclose(alone.sigma, found.sigma[i], 1e-10)


@pytest.mark.parametrize("unit", [1e-40, 1.0, 1e40])
def test_a_held_parameter_does_not_move_in_any_units(unit):
    space = replace(SPACE, held=np.array([True, False]), floor=0.0)
    found = climb(MeanSquares([2 * unit, 7 * unit]).at(START * unit), Rules(space))
    assert found.converged and found.sigma[0] == unit and found.record.gradient[0] == 0
    assert found.sigma[1] == pytest.approx(6 * unit, rel=1e-5, abs=0)


def no_slope(sigma):
    return np.zeros(1), np.array([[np.inf, 0.0]])


@pytest.mark.parametrize(
    ("likelihood", "rules", "stop", "words"),
    [
        (MeanSquares([1, 2]), {}, Stop.NOTHING_TO_GAIN, ""),
        (MeanSquares([1.01, 2]), {}, Stop.GAINS_VANISHED, ""),
        (MeanSquares([1.0001, 2], slope=-1, height=1e9), {}, Stop.LOST_IN_ROUNDING, ""),
        (MeanSquares([2, 7]), {"patience": 1}, Stop.OUT_OF_STEPS, "step 1: it had used all"),
        (MeanSquares([2, 7], slope=-1), {}, Stop.NO_WAY_UP, "step 1: no step along the slope"),
        (MeanSquares([2, 7], slope=0.01, height=0), {}, Stop.STALLED, "rounding error"),
        (MeanSquares([2, 7]), {"constraints": no_slope}, Stop.NO_SLOPE, "no finite slope"),
    ],
)
def test_the_record_says_why_a_climb_stopped(likelihood, rules, stop, words):
    found = climb(likelihood.at(START), Rules(SPACE, **rules))
    assert found.record.stop == stop and found.converged == (not words)
    assert words in found.record.failure() and bool(words) == bool(found.record.failure())


def test_every_failure_to_converge_quotes_its_record(sleep, monkeypatch):
    monkeypatch.setattr(optimiser, "MOST_ITERATIONS", 1)
    quoted, data = r"at step 1: it had used all its steps, with about \d", sleep.iloc[7:]
    with warned(f"The fit did not converge.*{quoted}"):
        fit = poquim.fit(SLOPES, data)
    with warned(f"fit under .*{quoted}"):
        fit.test("var(Subject) = 100", statistic="lr")
    with warned(f"limit of var.*{quoted}"):
        fit.confint("var(Subject)", cov="gaussian")
    with warned(f"refit without .*{quoted}"):
        fit.jackknife("var(Subject)")
    with warned(f"refit of .* by ML.*{quoted}"):
        poquim.compare(poquim.fit("Reaction ~ (1 | Subject)", data), fit)
    table = poquim.fit_many("~ Days + (Days | Subject)", data, ["Reaction"], n_jobs=1)
    assert table["message"].str.contains(quoted).all()
