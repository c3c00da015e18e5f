"""Where a climb ended, and the record of why it stopped there."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from poquim._common.arrays import Array
from poquim._common.batches import every
from poquim._likelihood import Evaluation, Space

# Log-likelihoods that differ by less than this are a tie.
TIE = 1e-7


class Stop(IntEnum):
    """Why a climb stopped. The positive reasons are convergence, and the negative ones failure."""

    NOT_YET = 0
    # The next step would gain less than the tolerance.
    NOTHING_TO_GAIN = 1
    # The gains were falling so fast that the step just taken was the last one needed.
    GAINS_VANISHED = 2
    # No step rose, but all that was left to gain is within rounding.
    LOST_IN_ROUNDING = 3
    OUT_OF_STEPS = -1
    # Every length of the step that the slope called for lowered the likelihood.
    NO_WAY_UP = -2
    # Several steps in a row rose by no more than rounding, with much still to gain.
    STALLED = -3
    # A constraint has no finite slope here.
    NO_SLOPE = -4
    # A variance rose past all that could be meant.
    DIVERGED = -5


_LEFT = "with about {gain:.2g} of log-likelihood still to gain"
_FAILURES = {
    Stop.OUT_OF_STEPS: f"it had used all its steps, {_LEFT}",
    Stop.NO_WAY_UP: f"no step along the slope raised the likelihood, {_LEFT}",
    Stop.STALLED: f"its last steps rose by no more than rounding error, {_LEFT}",
    Stop.NO_SLOPE: "the hypothesis has no finite slope there",
    Stop.DIVERGED: (
        "a variance was rising without limit, as it does if the random effects can predict every "
        "success or every zero"
    ),
}


class Record(NamedTuple):
    """Each response's reason to `stop` (...), after that many `steps`, and its last σ (..., J).

    The `gradient` (..., J), the `curvature` (..., J, J) and the expected `gain` (...) are the last
    that were found. If the gains vanished, they may be from just before the final step.
    """

    stop: Array
    steps: Array
    sigma: Array
    gradient: Array
    curvature: Array
    gain: Array

    @property
    def converged(self) -> Array:
        """Whether each response (...) reached a maximum."""
        return np.asarray(self.stop > 0)

    def failure(self) -> str:
        """A sentence on why one response's climb failed, or nothing if it converged."""
        if self.converged:
            return ""
        reason = _FAILURES[Stop(int(self.stop))].format(gain=float(self.gain))
        return f"The optimiser stopped at step {int(self.steps)}: {reason}."


@dataclass(frozen=True, slots=True)
class Estimate:
    """The `point` of the `space` at which a climb ended, with its `record`.

    `multipliers` (r,) is the slope of the maximum in each constraint's value.
    """

    point: Evaluation
    space: Space
    record: Record
    multipliers: Array

    @property
    def sigma(self) -> Array:
        """σ̂, (..., J)."""
        return self.point.sigma

    @property
    def converged(self) -> bool:
        """Whether the climb reached a maximum, for every response."""
        return every(self.record.converged)

    @property
    def diverged(self) -> bool:
        """Whether one response's climb was given up because a variance kept rising."""
        return bool(self.record.stop == Stop.DIVERGED.value)

    @property
    def loglik(self) -> float:
        """One response's maximum: the point's log-likelihood, and any gain too small to take."""
        left = self.record.gain if self.record.stop == Stop.NOTHING_TO_GAIN.value else 0.0
        return float(self.point.loglik + left)

    @property
    def conditional_errors(self) -> Array:
        """Each free variance's standard error if all else were known, and 0 for the rest, (J,)."""
        free = self.space.layout.is_variance & ~self.space.held
        return np.asarray(self.record.curvature.diagonal() ** -0.5 * free)

    @property
    def is_false_peak(self) -> bool:
        """Whether one response's climb ended where the likelihood is high whatever the data are."""
        return self.point.likelihood.is_false_peak(self.point)

    def or_better(self, other: "Estimate") -> "Estimate":
        """The higher of two estimates. A tie goes to this one, unless only the other converged.

        A false peak gives way to any other.
        """
        if self.is_false_peak != other.is_false_peak:
            return other if self.is_false_peak and other.converged else self
        margin = -TIE if other.converged and not self.converged else TIE
        return other if other.loglik > self.loglik + margin else self
