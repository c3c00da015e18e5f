"""The error that an iterative block's probes leave in the estimates. See "The probes' error"."""

from collections.abc import Callable

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import inverse_root, masked
from poquim._likelihood.protocol import Evaluation
from poquim._solver import DRAWS, SPREADS


def probe_error(point: Evaluation, redrawn_gradient: Callable[[int], Array]) -> float:
    """The error in the worst combination of the estimates, in its standard errors.

    `redrawn_gradient` gives the point's gradient with one more draw of the probes' noise in it.
    """
    if not point.structure.has_noise:
        return 0.0
    draws = range(max(DRAWS, 2 * point.layout.size))
    noise = np.array([redrawn_gradient(draw) for draw in draws]) - point.gradient
    held = np.zeros(len(point.gradient), dtype=bool)
    held[: point.layout.size] = point.likelihood.space.held
    moves = noise * ~held @ inverse_root(masked(point.curvature, held))
    return float(SPREADS * np.linalg.norm(moves, 2) / np.sqrt(len(draws)))
