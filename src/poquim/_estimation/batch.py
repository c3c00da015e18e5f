"""Climb for a batch of responses together, so that Python's overhead is paid once.

The steps are those of `ascend`, but for correlated terms, which must stay clear of the boundary.
A response that needs anything more is reported as unsettled, and is then fitted on its own.
"""

from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import apply, diagonal, outer
from poquim._estimation.box import Box
from poquim._estimation.climb import NEAR, VERY_NEAR, Estimate, least_accepted, negligible_gain
from poquim._estimation.conditioning import is_slanted
from poquim._estimation.curvature import secant_update, sound_curvature
from poquim._estimation.maximise import FAR_BELOW, ROUGH, same_peak
from poquim._estimation.quadratic import solve_in_box
from poquim._estimation.starts import (
    is_small,
    nearly_singular,
    other_starts,
    uneven_terms,
)
from poquim._likelihood import LARGE_RATIO, Likelihood, Space

# Nearly all responses need fewer rounds than this, and the few others are cheaper alone.
MOST_ROUNDS = 25
# A correlated term is clear of the boundary if its eigenvalues differ by less than this ratio.
CLEAR = 1e-4


def maximise_batch(problem: Likelihood) -> tuple[Estimate, Array]:
    """The estimates for the responses (B, N) that are settled, and which those are."""
    structure, space = problem.structure, problem.space
    climbs = _Climbs(problem, space, problem.start(), 0.0)
    point, settled = problem.at(climbs.sigma), climbs.converged
    settled &= (point.working.ratios.max(axis=-1) < LARGE_RATIO) & ~space.on_floor(point.sigma).any(
        axis=-1
    )
    for t in (t for t, term in structure.terms.items() if term.width > 1):
        settled &= ~is_slanted(point, t)
    if is_small(structure) and (terms := uneven_terms(structure)):
        near = nearly_singular(point, climbs.curvature, terms) & settled[:, None]
        settled[_with_other_peaks(climbs, terms, near)] = False
    chosen = np.flatnonzero(settled)
    if 0 < len(chosen) < len(settled):
        point = problem.take(chosen).at(climbs.sigma[chosen])
    return Estimate(point, space, True, climbs.curvature[chosen], np.zeros(0), 0.0), chosen


def _with_other_peaks(best: "_Climbs", terms: list[int], doubtful: Array) -> Array:
    """The responses for which a further start, in its `doubtful` terms (B, n), leads elsewhere."""
    found = [
        (i, sigma)
        for i in np.flatnonzero(doubtful.any(axis=1))
        for sigma in other_starts(best.space, best.sigma[i], np.array(terms)[doubtful[i]].tolist())
    ]
    if not found:
        return np.zeros(0, dtype=np.intp)
    owners, starts = map(np.array, zip(*found, strict=True))
    rough = _Climbs(best.problem.take(owners), best.space, starts, ROUGH)
    same = same_peak(rough.sigma - best.sigma[owners], best.curvature[owners])
    lower = rough.loglik < best.loglik[owners] - FAR_BELOW
    out: Array = owners[~(same | (lower & rough.converged))]
    return out


@dataclass(frozen=True, slots=True)
class _Round:
    """Each response's point in one round, and whether it is `near` enough to guide a secant."""

    sigma: Array
    gradient: Array
    curvature: Array
    near: Array


class _Climbs:
    """Each response's `sigma` (B, J), `loglik` and `curvature`, and whether it `converged`."""

    def __init__(self, problem: Likelihood, space: Space, start: Array, tolerance: float) -> None:
        self.problem, self.space, self.tolerance = problem, space, tolerance
        count, size = start.shape
        self.sigma, self.gradient, self.step = start.copy(), 0 * start, 0 * start
        self.curvature = np.tile(np.eye(size), (count, 1, 1))
        self.loglik, self.least = np.full((2, count), -np.inf)
        self.gain = np.zeros(count)
        self.converged, self.last = np.zeros((2, count), dtype=bool)
        self.history: list[_Round] = []
        active = np.flatnonzero(self._is_clear(start))
        for _ in range(MOST_ROUNDS):
            if not len(active):
                break
            self._try_steps(active)
            active = active[~self.converged[active]]

    def _is_clear(self, sigma: Array) -> Array:
        layout, out = self.space.layout, np.ones(len(sigma), dtype=bool)
        for t in (t for t, k in enumerate(layout.widths) if k > 1):
            roots = np.linalg.eigvalsh(layout.matrix(sigma, t))
            out &= roots[:, 0] > CLEAR * np.abs(roots[:, -1])
        return out

    def _try_steps(self, active: Array) -> None:
        """Take each step that does not lower the likelihood, and halve the others."""
        trial = self.sigma[active] + self.step[active]
        clear = self._is_clear(trial)
        self.step[active] /= 2
        if not len(active := active[clear]):
            return
        point = self.problem.take(active).at(trial[clear], True)
        rose = point.loglik >= self.least[active]
        moved = active[rose]
        self.sigma[moved], self.loglik[moved] = point.sigma[rose], point.loglik[rose]
        self.least[moved] = least_accepted(point)[rose]
        self.converged[moved] = self.last[moved]
        rose &= ~self.last[active]
        if len(moved := active[rose]):
            self.gradient[moved] = point.gradient[rose] * ~self.space.held
            self.curvature[moved] = sound_curvature(point, self.space)[rose]
            self._propose(moved, np.maximum(self.tolerance, negligible_gain(point)[rose]))

    def _propose(self, moved: Array, enough: Array) -> None:
        """Find the next step of the responses that have moved."""
        layout, sigma = self.space.layout, self.sigma[moved]
        gradient, curvature = self.gradient[moved], self._corrected_curvature(moved)
        lone = np.array(layout.widths)[layout.term_of] == 1
        lower = np.where(lone, Box(self.space, sigma, gradient).lower, -np.inf)
        unit = diagonal(curvature) ** -0.5
        step, at_bound = solve_in_box(curvature * outer(unit, unit), gradient * unit, lower / unit)
        step = self.step[moved] = np.where(at_bound, lower, step * unit)
        # A loss is no sign of a peak, but of a curvature that rounding has spoiled.
        gain = np.abs(np.vecdot(step, gradient - apply(curvature, step) / 2))
        self.converged[moved] = gain <= enough
        self.last[moved] = (gain < VERY_NEAR) & (gain**2 < enough * self.gain[moved])
        self.gain[moved], near = gain, np.zeros(len(self.gain), dtype=bool)
        near[moved] = gain < NEAR
        if near.any():
            state = self.sigma.copy(), self.gradient.copy(), self.curvature.copy()
            self.history.append(_Round(*state, near))

    def _corrected_curvature(self, moved: Array) -> Array:
        base = curvature = self.curvature[moved]
        for old in self.history[-2 * self.space.layout.size :]:
            step = (self.sigma - old.sigma)[moved] * old.near[moved, None]
            change = (old.gradient - self.gradient)[moved]
            change += apply(base - old.curvature[moved], step) / 2
            curvature = secant_update(curvature, step, change)
        return curvature
