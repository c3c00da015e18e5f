"""The optimiser: Newton steps in a box, with step halving. See "The climb" on the method page.

It takes one response or a batch of them. Each response of a batch makes its own steps, and leaves
the batch when it stops. Only a single response may have constraints.
"""

from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array
from poquim._common.batches import chosen, joined, merged
from poquim._estimation.box import Box, Proposal
from poquim._estimation.estimate import Estimate, Record, Stop
from poquim._estimation.position import evaluate, position_at
from poquim._estimation.restore import Constraints, onto_constraints
from poquim._estimation.secants import Secants
from poquim._likelihood import Evaluation, Space

MOST_ITERATIONS = 200
MOST_HALVINGS = 25
MOST_STALLS = 4
# A step that takes more than this many to bring back onto the constraints was too long.
RESTORING_STEPS = 12
# A climb ends when the gain left is below this much a row, and below the second figure in all.
GAIN_PER_ROW = 2e-13
GAIN = 5e-8
# With less than this to gain, a point is near enough to the peak for its slope to guide a secant.
NEAR = 0.25
# With less than this to gain, convergence is superlinear, and a stall is no failure.
VERY_NEAR = 1e-6


@dataclass(frozen=True, slots=True)
class Task:
    """A climb within a `space` and on any `constraints`, until only `tolerance` is left to gain.

    With `rescale`, the likelihood may move each σ to a better multiple, so the constraints must
    hold at all of them. `patience` lowers the limit on the number of steps.
    """

    space: Space
    constraints: Constraints | None = None
    tolerance: float = 0.0
    rescale: bool = True
    patience: int | None = None


def climb(start: Evaluation, task: Task) -> Estimate:
    """The estimate at the peak above a start, which must meet the task's constraints."""
    climbers, limit = _Climbers(start, task), task.patience or MOST_ITERATIONS
    # The records of the responses that have stopped, and their places in the batch.
    records, places, climbing = [], [], np.arange(start.loglik.size)
    for steps in range(1, limit + 1):
        stop = climbers.advance()
        if steps == limit:
            stop = np.where(stop == Stop.NOT_YET, Stop.OUT_OF_STEPS, stop)
        if (stopped := stop != Stop.NOT_YET).any():
            records.append(chosen(climbers.record(stop, steps), stopped))
            places.append(climbing[stopped.ravel()])
            if stopped.all():
                break
            climbing = climbing[~stopped]
            climbers.keep(~stopped)
    record = joined(records, places)
    point = start.likelihood.at(record.sigma) if start.loglik.ndim else climbers.latest
    return Estimate(point, task.space, record, climbers.multipliers)


@dataclass(frozen=True, slots=True)
class _Plan:
    """The step that a quadratic model proposes, with the model's box and curvature (..., J, J)."""

    box: Box
    curvature: Array
    proposal: Proposal


