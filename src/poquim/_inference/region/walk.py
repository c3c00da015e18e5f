"""The walk to where the region's edge faces along a quantity's gradient. See "Limits"."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array
from poquim._inference.region.region import Region
from poquim._quantities.clipping import Clipping
from poquim._quantities.quantity import Quantity, jets_at

MOST_STEPS = 50
# A walk has settled when its way to the edge is this share of its distance from the estimate.
SETTLED = 1e-4
# A step's share of the way to the edge is at most this many times the last step's.
SPEED_UP = 1.3
# A root has no slope at a variance of zero, so a variance is read no lower than this many standard
# errors. A guard keeps further off, so that the slope is small enough to fade.
JUST_INSIDE, GUARD_INSIDE = 1e-12, 3e-3
# A guard's gradient from a variance falls by e for this many standard errors below zero.
FADE = 0.1


@dataclass(frozen=True, slots=True)
class Goal:
    """The lower (`side` −1) or upper (1) limit of a quantity, at the normal quantile z.

    A `guard` does not chase a clipped variance. A `released` walk starts at the released estimate.
    """

    quantity: Quantity
    side: int
    z: float
    guard: bool = False
    released: bool = False


@np.errstate(all="ignore")
def walk(region: Region, goals: Sequence[Goal]) -> tuple[Array, Array, Array]:
    """Where each goal's walk settled, or else the most extreme point that it visited.

    Returns that point's unclipped parameters (..., n, parameters), the quantity's value there
    (..., n), and whether the walk settled. The value is infinite past a pole, and NaN where the
    quantity is undefined. The walks share each step's work, but none depends on another.
    """
    catalogue, estimate = region.analysis.catalogue, region.analysis.parameters
    side, z = np.array([goal.side for goal in goals]), np.array([goal.z for goal in goals])
    guard, released = np.array([[goal.guard, goal.released] for goal in goals]).T
    shape = *estimate.shape[:-1], len(goals)
    least = np.where(guard, GUARD_INSIDE, JUST_INSIDE)[:, None] * region.errors
    points, ways = np.zeros((2, *shape, 2, region.normal.shape[-1]))
    shares, values = np.ones(shape), np.full(shape, -side * np.inf)
    ends = np.zeros((*shape, estimate.shape[-1]))
    walking, settled = np.ones(shape, dtype=bool), np.zeros(shape, dtype=bool)
    for step in range(MOST_STEPS):
        # The goals that some response is still walking to.
        if not len(live := np.flatnonzero(walking.reshape(-1, len(goals)).any(axis=0))):
            break
        # Read the quantity here, at the clipped point.
        point, going = points[..., live, :, :], walking[..., live]
        unclipped, chain = region.at(point, released[live])
        quantities = [goals[i].quantity for i in live.tolist()]
        clipping = Clipping.of(catalogue, quantities)
        jets, divisors = jets_at(quantities, clipping.clipped(unclipped, least[..., live, :]))
        if step == 0:
            first_signs = np.sign(divisors)
        value = np.where(divisors * first_signs[..., live] < 0, side[live] * np.inf, jets[..., 0])
        # Find the way to the edge in the direction of its gradient. With none, the limit is here.
        uphill = side[live, None] * jets[..., 1:]
        if guard[live].any():
            overshoot = guard[live, None] * clipping.overshoot(unclipped, uphill, region.errors)
            uphill[..., catalogue.rank :] *= np.exp(-overshoot / FADE)
        gradient = chain(uphill)
        size = np.abs(gradient).max(axis=(-2, -1))
        sloped = np.isfinite(value) & np.isfinite(size) & (size > 0)
        direction = np.where(sloped[..., None, None], gradient / size[..., None, None], 1.0)
        way = region.edge(direction, z[live]) - point
        # Keep this point if the walk has settled on it, or it is the most extreme yet.
        arrived = going & sloped & (_dot(way, way) <= SETTLED**2 * _dot(point, point))
        settled[..., live] |= arrived
        kept = arrived | going & ~(side[live] * (value - values[..., live]) < 0)
        values[..., live] = np.where(kept, value, values[..., live])
        ends[..., live, :] = np.where(kept[..., None], unclipped, ends[..., live, :])
        # Go a share of the way.
        share = _next_share(shares[..., live], ways[..., live, :, :], way) if step > 1 else 1.0
        walking[..., live] = going = going & sloped & ~arrived
        shares[..., live], ways[..., live, :, :] = share, way
        points[..., live, :, :] += np.where(going, share, 0.0)[..., None, None] * way
    return ends, values, settled


def _next_share(share: Array, last_way: Array, way: Array) -> Array:
    """The share (..., n) of the way to the edge to go next: Aitken's secant rule, at most 1.

    It shrinks whenever the way turns back, so a walk can close in on an extreme inside the region.
    """
    change = last_way - way
    gain = _dot(last_way, change) / _dot(change, change)
    return np.asarray(np.minimum(share * np.where(gain > 0, gain, np.inf).clip(max=SPEED_UP), 1.0))


def _dot(a: Array, b: Array) -> Array:
    """The inner product (..., n) of two points or directions (..., n, 2, F) of the region."""
    return np.asarray(np.vecdot(a, b).sum(axis=-1))
