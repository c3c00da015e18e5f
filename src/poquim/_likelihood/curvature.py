"""The optimiser's curvature in σ, from the average information. See "The climb"."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import diagonal, outer
from poquim._solver import Derivatives, Structure

# A ridge of these shares, of the least information possible and of its own, keeps the curvature
# invertible.
RIDGE = 1e-9
OWN_RIDGE = 1e-11


def stretched(found: Derivatives, structure: Structure) -> Array:
    """The average information (..., J, J), stretched towards the expected information.

    Unstretched, a variance far too small only doubles in a step, and one far too large overshoots.
    For a lone variance the stretch is exact, and at an interior maximum it is 1.
    """
    layout = structure.layout
    expected = np.abs(found.expected @ layout.trace) + 1e-100
    stretch = np.sqrt(expected / np.maximum(found.observed @ layout.trace, 1e-12 * expected))
    out: Array = found.information * outer(stretch, stretch)
    # By Cauchy-Schwarz the expected information is at least about this large.
    least = np.abs(found.expected.take(layout.variances_of, axis=-1).prod(axis=-1)) + 1e-200
    least /= structure.parameter_units
    own = diagonal(out)
    own[...] = np.abs(own) * (1 + OWN_RIDGE) + RIDGE * least
    return out
