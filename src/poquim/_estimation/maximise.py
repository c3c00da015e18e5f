"""The estimates: the highest maximum, the maximum under constraints, and the unbounded root."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from poquim._arrays import Array, eigen, pack, unpack
from poquim._estimation.ascent import Estimate, ascend, visit
from poquim._estimation.cone import Constraints, Space, restore
from poquim._solver.point import Point
from poquim._solver.structure import Problem

# Other starts are tried only where they are cheap. A second peak is a small-sample matter.
MOST_LEVELS_TO_EXPLORE = 1000
FEW_ROWS = 80
ROUGH = 2e-3
# Past this ratio of two variances, rounding decides the smaller.
MOST_RATIO = 3e10


class Unreachable(Exception):
    """No variances meet the constraints."""


def maximise(problem: Problem) -> Estimate:
    structure, layout = problem.structure, problem.structure.layout
    effects = sum(term.width * term.levels for term in structure.terms.values())
    space = Space(layout, saturated=effects + structure.rank >= structure.rows)
    lone, start = np.clip(problem.lone_variances(), 0.002, 0.98), np.zeros(layout.size)
    start[layout.is_variance] = [max(1 - lone.sum(), (1 - lone.max()) / 2), *lone]
    best = ascend(Point(problem, start, rescale=True), space)
    for sigma in _other_starts(best):
        point = visit(best.point, sigma, space, rescale=True)
        if point is not None:
            # Most climbs lead back to the same peak, which a rough one shows at half the cost.
            rough = ascend(point, space, tolerance=ROUGH)
            gap = rough.sigma - best.sigma
            same = best.converged and gap @ best.curvature @ gap < 0.1
            if not same and rough.loglik > best.loglik - 1:
                best = _better(best, ascend(rough.point, space))
    return best


def better_axes(point: Point) -> dict[int, Array]:
    """The eigenvectors of each term whose effects lie close to a slanted line or plane.

    The information across it then dwarfs that along it, and rounding loses the smaller unless the
    term's columns are turned to these axes.
    """
    structure, out = point.structure, {}
    for t, term in structure.terms.items():
        if term.width > 1:
            spread = point.factor.gammas[t] + np.eye(term.width) * term.levels / structure.rows
            unit = np.sqrt(spread.diagonal())
            if eigen(spread / unit / unit[:, None])[0][0] < 1e-3:
                out[t] = eigen(spread)[1]
    return out


def fits_perfectly(estimate: Estimate) -> bool:
    """Whether the effects leave no residual, though the rows outnumber them."""
    point, space = estimate.point, estimate.space
    if space.saturated or point.ratios.max() < 1e5:
        return False
    if point.ratios.max() > MOST_RATIO:
        return True
    # Rounding may stall the climb sooner, so see what effects that are all but fixed leave.
    sigma = np.where(space.layout.term_of, 1e7 * space.layout.is_variance, 1.0)
    fixed = visit(point, sigma, space, rescale=False)
    return fixed is not None and bool(np.mean(fixed.scores(0) ** 2) < 0.1 / MOST_RATIO)


def _other_starts(best: Estimate) -> Iterator[Array]:
    """Starts far from `best`, in the terms whose likelihood may have a second peak.

    That takes a term that the data barely determine, with few rows or with unequal levels.
    """
    structure, layout = best.point.structure, best.space.layout
    if sum(structure.levels[1:]) > MOST_LEVELS_TO_EXPLORE and best.converged:
        return
    errors = np.sqrt(np.abs(np.linalg.inv(best.curvature).diagonal()))
    doubtful = []
    for t, matrix in enumerate(layout.matrices(best.sigma)[1:], 1):
        part, squares = layout.slices[t], structure.column_squares[t]
        least = np.linalg.eigvalsh(matrix)[0] if len(matrix) > 1 else matrix[0, 0]
        uneven = structure.rows < FEW_ROWS or (squares.max(axis=1) > 4 * squares.min(axis=1)).any()
        if (uneven and least < 2.5 * errors[part].max()) or not best.converged:
            doubtful.append(t)
    large = max(4 * best.sigma[0], best.sigma[layout.is_variance].sum())
    for t in doubtful:
        part, k = layout.slices[t], layout.widths[t]
        shapes = [0 * np.eye(k), np.eye(k)]
        if k > 1:
            # One start along each axis of the estimate, and along the diagonals of the first two.
            axes = np.linalg.eigh(unpack(best.sigma[part], k))[1].T[::-1]
            shapes += [np.outer(v, v) for v in (*axes[:3], axes[0] + axes[1], axes[0] - axes[1])]
        if k > 2:
            # Wider terms have more room for peaks than axes can cover.
            roots = np.random.default_rng(k).standard_normal((4, k, 2))
            shapes += [root @ root.T / k for root in roots]
        for shape in shapes:
            sigma = best.sigma.copy()
            sigma[0] = max(sigma[0], large / 1000)
            sigma[part] = pack(shape) * large
            if not np.array_equal(sigma, best.sigma):
                yield sigma
    if len(doubtful) > 1:
        yield np.where(layout.is_variance, 1.0, 0.0) * np.where(layout.term_of, 5.0, 1.0)
        for t in doubtful:
            yield np.where(layout.is_variance & np.isin(layout.term_of, (0, t)), 1.0, 0.0)


def _better(first: Estimate, second: Estimate) -> Estimate:
    margin = -1e-7 if second.converged and not first.converged else 1e-7
    return second if second.loglik > first.loglik + margin else first


def maximise_subject_to(
    constraints: Constraints, confined: Mapping[int, Array], near: Estimate, tolerance: float
) -> Estimate:
    """The maximum under the constraints, in a confined space, starting from another estimate."""
    space, best = replace(near.space, confined=confined), None
    unit = near.curvature.diagonal() ** -0.5
    for inflation, metric in ((0.0, near.curvature), (1.0, np.diag(unit**-2.0))):
        sigma = space.project(near.sigma + inflation * unit * space.layout.is_variance)
        sigma, met = restore(space, sigma, metric, constraints)
        # Shrinking every variance to nothing meets any ratio, but is no answer.
        met = met and (space.saturated or sigma[0] > 1e-9 * near.sigma[0])
        rescale = met and _scale_free(constraints, sigma)
        point = visit(near.point, sigma, space, rescale) if met else None
        if point is not None:
            found = ascend(point, space, constraints, tolerance, rescale)
            best = found if best is None else _better(best, found)
            if best.converged:
                break
    if best is None:
        raise Unreachable
    return replace(best, space=near.space)


def _scale_free(constraints: Constraints, sigma: Array) -> bool:
    """Whether every multiple of σ meets the constraints as σ does, as with a ratio."""
    values, slopes = constraints(3 * sigma)
    return bool((np.abs(values) <= 1e-9 * (np.abs(slopes) @ np.abs(sigma))).all())


def signed_root(estimate: Estimate, parameters: Sequence[int]) -> Estimate:
    """The root of the likelihood equations when these variances may be negative."""
    return ascend(estimate.point, replace(estimate.space, signed=tuple(parameters)))
