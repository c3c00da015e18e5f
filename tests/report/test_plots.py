"""The plots."""

import numpy as np

import poquim


def test_plots_show_the_fits_numbers():
    rng, g = np.random.default_rng(0), np.arange(30_000) // 3
    fit = poquim.fit(
        "y ~ (1|g)", {"y": rng.exponential(size=10_000)[g] + rng.normal(size=30_000), "g": g}
    )
    bars = [line.get_xdata() for line in fit.plot("components").axes[1].lines[::2]]
    expected = [fit.confint("var(g)", cov=cov).iloc[0, 2:] for cov in ("robust", "gaussian")]
    np.testing.assert_allclose(bars, expected)
    marks, effects = (
        fit.plot("effects").axes[0].lines[1].get_xdata(),
        fit.random_effects["g"]["Intercept"],
    )
    assert len(marks) <= 400 and (marks[0], marks[-1]) == (effects.min(), effects.max())
    normal, skewed = (axes.lines[1].get_xydata() for axes in fit.plot("qq").axes)
    assert np.abs(np.diff(normal)).mean() < 0.1 < np.abs(np.diff(skewed)).mean()
