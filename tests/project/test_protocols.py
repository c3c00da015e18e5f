"""The whole analysis runs on a likelihood and a residual that offer only their protocols."""

from dataclasses import replace

import numpy as np
import pytest
from shared.expect import refused
from shared.experiment import experiment

import poquim
from poquim._design.building import from_formula
from poquim._design.residuals.by_group import ByGroup
from poquim._design.residuals.protocol import Residual
from poquim._likelihood import Evaluation, Likelihood, Method, UnitScores
from poquim._likelihood.choices import METHODS

DATA = experiment(120)
# The members that give another object of a protocol.
GIVES = {
    (Method, "with_coefficients"): Method,
    (Method, "likelihood"): Likelihood,
    (Likelihood, "method"): Method,
    (Likelihood, "at"): Evaluation,
    (Likelihood, "take"): Likelihood,
    (Likelihood, "on_rows"): Likelihood,
    (Evaluation, "likelihood"): Likelihood,
    (Evaluation, "unit_scores"): UnitScores,
    (Residual, "subset"): Residual,
}


class Only:
    """An object as a stranger would have written it: of no known class, and with nothing extra."""

    def __init__(self, protocol, hidden):
        self._protocol, self._hidden = protocol, hidden

    def __getattr__(self, name):
        assert name in vars(self._protocol), f"{self._protocol.__name__} has no {name}"
        value, gives = getattr(self._hidden, name), GIVES.get((self._protocol, name))
        if gives and callable(value):
            return lambda *given, **named: Only(gives, value(*given, **named))
        return Only(gives, value) if gives else value


def hide_the_kinds(monkeypatch):
    read = from_formula.read_residual

    def read_hidden(*given):
        columns = read(*given)
        return replace(columns, on_rows=lambda rows: Only(Residual, columns.on_rows(rows)))

    monkeypatch.setattr(from_formula, "read_residual", read_hidden)
    for name, method in METHODS.items():
        monkeypatch.setitem(METHODS, name, Only(Method, method))


def whole_analysis(options):
    small, fit = (poquim.fit(f"y ~ {x} + (1 | g)", DATA, **options) for x in ("x", "x + a"))
    responses = DATA[["y"] * 5].set_axis(range(5), axis=1).pow([1, 1, 2, 3, 3])
    results = [
        *(fit.summary(cov) for cov in ("robust", "kurtosis", "gaussian")),
        *(fit.test("var(g) = 0", statistic=each) for each in ("region", "lr", "wald")),
        fit.confint(["icc(g)", "r2(marginal)", "reliability(g)"]),
        fit.prediction_intervals(DATA.head(), observation=True),
        fit.jackknife("var(g)"),
        fit.means("a", pairs=True),
        (fit.information(), fit.moments, fit.influence(), fit.random_effects, fit.residuals),
        [line.get_ydata() for axes in fit.plot("qq").axes for line in axes.lines],
        poquim.compare(small, fit),
        poquim.fit_many("~ x + (1 | g)", DATA, responses, n_jobs=1, **options).to_csv(),
    ]
    return list(map(str, results)), fit


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "v"},
        {"known_variance": "v", "method": "ml"},
        {"residual_by": "a"},
        {"correlation": "cs(g, 0.3)", "known_variance": "v"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_nothing_but_the_protocols_is_used(options, monkeypatch):
    expected, _ = whole_analysis(options)
    hide_the_kinds(monkeypatch)
    found, fit = whole_analysis(options)
    assert isinstance(fit._analysis.point, Only) and isinstance(fit._analysis.design.residual, Only)
    assert found == expected


@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_held_residual_variance_may_have_any_place(place, monkeypatch):
    """Holding a variance at 1, in units where that is its estimate, moves no other estimate."""
    formula = "y ~ x + (1 | g) + (1 | h)"
    free = poquim.fit(formula, DATA, residual_by="a").components
    monkeypatch.setattr(ByGroup, "held", tuple(j == place for j in range(3)))
    for stretch in (1, 3):
        data = DATA.assign(y=stretch * DATA["y"] / free.iloc[place] ** 0.5)
        fit = poquim.fit(formula, data, residual_by="a")
        assert fit.converged
        assert (fit._analysis.point.sigma * fit._analysis.units.unit**2)[place] == pytest.approx(1)
        expected = free.drop(free.index[place]) / free.iloc[place]
        assert np.allclose(fit.components, expected, rtol=1e-4) == (stretch == 1)


def test_a_structure_is_refused_any_argument_that_it_does_not_read(monkeypatch):
    monkeypatch.setattr(ByGroup, "also_reads", ())
    with refused("weights cannot be used with residual_by"):
        poquim.fit("y ~ (1 | g)", DATA, residual_by="a", weights="v")
