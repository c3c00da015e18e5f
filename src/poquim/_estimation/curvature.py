"""The curvature (..., J, J) of the quadratic model that a climb follows."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import apply, diagonal, eigen, outer, rebuild
from poquim._likelihood import Evaluation

OWN_RIDGE = 1e-11
# With more rounding than this, the average information may not even be positive definite.
NOISY = 1e-10
# Known residual variances are held by a curvature so large that no step can change them.
RIGID = 1e60
# Powell's damping: a secant is believed down to this share of the model's curvature.
DAMPING = 0.2
# An update that leaves less than this share of a curvature has been spoiled by rounding.
SPOILED = 1e-10


def scoring_curvature(point: Evaluation) -> Array:
    layout, out = point.layout, point.curvature
    own = diagonal(out)
    if not layout.has_scale:
        out[..., 0, :] = out[..., :, 0] = 0.0
        out[..., 0, 0] = RIGID / point.working.scale**2
    if point.rounding.max() > NOISY:
        unit = outer(np.sqrt(own), np.sqrt(own))
        roots, axes = eigen(out / unit)
        out = rebuild(np.maximum(np.abs(roots), OWN_RIDGE), axes) * unit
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
