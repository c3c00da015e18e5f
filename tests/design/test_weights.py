"""Prior weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from shared.data import SLOPES
from shared.expect import refused, warned
from shared.lme4 import prepared

import poquim


def test_weights_are_a_rescaling_of_the_rows():
    data = prepared("Penicillin")
    root = np.sqrt(data["w"].to_numpy())[:, None]
    z = {name: root * pd.get_dummies(data[name]).to_numpy() for name in ("plate", "sample")}
    scaled = poquim.fit_matrices(root[:, 0] * data["diameter"], root, z)
    weighted = poquim.fit("diameter ~ (1|plate) + (1|sample)", data, weights=data["w"])
    for cov in ("robust", "poquim"):
        assert_allclose(
            weighted.vcov(cov, fixed=True), scaled.vcov(cov, fixed=True), rtol=1e-4, atol=1e-8
        )


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.arange(180), "positive.*row 1"),
        ([1, 2], "2 weights for 180 rows"),
        ("weight", "no column 'weight'"),
    ],
)
def test_bad_weights(sleep, weights, message):
    with refused(message):
        poquim.fit(SLOPES, sleep, weights=weights)


@pytest.mark.parametrize("tiny", [1e-11, 1e-14, 1e-300])
def test_rows_with_almost_no_sampling_variance_are_the_limit_of_precise_ones(tiny):
    rng = np.random.default_rng(11)
    y, v = rng.normal(0, 0.6, 12), np.append([tiny, tiny], rng.uniform(0.02, 0.3, 10))

    def deviance(between):
        w = 1 / (v + between)
        return w @ (y - np.average(y, weights=w)) ** 2 - np.log(w).sum() + np.log(w.sum())

    expected = optimize.minimize_scalar(deviance, bounds=(0, 2), options={"xatol": 1e-9}).x
    with warned("sampling variances, 2 row.* as precise as the median"):
        fit = poquim.fit("y ~ (1|g)", {"y": y, "g": range(12)}, known_variance=v)
    assert fit.components.item() == pytest.approx(expected, rel=1e-5)
    with refused("sampling variances differ by a factor"):
        poquim.fit("y ~ (1|g)", {"y": y[:2], "g": range(2)}, known_variance=[tiny**2 + 1e-30, 1])
