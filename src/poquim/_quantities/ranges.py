"""The values that a quantity can take, as the corners of the parameter space show them."""

import itertools

import numpy as np

from poquim._common.arrays import Array
from poquim._common.memo import remembered
from poquim._quantities.catalogue import Catalogue
from poquim._quantities.quantity import Quantity

# A corner of the space has each variance at zero, at an ordinary size, or at this many times that.
HUGE = 1e60
# All corners are visited for up to this many parameters, and a sample of them otherwise.
FEW_PARAMETERS = 5
# A value beyond this many times its ordinary size is infinite, and one as far below it is zero.
BEYOND = 1e14
# A limit within this share of the end of its range is that end.
ROUNDING = 1e-10


@remembered
def is_steep(catalogue: Catalogue, quantity: Quantity) -> bool:
    """Whether the quantity lacks a finite slope where one of its variances is zero."""
    variances = [j for j in quantity.uses if catalogue.is_variance[j]]
    points = catalogue.generic * (np.arange(len(catalogue.generic)) != np.array(variances)[:, None])
    return bool(variances) and not np.isfinite(quantity.gradient(points)).all()


def with_ends(catalogue: Catalogue, quantity: Quantity, limits: Array, sides: Array) -> Array:
    """The limits, with the end of the range for any that is within rounding of it.

    An undefined limit becomes the end on its side (−1 or 1), since no more is known.
    """
    limits = np.where(
        np.isnan(limits), np.where(sides < 0, *value_range(catalogue, quantity)), limits
    )
    for end in filter(np.isfinite, value_range(catalogue, quantity)):
        limits = np.where(np.abs(limits - end) <= ROUNDING * abs(end), end, limits)
    return np.maximum(limits, 0.0) if quantity.program[-1] in ("exp", "sqrt") else limits


def value_range(catalogue: Catalogue, quantity: Quantity) -> tuple[float, float]:
    """The range of a quantity, as far as the corners of the parameter space show it."""
    if not catalogue.on_components(quantity):
        return -np.inf, np.inf
    if quantity.curve is not None:
        return quantity.curve.range
    return range_at_corners(catalogue, quantity)


@remembered
def range_at_corners(catalogue: Catalogue, quantity: Quantity) -> tuple[float, float]:
    """The least and greatest values at the components' corners, for fixed coefficients."""
    design, uses = catalogue.design, [j for j in quantity.uses if j >= catalogue.rank]
    pairs = {
        j: (design.variances_of[j - catalogue.rank] + catalogue.rank).tolist()
        for j in uses
        if design.components[j - catalogue.rank].is_covariance
    }
    varied = sorted({*uses, *itertools.chain(*pairs.values())})
    if len(varied) <= FEW_PARAMETERS:
        corners = np.array(list(itertools.product(range(3), repeat=len(varied))))
    else:
        lone = np.eye(len(varied), dtype=int)
        others = np.random.default_rng(0).integers(3, size=(200, len(varied)))
        corners = np.vstack([2 * lone, 2 - 2 * lone, others])
    parameters = np.tile(catalogue.generic, (len(corners), 1))
    parameters[:, varied] *= np.array([0.0, 1.0, HUGE])[corners]
    for j, pair in pairs.items():
        largest = np.sqrt(parameters[:, pair].prod(axis=1))
        parameters[:, j] = (corners[:, varied.index(j)] - 1) * largest
    for j in design.curves.keys() & set(varied):
        parameters[:, j] = (corners[:, varied.index(j)] - 1) * HUGE
    with np.errstate(all="ignore"):
        found = quantity.at(parameters, slopes=False)
        values, typical = found.number(), abs(quantity.number(catalogue.generic))
    # Unless as zero over zero, a quantity that is undefined at a corner ends somewhere else.
    if np.isnan(typical) or (np.isnan(values) & (found.top[..., 0] != 0)).any():
        return -np.inf, np.inf
    ends = np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
    ends = np.where(np.abs(ends) < BEYOND * typical, ends, [-np.inf, np.inf])
    low, high = (float(f"{end:.13g}") if abs(end) > typical / BEYOND else 0.0 for end in ends)
    return low, high
