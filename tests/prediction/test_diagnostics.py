"""The diagnostic plots show the fit's own numbers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from shared.data import SLOPES
from shared.expect import refused

import poquim
from poquim._prediction import diagnostics


@pytest.mark.parametrize("simulated", [True, False])
def test_an_envelope_holds_normal_residuals_and_not_skewed_effects(simulated, monkeypatch):
    monkeypatch.setattr(diagnostics, "MOST_ROWS", 10_000 * simulated)
    rng, g = np.random.default_rng(1), np.arange(1200) // 6
    fit = poquim.fit(
        "y ~ (1|g)", {"y": 3 * rng.exponential(size=200)[g] + rng.normal(size=1200), "g": g}
    )
    found = diagnostics.quantiles(fit._analysis, 0.95).values()
    residual, effects = (np.mean((q.lower <= q.values) & (q.values <= q.upper)) for q in found)
    assert residual > 0.85 and effects < 0.5


def test_the_plots(sleep):
    fit = poquim.fit(SLOPES, sleep)
    marks = fit.plot("residuals").axes[0].lines[1]
    assert_allclose(marks.get_xdata(), fit.fitted)
    assert np.corrcoef(marks.get_ydata(), fit.residuals)[0, 1] > 0.99
    assert fit.plot("spread").axes[0].texts[0].get_text() == "332"
    assert fit.plot("influence").axes[2].texts[0].get_text() == "332"
    means = fit.plot("means", factor="Days", at={"Days": [0, 9]}).axes[0].lines[0].get_ydata()
    assert_allclose(means, fit.predict({"Days": [0, 9]}, random=False))
    with refused("needs known sampling variances"):
        fit.plot("forest")
    with refused("needs a factor"):
        fit.plot("means")
