"""Correct a curvature by how the gradient changed over the last steps. See "The climb"."""

from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array
from poquim._common.batches import chosen, some
from poquim._common.linear import apply, outer
from poquim._estimation.position import Position

# Powell's damping: a secant is believed down to this share of the model's curvature.
DAMPING = 0.2
# An update that leaves less than this share of a curvature has been spoiled by rounding.
SPOILED = 1e-10


@dataclass(frozen=True, slots=True)
class Secants:
    """Earlier positions, oldest first, each with the responses (...) whose secants it may guide."""

    earlier: tuple[tuple[Position, Array], ...] = ()

    def exist(self) -> Array:
        """Whether each response (...) has any earlier position to correct its curvature with."""
        return np.asarray(np.logical_or.reduce([guides for _, guides in self.earlier]))

    def adding(self, position: Position, guides: Array) -> "Secants":
        """The secants with one more position, and no more than two for each parameter."""
        if not some(guides):
            return self
        return Secants((*self.earlier, (position, guides))[-2 * position.theta.shape[-1] :])

    def forgetting(self, responses: Array) -> "Secants":
        """The secants with nothing left for the marked responses (...)."""
        kept = ((position, guides & ~responses) for position, guides in self.earlier)
        return Secants(tuple(each for each in kept if each[1].any()))

    def of(self, responses: Array) -> "Secants":
        """The secants of the marked responses (B,) alone."""
        return Secants(tuple((chosen(p, responses), g[responses]) for p, g in self.earlier))

    def corrected(self, here: Position, multipliers: Array, bend: Array | float) -> Array:
        """The Lagrangian's curvature (..., n, n) here, made to agree with each secant in turn.

        `multipliers` (r,) weight the constraints, and `bend` (..., J, J) is the box's curvature.
        """
        if (more := here.theta.shape[-1] - here.sigma.shape[-1]) and np.ndim(bend):
            bend = np.pad(bend, (0, more))
        curvature, ascent = here.curvature + bend, here.gradient - multipliers @ here.jacobian
        for old, guides in self.earlier:
            step = (here.theta - old.theta) * guides[..., None]
            change = old.gradient - multipliers @ old.jacobian - ascent
            # A secant gives the curvature at its middle, which is moved on to this end.
            change += apply(bend + (here.curvature - old.curvature) / 2, step)
            curvature = bfgs_update(curvature, step, change)
        return curvature


def bfgs_update(curvature: Array, step: Array, change: Array) -> Array:
    """The curvature (..., J, J) that takes a `step` (..., J) to the `change` in slope over it.

    The update is damped to stay positive definite. A step of zero changes nothing.
    """
    expected = apply(curvature, step)
    modelled, seen = np.vecdot(step, expected)[..., None], np.vecdot(step, change)[..., None]
    modelled = np.where(modelled > 0, modelled, np.nan)
    weight = (1 - DAMPING) * modelled / np.maximum(modelled - seen, (1 - DAMPING) * modelled)
    change = expected + weight * (change - expected)
    seen = np.maximum(seen, DAMPING * modelled)
    out = curvature + outer(change, change / seen) - outer(expected, expected / modelled)
    sound = out.diagonal(0, -2, -1) > SPOILED * curvature.diagonal(0, -2, -1)
    return np.where(sound[..., None].all(axis=-2, keepdims=True), out, curvature)
