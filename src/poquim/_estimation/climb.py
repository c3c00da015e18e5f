"""The optimiser: Newton steps in a box, with step halving. See "The climb" on the method page.

It takes one response or a batch of them. Each response of a batch makes its own steps, and leaves
the batch when it stops. Only a single response may have constraints.
"""

from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array
from poquim._common.batches import chosen, either, every, joined, merged, some, within
from poquim._common.progress import report
from poquim._estimation.box import LONGEST_Z_STEP, Box, Proposal
from poquim._estimation.estimate import Estimate, Record, Stop
from poquim._estimation.position import Position, evaluate, position_at
from poquim._estimation.profiled import Profiled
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
# With an iterative block it ends at this, which is 0.004 standard errors from the peak.
ITERATIVE_GAIN = 8e-6
# With less than this to gain, a point is near enough to the peak for its slope to guide a secant.
NEAR = 0.25
# With less than this to gain, convergence is superlinear, and a stall is no failure.
VERY_NEAR = 1e-6
# Where β climbs too, the exact curvature takes over after this many steps and one more for every
# two parameters. It is dear, and needs few steps, so it gets no more than the second figure.
CHEAP_STEPS, EXACT_STEPS = 6, 20
# No step there raises a variance past this many times 1 plus the largest.
MOST_GROWTH = 10.0


@dataclass(frozen=True, slots=True)
class Rules:
    """A climb within a `space` and on any `constraints`, until only `tolerance` is left to gain.

    With `rescale`, the likelihood may move each σ to a better multiple, so the constraints must
    hold at all of them. `patience` lowers the limit on the number of steps. A climb in which a
    variance passes the `ceiling` is given up.
    """

    space: Space
    constraints: Constraints | None = None
    tolerance: float = 0.0
    rescale: bool = True
    patience: int | None = None
    ceiling: float = np.inf


def climb(start: Evaluation, rules: Rules) -> Estimate:
    """The estimate at the peak above a start, which must meet the rules' constraints."""
    climbers, limit, cheap_steps = _Climbers(start, rules), MOST_ITERATIONS, None
    if rules.space.climbs_beta:
        cheap_steps = CHEAP_STEPS + climbers.here.theta.size // 2
        limit = cheap_steps + EXACT_STEPS
    limit = rules.patience or limit
    # The records of the responses that have stopped, and their places in the batch.
    records, places, climbing = [], [], np.arange(start.sigma[..., 0].size)
    for steps in range(1, limit + 1):
        report(f"step {steps}")
        climbers.is_exact = cheap_steps is not None and steps >= cheap_steps
        stop = climbers.advance(last_chance=steps == limit)
        if stop is None:
            continue
        stopped = stop != Stop.NOT_YET.value
        records.append(chosen(climbers.record(stop, steps), stopped))
        places.append(climbing[stopped.ravel()])
        if every(stopped):
            break
        climbing = climbing[~stopped]
        climbers.keep(~stopped)
    record = joined(records, places)
    point = start.likelihood.at(record.sigma) if start.sigma.ndim > 1 else climbers.latest
    return Estimate(point, rules.space, record, climbers.multipliers)


@dataclass(frozen=True, slots=True)
class _Plan:
    """The step that a quadratic model proposes, with the model and its box."""

    box: Box
    model: Profiled
    proposal: Proposal

    @property
    def gain(self) -> Array:
        """What the model expects (...) the step to add to the log-likelihood."""
        return self.proposal.gain + self.model.gain


