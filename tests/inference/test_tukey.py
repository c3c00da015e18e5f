"""The studentised range, against SciPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from poquim._inference.coefficients.tukey import Tukey


@pytest.mark.parametrize("count", [2, 3, 12, 200])
def test_tails_and_critical_values(count):
    law, degrees = Tukey(count), np.array([1.0, 2.5, 10, 300, 20_000])
    for t in (0.3, 2.5, 5.0):
        expected = stats.studentized_range.sf(t * np.sqrt(2), count, degrees)
        assert_allclose(law.tail(np.full(5, t), degrees), expected, rtol=1e-4, atol=1e-9)
    critical = law.critical(0.95, degrees) * np.sqrt(2)
    assert_allclose(stats.studentized_range.sf(critical, count, degrees), 0.05, rtol=1e-4)
