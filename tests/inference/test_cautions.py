"""What the summary says of the covariance."""

import numpy as np
from shared.data import CROSSED
from shared.expect import warned

import poquim


def test_cautions_on_few_and_on_dominant_levels(penicillin):
    with warned("'sample' has only 6 levels, too few to estimate a kurtosis"):
        assert "'sample' has only 6 levels" in poquim.fit(CROSSED, penicillin).summary("kurtosis")
    rng, g = np.random.default_rng(0), np.repeat(np.arange(40), [200] + [4] * 39)
    fit = poquim.fit("y ~ (1|g)", {"y": rng.normal(size=40)[g] + rng.normal(size=len(g)), "g": g})
    assert "A few levels of 'g' dominate" in fit.summary(
        "poquim"
    ) and "dominate" not in fit.summary("kurtosis")
