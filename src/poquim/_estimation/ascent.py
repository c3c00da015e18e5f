"""Climb from one start to a maximum: average-information steps in a box, with step halving."""

from dataclasses import dataclass

import numpy as np

from poquim._arrays import Array
from poquim._estimation.cone import Chart, Constraints, Space, restore
from poquim._solver.algebra import NotPositiveDefinite
from poquim._solver.point import Point

MOST_ITERATIONS = 200
MOST_HALVINGS = 25


@dataclass(frozen=True, slots=True)
class Estimate:
    """Where a climb ended. `multipliers` is the slope of the maximum in each constraint's value.

    `left` is the gain that the quadratic model expects of the step not taken.
    """

    point: Point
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


def visit(like: Point, sigma: Array, space: Space, rescale: bool) -> Point | None:
    """The same problem at another σ, or None where V is not positive definite."""
    try:
        point = Point(like.problem, sigma, rescale)
        if point.scale < space.floor:
            point = Point(like.problem, sigma * max(1.0, space.floor / sigma[0]))
    except NotPositiveDefinite:
        return None
    return point


def ascend(
    point: Point,
    space: Space,
    constraints: Constraints | None = None,
    tolerance: float = 0.0,
    rescale: bool = True,
) -> Estimate:
    """Climb from a point that meets the constraints, until only `tolerance` is left to gain."""
    size, rows = space.layout.size, point.structure.rows
    values, slopes, multipliers = np.zeros(0), np.zeros((0, size)), np.zeros(0)
    history: list[tuple[Array, Array, Array, Array]] = []
    converged, stalls, last_gain, left = False, 0, 0.0, 0.0
    for _ in range(MOST_ITERATIONS):
        gradient, base = point.slope.gradient, _scoring_curvature(point)
        pull = gradient
        if constraints is not None:
            values, slopes = constraints(point.sigma)
            if not np.isfinite(slopes).all():
                break
            if not len(multipliers):
                chart = Chart(space, point.sigma, gradient)
                multipliers = chart.propose(gradient, base + chart.bend, values, slopes).multipliers
            pull = gradient - multipliers @ slopes
        chart = Chart(space, point.sigma, pull)
        curvature = base + chart.bend
        for sigma, old_gradient, old_slopes, old_base in history[-2 * size :]:
            step = point.sigma - sigma
            change = old_gradient - multipliers @ old_slopes - pull
            change += (chart.bend + (base - old_base) / 2) @ step
            curvature = _secant_update(curvature, step, change)
        proposal = chart.propose(gradient, curvature, 0 * values, slopes)
        multipliers = proposal.multipliers
        noise = rows * point.rounding
        enough = max(tolerance, min(2e-13 * rows, 5e-8), 100 * noise * point.rounding)
        if proposal.gain <= enough:
            converged, left = True, proposal.gain
            break
        if proposal.gain < 0.25:
            history.append((point.sigma, gradient, slopes, base))
        trial = _search(point, chart, proposal.step, space, constraints, curvature, rescale)
        # Where rounding hides all progress, what is left to gain is no more than rounding.
        stalls = stalls + 1 if trial is None or trial.loglik <= point.loglik + noise else 0
        if stalls > 4 or (trial is None and not history):
            converged = proposal.gain <= max(1e-6, 100 * noise)
            break
        if trial is None:
            history.clear()
            continue
        point = trial
        # Gains that fall this fast show that the step just taken was the last one needed.
        if proposal.gain < 1e-6 and proposal.gain**2 < enough * last_gain:
            converged = True
            break
        last_gain = proposal.gain
    return Estimate(point, space, converged, base, multipliers, left)


def _scoring_curvature(point: Point) -> Array:
    """The average information, stretched towards the expected information.

    Unstretched, a variance far too small only doubles in a step, and one far too large overshoots.
    For a lone variance the stretch is exact, and at an interior maximum it is 1.
    """
    layout, slope = point.layout, point.slope
    observed = np.bincount(layout.term_of, slope.observed * layout.is_variance)[layout.term_of]
    expected = np.bincount(layout.term_of, slope.expected * layout.is_variance)[layout.term_of]
    expected = np.abs(expected) + 1e-100
    stretch = np.sqrt(expected / np.maximum(observed, 1e-12 * expected))
    out: Array = slope.information * stretch * stretch[:, None]
    # By Cauchy-Schwarz the expected information is at least about this large.
    least = np.abs(slope.expected[layout.variances_of].prod(axis=1)) + 1e-200
    least /= np.array(point.structure.levels)[layout.term_of]
    ridge = 1e-9 * least + 1e-11 * np.abs(out.diagonal())
    out.flat[:: len(out) + 1] = np.abs(out.diagonal()) + ridge
    if point.rounding > 1e-10:
        unit = np.sqrt(out.diagonal())
        roots, axes = np.linalg.eigh(out / unit / unit[:, None])
        out = (axes * np.maximum(np.abs(roots), 1e-11)) @ axes.T * unit * unit[:, None]
    return out


def _secant_update(curvature: Array, step: Array, change: Array) -> Array:
    """A BFGS update, with Powell's damping so that it stays positive definite."""
    expected = curvature @ step
    modelled, seen = float(step @ expected), float(step @ change)
    if not modelled > 0:
        return curvature
    if seen < 0.2 * modelled:
        weight = 0.8 * modelled / (modelled - seen)
        change, seen = weight * change + (1 - weight) * expected, 0.2 * modelled
    out: Array = curvature + change[:, None] * (change / seen)
    out -= expected[:, None] * (expected / modelled)
    # Rounding can undo that where the curvatures differ by many orders.
    return out if (out.diagonal() > 1e-10 * curvature.diagonal()).all() else curvature


def _search(
    point: Point,
    chart: Chart,
    step: Array,
    space: Space,
    constraints: Constraints | None,
    metric: Array,
    rescale: bool,
) -> Point | None:
    least = point.loglik - 4 * point.structure.rows * point.rounding
    for halvings in range(MOST_HALVINGS):
        sigma, met = chart.move(step / 2**halvings), True
        if constraints is not None:
            sigma, met = restore(space, sigma, metric, constraints)
        trial = visit(point, sigma, space, rescale and sigma[0] > 2 * space.floor) if met else None
        if trial is not None and trial.loglik >= least:
            return trial
    return None
