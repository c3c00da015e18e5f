"""The fit that changed data should reproduce."""

import pytest
from numpy.testing import assert_allclose

import poquim
from shared.data import SLOPES

CLEAN = poquim.fit(SLOPES, poquim.datasets.load("sleepstudy"))


def assert_same(fit, other=CLEAN):
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-8)
    assert_allclose(fit.components, other.components, rtol=1e-6)
    assert_allclose(fit.vcov(fixed=True), other.vcov(fixed=True), rtol=1e-5, atol=1e-7)