class _Climbers:
    """The responses that are still climbing, and what each has learned on the way.

    `gain` (...) is expected of the step that it last planned, and `gain_taken` of the one that it
    last took. `stalls` counts the latest steps that gained nothing. `latest` is the last evaluation
    that any response moved to.
    """

    def __init__(self, start: Evaluation, task: Task) -> None:
        self.likelihood, self.latest, self.task = start.likelihood, start, task
        self.here, self.secants = position_at(start, task.space, task.constraints), Secants()
        self.gain = self.gain_taken = np.zeros(start.loglik.shape)
        self.stalls = np.zeros(start.loglik.shape, dtype=int)
        self.multipliers = self._first_multipliers()

    def _first_multipliers(self) -> Array:
        """Lagrange's multipliers (r,) of a step onto the constraints, or none if there is none."""
        here = self.here
        if not (here.gaps.size and np.isfinite(here.jacobian).all()):
            return np.zeros(0)
        box = Box(self.task.space, here.sigma, here.gradient)
        curvature = here.curvature + box.bend
        return box.propose(here.gradient, curvature, here.gaps, here.jacobian).multipliers

    def advance(self) -> Array:
        """Take one step for each response that needs it, and return each one's `Stop`, (...)."""
        here = self.here
        if here.gaps.size and not np.isfinite(here.jacobian).all():
            return np.asarray(Stop.NO_SLOPE)
        enough = self._negligible_gain()
        plan = self._plan()
        # Standing still gains nothing, so a loss shows that rounding has spoiled the secants.
        if (spoiled := ~(plan.proposal.gain > -enough)).any():
            self.secants = self.secants.forgetting(spoiled)
            plan = self._plan()
        gain, self.multipliers = np.abs(plan.proposal.gain), plan.proposal.multipliers
        arrived, last = gain <= enough, (gain < VERY_NEAR) & (gain**2 < enough * self.gain_taken)
        stop = np.where(arrived, Stop.NOTHING_TO_GAIN, Stop.NOT_YET)
        self.gain = gain
        if arrived.all():
            return stop
        self.secants = self.secants.adding(here, gain < NEAR)
        failed = self._search(plan, ~arrived, last)
        stop = np.where(last & ~(arrived | failed), Stop.GAINS_VANISHED, stop)
        self.gain_taken = np.where(failed, self.gain_taken, gain)
        self.stalls = (self.stalls + 1) * (self.here.loglik <= here.loglik + here.noise)
        if failed.any() or self.stalls.max() > MOST_STALLS:
            stop = np.where(stop == Stop.NOT_YET, self._give_up(failed), stop)
        return stop

    def _negligible_gain(self) -> Array:
        """The gain (...) too small to take: the task's, the usual one, or what rounding hides."""
        rows = self.likelihood.structure.rows
        least = max(self.task.tolerance, min(GAIN_PER_ROW * rows, GAIN))
        return np.asarray(np.maximum(least, 100 * self.here.noise**2 / rows))

    def _plan(self) -> _Plan:
        """The step to the peak of the Lagrangian's quadratic model, along the constraints."""
        here = self.here
        box = Box(self.task.space, here.sigma, here.gradient - self.multipliers @ here.jacobian)
        curvature = self.secants.corrected(here, self.multipliers, box.bend)
        proposal = box.propose(here.gradient, curvature, np.zeros(here.gaps.shape), here.jacobian)
        return _Plan(box, curvature, proposal)

    def _search(self, plan: _Plan, waiting: Array, last: Array) -> Array:
        """Move the `waiting` responses (...), and return those that found no way up.

        Each takes the first of its step and the step's halves that does not lower the likelihood.
        The slopes are not found after a response's `last` step.
        """
        least = self.here.loglik - 4 * self.here.noise
        for halvings in range(MOST_HALVINGS):
            trial = self._try(plan, plan.proposal.step / 2**halvings, waiting)
            if trial is None:
                continue
            rose = np.zeros(waiting.shape, dtype=bool)
            rose[waiting] = trial.loglik >= least[waiting]
            if not rose.any():
                continue
            if (rose & ~last).any():
                there = position_at(trial, self.task.space, self.task.constraints)
            else:
                there = chosen(self.here, waiting)._replace(sigma=trial.sigma, loglik=trial.loglik)
            self.here = merged(self.here, rose, chosen(there, rose[waiting]))
            self.latest, waiting = trial, waiting & ~rose
            if not waiting.any():
                break
        return waiting

    def _try(self, plan: _Plan, step: Array, responses: Array) -> Evaluation | None:
        """The marked responses' evaluation after a step, or None if it leads nowhere."""
        space, constraints, sigma = self.task.space, self.task.constraints, plan.box.move(step)
        if constraints is not None:
            sigma, met = onto_constraints(
                space, sigma, plan.curvature, constraints, RESTORING_STEPS
            )
            if not met:
                return None
        likelihood = self.likelihood
        if not responses.all():
            likelihood, sigma = likelihood.take(np.flatnonzero(responses)), sigma[responses]
        rescale = ~space.on_floor(sigma).any(axis=-1) & self.task.rescale
        return evaluate(likelihood, sigma, space, np.asarray(rescale))

    def _give_up(self, failed: Array) -> Array:
        """The `Stop` (...) of responses that are getting nowhere, and NOT_YET for the others.

        One whose search has `failed` tries once more without its secants, if it had any.
        """
        hopeless = (self.stalls > MOST_STALLS) | (failed & ~self.secants.exist())
        self.secants = self.secants.forgetting(failed)
        within_rounding = self.gain <= np.maximum(VERY_NEAR, 100 * self.here.noise)
        return np.select(
            [~hopeless, within_rounding, failed],
            [Stop.NOT_YET, Stop.LOST_IN_ROUNDING, Stop.NO_WAY_UP],
            Stop.STALLED,
        )

    def record(self, stop: Array, steps: int) -> Record:
        """The record of every response, as if each stopped now."""
        here, count = self.here, np.full(stop.shape, steps)
        return Record(stop, count, here.sigma, here.gradient, here.curvature, self.gain)

    def keep(self, responses: Array) -> None:
        """Go on with only the marked responses (B,) of the batch."""
        self.likelihood = self.likelihood.take(np.flatnonzero(responses))
        self.here, self.secants = chosen(self.here, responses), self.secants.of(responses)
        self.gain_taken, self.stalls = self.gain_taken[responses], self.stalls[responses]
