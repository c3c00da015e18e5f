"""Climb from one start to a maximum: average-information steps in a box, with step halving."""

from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array
from poquim._estimation.box import Box
from poquim._estimation.curvature import secant_update, sound_curvature
from poquim._estimation.restore import Constraints, onto_constraints
from poquim._likelihood import Evaluation, Space
from poquim._solver import NotPositiveDefinite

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
class Estimate:
    """Where a climb ended. `multipliers` is the slope of the maximum in each constraint's value.

    `left` is the gain that the quadratic model expects of the step not taken.
    """

    point: Evaluation
    space: Space
    converged: bool
    curvature: Array
    multipliers: Array
    left: float

    @property
    def sigma(self) -> Array:
        return self.point.sigma

    @property
    def loglik(self) -> float:
        return float(self.point.loglik) + self.left

    @property
    def conditional_errors(self) -> Array:
        """Each variance's standard error if all else were known, and 0 for a covariance, (J,)."""
        out: Array = self.curvature.diagonal() ** -0.5
        out *= self.space.layout.is_variance & ~self.space.held
        return out

    def or_better(self, other: "Estimate") -> "Estimate":
        """A tie goes to this one, unless only the other converged."""
        margin = -2 * GAIN if other.converged and not self.converged else 2 * GAIN
        return other if other.loglik > self.loglik + margin else self


@dataclass(frozen=True, slots=True)
class _Visited:
    """What a secant needs of a point: the slopes of the likelihood and of the constraints."""

    sigma: Array
    gradient: Array
    slopes: Array
    curvature: Array


def evaluate(like: Evaluation, sigma: Array, space: Space, rescale: bool) -> Evaluation | None:
    """The same problem at another σ, or None where V is not positive definite."""
    residuals = slice(space.layout.residuals)
    try:
        point = like.likelihood.at(sigma, rescale)
        if point.sigma[residuals].min() < space.floor:
            point = like.likelihood.at(sigma * max(1.0, space.floor / sigma[residuals].min()))
    except NotPositiveDefinite:
        return None
    return point


def negligible_gain(point: Evaluation) -> Array:
    rows = point.structure.rows
    out: Array = np.maximum(min(GAIN_PER_ROW * rows, GAIN), 100 * rows * point.rounding**2)
    return out


def ascend(
    point: Evaluation,
    space: Space,
    constraints: Constraints | None = None,
    tolerance: float = 0.0,
    rescale: bool = True,
    iterations: int | None = None,
) -> Estimate:
    """Climb from a point that meets the constraints, until only `tolerance` is left to gain."""
    slopes, multipliers = np.zeros((0, space.layout.size)), np.zeros(0)
    history: list[_Visited] = []
    converged, stalls, last_gain, left = False, 0, 0.0, 0.0
    for _ in range(iterations or MOST_ITERATIONS):
        gradient, base = point.gradient * ~space.held, sound_curvature(point, space)
        if constraints is not None:
            values, slopes = constraints(point.sigma)
            if not np.isfinite(slopes).all():
                break
            if not len(multipliers):
                box = Box(space, point.sigma, gradient)
                multipliers = box.propose(gradient, base + box.bend, values, slopes).multipliers
        here = _Visited(point.sigma, gradient, slopes, base)
        box, curvature = _local_model(space, here, history, multipliers)
        proposal = box.propose(gradient, curvature, np.zeros(len(slopes)), slopes)
        enough = max(tolerance, float(negligible_gain(point)))
        # Standing still gains nothing, so a loss shows that rounding has spoiled the curvature.
        if history and not proposal.gain > -enough:
            history.clear()
            continue
        multipliers, gain = proposal.multipliers, abs(float(proposal.gain))
        if gain <= enough:
            converged, left = True, gain
            break
        if gain < NEAR:
            history.append(here)
        trial = _search(point, box, proposal.step, space, constraints, curvature, rescale)
        # Where rounding hides all progress, what is left to gain is no more than rounding.
        noise = point.structure.rows * float(point.rounding)
        stalls = stalls + 1 if trial is None or trial.loglik <= point.loglik + noise else 0
        if stalls > MOST_STALLS or (trial is None and not history):
            converged = gain <= max(VERY_NEAR, 100 * noise)
            break
        if trial is None:
            history.clear()
            continue
        point = trial
        # Gains that fall this fast show that the step just taken was the last one needed.
        if gain < VERY_NEAR and gain**2 < enough * last_gain:
            converged = True
            break
        last_gain = gain
    return Estimate(point, space, converged, base, multipliers, left)


def _local_model(
    space: Space, here: _Visited, history: list[_Visited], multipliers: Array
) -> tuple[Box, Array]:
    """The box at a point, and the curvature of the Lagrangian as recent steps correct it."""
    pull = here.gradient - multipliers @ here.slopes
    box = Box(space, here.sigma, pull)
    curvature = here.curvature + box.bend
    for old in history[-2 * len(pull) :]:
        step = here.sigma - old.sigma
        change = old.gradient - multipliers @ old.slopes - pull
        change += (box.bend + (here.curvature - old.curvature) / 2) @ step
        curvature = secant_update(curvature, step, change)
    return box, curvature


def least_accepted(point: Evaluation) -> Array:
    """The log-likelihood that is no fall from this point's, allowing for rounding."""
    out: Array = point.loglik - 4 * point.structure.rows * point.rounding
    return out


def _search(
    point: Evaluation,
    box: Box,
    step: Array,
    space: Space,
    constraints: Constraints | None,
    metric: Array,
    rescale: bool,
) -> Evaluation | None:
    """The first of the step and its halves at which the likelihood does not fall."""
    for halvings in range(MOST_HALVINGS):
        sigma, met = box.move(step / 2**halvings), True
        if constraints is not None:
            sigma, met = onto_constraints(space, sigma, metric, constraints, RESTORING_STEPS)
        if met:
            trial = evaluate(point, sigma, space, rescale and not space.on_floor(sigma).any())
            if trial is not None and trial.loglik >= least_accepted(point):
                return trial
    return None
