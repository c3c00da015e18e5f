"""The covariance of σ̂ from the observed information, as Satterthwaite's rule uses it."""

from poquim._common.arrays import Array
from poquim._common.linear import inverse_root, outer
from poquim._estimation.box import Box
from poquim._likelihood import Evaluation, Space


def observed_root(point: Evaluation, space: Space) -> Array:
    """A root R (..., J, J) of σ̂'s covariance: RR' is the inverse of the observed information.

    An estimate on the boundary is taken to stay on it, as it does in lmerTest's parameters.
    """
    layout, sigma = space.layout, point.sigma
    observed = point.observed_information
    free = 1.0 * ~(space.held | space.on_floor(sigma) | space.at_lowest_z(sigma))
    if all(layout.widths[t] == 1 for t in space.deficient(sigma)):
        free = free * ((sigma != 0) | ~layout.is_variance)
        return inverse_root(observed * outer(free, free))
    box = Box(space, sigma, point.gradient[: layout.size])
    assert box.axes is not None
    axes = box.axes * (free * ~box.frozen * (box.lower < 0))
    out: Array = axes @ inverse_root(axes.T @ (observed + box.bend) @ axes)
    return out
