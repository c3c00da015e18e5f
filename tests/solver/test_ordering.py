"""What the order of elimination leaves for the dense block."""

import numpy as np

from poquim._design.term import Term
from poquim._solver import Structure

ROWS, PUPILS, SCHOOLS = 40_000, 4000, 2500


def dense_size(pupil, school):
    ones = np.ones((1, ROWS))
    terms = [
        Term(name, ("u",), codes.max() + 1, np.eye(1), codes, ones)
        for name, codes in (("pupil", pupil), ("school", school))
    ]
    return Structure(ones, terms).dense_size


def test_a_factor_with_local_links_is_eliminated_sparsely():
    rng = np.random.default_rng(0)
    pupil = rng.integers(PUPILS, size=ROWS)
    school = (pupil * SCHOOLS // PUPILS + rng.integers(5, size=ROWS)) % SCHOOLS
    assert dense_size(pupil, school) < SCHOOLS / 10


def test_a_factor_that_fills_in_stays_whole():
    pupil, school = np.random.default_rng(0).integers([[PUPILS], [SCHOOLS]], size=(2, ROWS))
    assert dense_size(pupil, school) == SCHOOLS
