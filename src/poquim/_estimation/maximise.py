"""The estimates: the highest maximum, the maximum under constraints, and the unbounded root."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from poquim._arrays import Array, pack
from poquim._estimation.ascent import Estimate, ascend, visit
from poquim._estimation.cone import Constraints, Space, restore
from poquim._solver.point import Point
from poquim._solver.structure import Problem


class Unreachable(Exception):
    """No variances meet the constraints."""


def maximise(problem: Problem) -> Estimate:
    structure, layout = problem.structure, problem.structure.layout
    effects = sum(term.width * term.levels for term in structure.terms.values())
    space = Space(layout, saturated=effects + structure.rank >= structure.rows)
    start = np.where(layout.is_variance, 0.5, 0.0)
    start[0] = 1.0
    best = ascend(Point(problem, start, rescale=True), space)
    for sigma in _other_starts(best):
        point = visit(best.point, sigma, space, rescale=True)
        if point is not None:
            best = _better(best, ascend(point, space))
    return best


def _other_starts(best: Estimate) -> Iterator[Array]:
    return iter(())


def _better(first: Estimate, second: Estimate) -> Estimate:
    margin = -1e-7 if second.converged and not first.converged else 1e-7
    return second if second.loglik > first.loglik + margin else first


def maximise_subject_to(
    constraints: Constraints, near: Estimate, tolerance: float = 0.0
) -> Estimate:
    """The maximum under the constraints, starting from another estimate."""
    space, best = near.space, None
    unit = near.curvature.diagonal() ** -0.5
    for inflation, metric in ((0.0, near.curvature), (1.0, np.diag(unit**-2.0))):
        sigma = near.sigma + inflation * unit * space.layout.is_variance
        sigma, met = restore(space, sigma, metric, constraints)
        point = visit(near.point, sigma, space, rescale=False) if met else None
        if point is not None:
            found = ascend(point, space, constraints, tolerance)
            best = found if best is None else _better(best, found)
            if best.converged:
                break
    if best is None:
        raise Unreachable
    return best


def signed_root(estimate: Estimate, parameters: Sequence[int]) -> Estimate:
    """The root of the likelihood equations when these variances may be negative."""
    return ascend(estimate.point, replace(estimate.space, signed=tuple(parameters)))
