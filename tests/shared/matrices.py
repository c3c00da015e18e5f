"""Compare covariance matrices on the scale of their correlations."""

import numpy as np
from numpy.testing import assert_allclose


def assert_same_covariance(ours, theirs, tolerance=1e-4):
    size = np.sqrt(np.abs(np.diag(theirs))) + 1e-5 * np.sqrt(np.abs(np.diag(theirs)).max())
    assert_allclose(
        (np.asarray(ours) - np.asarray(theirs)) / np.outer(size, size), 0, atol=tolerance
    )