class _Climbers:
    """The responses that are still climbing, and what each has learned on the way.

    `gain` (...) is expected of the step that it last planned, and `gain_taken` of the one that it
    last took. `stalls` counts the latest steps that gained nothing. `latest` is the last evaluation
    that any response moved to. Once the curvature `is_exact`, it needs no secants.
    """

    def __init__(self, start: Evaluation, rules: Rules) -> None:
        self.likelihood, self.latest, self.rules = start.likelihood, start, rules
        self.here, self.secants = position_at(start, rules.space, rules.constraints), Secants()
        zeros: Array = np.zeros(start.sigma.shape[:-1])[()]
        self.gain = self.gain_taken = self.stalls = zeros
        self.is_exact = False
        self.multipliers = self._first_multipliers()

    def _first_multipliers(self) -> Array:
        """Lagrange's multipliers (r,) of a step onto the constraints, or none if there is none."""
        here = self.here
        if not (here.gaps.size and np.isfinite(here.jacobian).all()):
            return np.zeros(0)
        return self._plan(np.zeros(len(here.gaps)), here.gaps).proposal.multipliers

    def advance(self, last_chance: bool) -> Array | None:
        """Take one step for each response that needs it.

        Returns each response's `Stop` (...), or None if all go on. At the `last_chance`, none does.
        """
        here = self.here
        if here.gaps.size and not np.isfinite(here.jacobian).all():
            return np.asarray(Stop.NO_SLOPE)
        if self.rules.ceiling < np.inf and here.sigma.max() > self.rules.ceiling:
            return np.asarray(Stop.DIVERGED)
        enough = self._negligible_gain()
        on_constraints = np.zeros(here.gaps.shape)
        plan = self._plan(self.multipliers, on_constraints)
        # Standing still gains nothing, so a loss shows that rounding has spoiled the secants.
        if some(spoiled := ~(plan.gain > -enough)):
            self.secants = self.secants.forgetting(spoiled)
            plan = self._plan(self.multipliers, on_constraints)
        self.gain = gain = abs(plan.gain)
        self.multipliers = plan.proposal.multipliers
        if every(arrived := gain <= enough):
            return np.full(gain.shape, Stop.NOTHING_TO_GAIN.value)
        # If the gain falls again by the same factor, this step leaves less than enough to take.
        last = (gain < VERY_NEAR) & (gain**2 < enough * self.gain_taken)
        self.secants = Secants() if self.is_exact else self.secants.adding(here, gain < NEAR)
        failed = self._search(plan, ~arrived, last)
        stuck = self._note_progress(here, failed)
        if not (last_chance or some(arrived | stuck | last & ~failed)):
            return None
        reasons = {
            Stop.NOTHING_TO_GAIN: arrived,
            Stop.GAINS_VANISHED: last & ~failed,
            Stop.LOST_IN_ROUNDING: stuck & (gain <= np.maximum(VERY_NEAR, 100 * here.noise)),
            Stop.NO_WAY_UP: stuck & failed,
            Stop.STALLED: stuck,
        }
        return _first_reason(reasons, Stop.OUT_OF_STEPS if last_chance else Stop.NOT_YET)

    def _negligible_gain(self) -> Array:
        """The gain (...) too small to take: the rules', the usual one, or what rounding hides."""
        rows = self.likelihood.structure.rows
        least = max(self.rules.tolerance, min(GAIN_PER_ROW * rows, GAIN))
        least = max(least, ITERATIVE_GAIN * self.likelihood.structure.is_iterative)
        out: Array = np.maximum(least, 100 * self.here.noise**2 / rows)
        return out

    def _plan(self, multipliers: Array, gaps: Array) -> _Plan:
        """The step to the peak of the Lagrangian's quadratic model that closes the `gaps` (r,)."""
        here, size = self.here, self.rules.space.layout.size
        ascent = here.gradient - multipliers @ here.jacobian
        box = Box(self.rules.space, here.sigma, ascent[..., :size])
        model = Profiled(here.gradient, self.secants.corrected(here, multipliers, box.bend), size)
        jacobian = here.jacobian[..., :size]
        return _Plan(box, model, box.propose(model.gradient, model.curvature, gaps, jacobian))

    def _search(self, plan: _Plan, waiting: Array, last: Array) -> Array:
        """Move the `waiting` responses (...), and return those that found no way up.

        Each takes the first of its step and the step's halves that does not lower the likelihood.
        The slopes are not found after a response's `last` step.
        """
        for halvings in range(MOST_HALVINGS):
            trial = self._try(plan, 0.5**halvings, waiting)
            if trial is None:
                continue
            before = chosen(self.here, waiting)
            if trial.structure.is_iterative:
                there = self._with_rise(before, self._position_at(trial))
            else:
                there = before._replace(sigma=trial.sigma, loglik=trial.loglik)
            accepted = there.loglik >= before.loglik - 4 * before.noise
            if not some(accepted):
                continue
            # `accepted` is a mask of the waiting responses alone, and `rose` of them all.
            rose = within(waiting, accepted)
            if some(rose & ~last) and not trial.structure.is_iterative:
                there = self._position_at(trial)
            self.here = merged(self.here, rose, chosen(there, accepted))
            self.latest, waiting = trial, waiting & ~rose
            if not some(waiting):
                break
        return waiting

    def _position_at(self, point: Evaluation) -> Position:
        """The position at an evaluation, under this climb's rules."""
        return position_at(point, self.rules.space, self.rules.constraints, self.is_exact)

    @staticmethod
    def _with_rise(before: Position, there: Position) -> Position:
        """The position `there`, with the log-likelihood that the slopes at both ends imply.

        That is the trapezoid rule. Probes give slopes that match no log-likelihood closely enough.
        """
        rise = (before.gradient + there.gradient) @ (there.theta - before.theta) / 2
        return there._replace(loglik=before.loglik + rise)

    def _try(self, plan: _Plan, share: float, responses: Array) -> Evaluation | None:
        """The marked responses' evaluation after a share of the step, or None if there is none."""
        space, constraints = self.rules.space, self.rules.constraints
        step = share * plan.proposal.step
        if space.layout.has_correlation and step @ space.layout.is_correlation > LONGEST_Z_STEP:
            return None
        sigma = plan.box.move(step)
        if constraints is not None:
            sigma, met = onto_constraints(
                space, sigma, plan.model.curvature, constraints, RESTORING_STEPS
            )
            if not met:
                return None
        likelihood = self.likelihood
        if space.climbs_beta:
            if (sigma > MOST_GROWTH * (1 + self.here.sigma.max())).any():
                return None
            beta_step = plan.model.beta_step(share, sigma - self.here.sigma)
            return evaluate(likelihood, sigma, space, False, self.latest, beta_step)
        if not every(responses):
            likelihood, sigma = likelihood.take(np.flatnonzero(responses)), sigma[responses]
        is_clear = space.least_residual(sigma) > 2 * space.floor
        return evaluate(likelihood, sigma, space, is_clear & self.rules.rescale)

    def _note_progress(self, before: Position, failed: Array) -> Array:
        """Count the stalls since the position `before`, and return the responses that are stuck.

        One whose search has `failed` (...) tries once more without its secants, if it had any.
        """
        self.gain_taken = either(failed, self.gain_taken, self.gain)
        self.stalls = (self.stalls + 1) * (self.here.loglik <= before.loglik + before.noise)
        stuck: Array = self.stalls > MOST_STALLS
        if some(failed):
            stuck = stuck | failed & ~self.secants.exist()
            self.secants = self.secants.forgetting(failed)
        return stuck

    def record(self, stop: Array, steps: int) -> Record:
        """The record of every response, as if each stopped now."""
        here, count = self.here, np.full(stop.shape, steps)
        model = Profiled(here.gradient, here.curvature, here.sigma.shape[-1])
        return Record(stop, count, here.sigma, model.gradient, model.curvature, self.gain)

    def keep(self, responses: Array) -> None:
        """Go on with only the marked responses (B,) of the batch."""
        self.likelihood = self.likelihood.take(np.flatnonzero(responses))
        self.here, self.secants = chosen(self.here, responses), self.secants.of(responses)
        self.gain_taken, self.stalls = self.gain_taken[responses], self.stalls[responses]


def _first_reason(reasons: dict[Stop, Array], otherwise: Stop) -> Array:
    """For each response (...), the first of the reasons whose mask marks it."""
    stop = np.asarray(otherwise.value)
    for reason, applies in reversed(reasons.items()):
        stop = np.where(applies, reason.value, stop)
    return stop
