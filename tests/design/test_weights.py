"""Prior weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shared.data import SLOPES
from shared.expect import refused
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
