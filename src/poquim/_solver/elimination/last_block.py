"""What the rounds ask of the levels that they leave. It is factored, or solved iteratively."""

from typing import Protocol

from poquim._common.arrays import Array
from poquim._solver.elimination.border_products import BorderProducts
from poquim._solver.planning.pattern import Part


class LastBlock(Protocol):
    """The equations A + Γ⁻¹ of the block's d columns, whose inverse is C.

    A is what the rounds leave of Z'R⁻¹Z. Any member may carry a complex step.
    """

    # The log determinant (...) of I + ΓA, less any part that an iterative block must estimate.
    logdet: Array

    def solve(self, sides: Array) -> tuple[Array, Array]:
        """The scores Γ⁻¹Cb and the effects Cb, (..., c, d), for the right-hand `sides` b."""

    def level_precision(self, part: Part) -> Array:
        """Z_l'V⁻¹Z_l (..., k, k, n) for each level of a part."""

    def write_inverse(self, entries: Array) -> None:
        """Put C on the block's `entries` of the flat array."""

    def border_times_inverse(self, wide: BorderProducts, border: Array) -> Array:
        """BC (k, entries) on those entries of a round's `border` B that are in the block."""
