"""A response in the solver's units."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._design.design import Design
from poquim._design.model import Response
from poquim._design.scaling import LARGEST, ROUNDING
from poquim._likelihood.protocol import Units

# What the fixed effects leave of a response is rounding if it is below this share of its spread.
PERFECT = 1e-10


def standardise(design: Design, response: Response) -> tuple[Array, Array | None, Units]:
    """The solver's response (..., N), any weights (B, N) of its own, and its units.

    It is weighted, less its offset and its least-squares fit, and of variance 1, so that neither
    its size nor its origin costs any digits. Its own weights are relative to the design's.
    """
    values, name = response.values - response.offset, response.name
    fixed, n = design.fixed, values.shape[-1]
    low, high = values.min(axis=-1), values.max(axis=-1)
    size = np.maximum(high, -low)
    if (low == high).any():
        raise PoquimError(f"The response '{name}' is constant, so it has no variance to explain.")
    if not ((size > 1 / LARGEST) & (size < LARGEST)).all():
        raise PoquimError(f"The response '{name}' is beyond 1e±60 in size. Change its units.")
    mean = values.sum(axis=-1, keepdims=True) * (fixed.constant / n)
    y = design.residual.weighted(values - mean)
    spread = np.sqrt(np.vecdot(y, y) / n)
    least_squares = y @ fixed.columns.T / n
    y -= least_squares @ fixed.columns
    if fixed.constant:
        least_squares[..., :1] += mean * np.sign(fixed.root[0, 0] * fixed.columns[0, 0])
    unit = np.sqrt(np.vecdot(y, y) / n)
    if design.residual.root_weights is not None:
        # Rounding is judged among the weighted rows, where traits have lost their units.
        size = np.abs(design.residual.weighted(values)).max(axis=-1)
    if (unit <= np.maximum(PERFECT * spread, ROUNDING * size / 10)).any():
        raise PoquimError(
            f"The fixed effects fit the response '{name}' perfectly: no variance is left."
        )
    weights, weight = None, np.ones_like(unit)
    if response.weights is not None:
        means = response.weights.mean(axis=-1)
        weights = response.weights / means[:, None] / design.residual.weighted(np.ones(n)) ** 2
        unit, weight = np.sqrt(np.vecdot(y, weights * y) / n), means / design.residual.mean_weight
    y /= unit[..., None]
    return y, weights, Units(unit, least_squares, weight)
