"""The curvature (..., J, J) of the quadratic model that a climb follows."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import apply, diagonal, eigen, masked, outer, rebuild
from poquim._likelihood import Evaluation, Space

# With more rounding than this, the curvature may not even be positive definite. Its eigenvalues,
# with a unit diagonal, are then kept above the second figure.
NOISY = 1e-10
LEAST_EIGENVALUE = 1e-11
# Powell's damping: a secant is believed down to this share of the model's curvature.
DAMPING = 0.2
# An update that leaves less than this share of a curvature has been spoiled by rounding.
SPOILED = 1e-10


def sound_curvature(point: Evaluation, space: Space) -> Array:
    """The point's curvature (..., J, J), with held entries masked, and positive definite."""
    out = masked(point.curvature, space.held) if space.held.any() else point.curvature
    if point.rounding.max() > NOISY:
        sizes = np.sqrt(diagonal(out))
        roots, axes = eigen(out / outer(sizes, sizes))
        out = rebuild(np.maximum(np.abs(roots), LEAST_EIGENVALUE), axes) * outer(sizes, sizes)
    return out


def secant_update(curvature: Array, step: Array, change: Array) -> Array:
    """A BFGS update for a `step` and the `change` in slope, damped to stay positive definite."""
    expected = apply(curvature, step)
    modelled, seen = np.vecdot(step, expected)[..., None], np.vecdot(step, change)[..., None]
    modelled = np.where(modelled > 0, modelled, np.nan)
    weight = (1 - DAMPING) * modelled / np.maximum(modelled - seen, (1 - DAMPING) * modelled)
    change = expected + weight * (change - expected)
    seen = np.maximum(seen, DAMPING * modelled)
    out = curvature + outer(change, change / seen) - outer(expected, expected / modelled)
    sound = diagonal(out) > SPOILED * diagonal(curvature)
    return np.where(sound[..., None].all(axis=-2, keepdims=True), out, curvature)
