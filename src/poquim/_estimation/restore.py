"""Move σ onto the constraints, by Newton steps within the space."""

from collections.abc import Callable

import numpy as np

from poquim._common.arrays import Array
from poquim._estimation.box import Box
from poquim._likelihood import Space

# From σ to the values (r,), which should be zero, and their Jacobian (r, J).
Constraints = Callable[[Array], tuple[Array, Array]]

MOST_STEPS = 40
# A constraint is met within this many standard errors, or within the rounding of its own sum.
MET = 1e-10
ROUNDING = 1e-14
# A step of fewer standard errors than this shows that the bounds bar the way.
STUCK = 1e-13


def onto_constraints(
    space: Space, sigma: Array, metric: Array, constraints: Constraints, steps: int = MOST_STEPS
) -> tuple[Array, bool]:
    """A σ (J,) near this one that meets the constraints and True, or the last tried and False.

    Each of up to `steps` Newton steps is the shortest in the `metric` (J, J) that stays in the
    space. See "Constraints".
    """
    unit = metric.diagonal() ** -0.5
    values, slopes = constraints(sigma)
    for _ in range(steps):
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            break
        reach = np.sqrt(((slopes * unit * ~space.held) ** 2).sum(axis=1))
        if (np.abs(values) <= MET * reach + ROUNDING * (np.abs(slopes) @ np.abs(sigma))).all():
            return sigma, True
        weights = np.divide(values, reach**2, out=np.zeros_like(values), where=reach > 0)
        box = Box(space, sigma, -1e-9 * weights @ slopes)
        step = box.propose(np.zeros_like(sigma), metric + box.bend, values, slopes).step
        if np.abs(step / unit).max() < STUCK:
            break
        # A square root has no slope at zero, so stop short of a bound that gives one none.
        for share in (1.0, 0.9, 0.5, 0.1):
            trial = box.move(share * step)
            values, slopes = constraints(trial)
            if np.isfinite(slopes).all() or not values.any():
                break
        sigma = trial
        if not values.any():
            return sigma, True
    return sigma, False
