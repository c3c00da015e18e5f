"""When a second peak is likely, and where to start looking for it. See "Further starts"."""

from collections.abc import Iterator

import numpy as np

from poquim._common.arrays import Array
from poquim._common.batches import some
from poquim._common.linear import diagonal, pseudo_inverse
from poquim._common.symmetric import pack
from poquim._estimation.estimate import Estimate
from poquim._likelihood import Space
from poquim._solver import Structure

# Other starts are tried only where they are cheap. A second peak is a small-sample matter.
MOST_LEVELS, MOST_DENSE = 1000, 500
# It takes a design with few rows, or with levels whose sizes differ by this factor.
FEW_ROWS = 80
UNEQUAL = 4
# And it takes a term within this many standard errors of being singular.
DOUBTFUL = 2.5
# A large variance is at least this many times the residual's. Beside one, a residual variance near
# zero would be lost in rounding, so it is raised to the second figure's share of it.
LARGE, LEAST_RESIDUAL = 4, 1e-3
# When all the terms are made large together, each has this many times the residual's variance.
ALL_LARGE = 5.0


def is_small(structure: Structure) -> bool:
    """Whether the design has so few levels that further climbs are cheap."""
    levels = sum(term.levels for term in structure.terms.values())
    return levels <= MOST_LEVELS and structure.block_size <= MOST_DENSE


def doubtful_terms(estimate: Estimate) -> dict[int, Array]:
    """For each term whose design leaves room for a second peak: whether (...) its estimate does.

    Empty for a large design, where further starts cost too much.
    """
    structure = estimate.point.structure
    if not is_small(structure):
        return {}
    uneven = {
        t: (squares.max(axis=-1) > UNEQUAL * squares.min(axis=-1)).any(axis=-1)
        for t, squares in estimate.point.working.column_squares.items()
    }
    is_short = structure.rows < FEW_ROWS
    doubtful = nearly_singular(estimate, [t for t in uneven if is_short or some(uneven[t])])
    return {t: each & (uneven[t] | is_short) for t, each in doubtful.items()}


def nearly_singular(estimate: Estimate, terms: list[int]) -> dict[int, Array]:
    """For each of these terms: whether (...) the data barely tell its covariance from singular."""
    if not terms:
        return {}
    layout, out = estimate.space.layout, {}
    errors = np.sqrt(np.abs(diagonal(pseudo_inverse(estimate.record.curvature))))
    for t in terms:
        least = np.linalg.eigvalsh(layout.matrix(estimate.sigma, t))[..., 0]
        out[t] = least < DOUBTFUL * errors[..., layout.slices[t]].max(axis=-1)
    return out


def other_starts(space: Space, best: Array, terms: list[int]) -> Iterator[Array]:
    """Values of σ (J,) that lie far from the `best` so far, in the given terms.

    Each term in turn is set to zero, and to large covariances of several shapes. With several
    terms, all are then made large together, and each is left alone with the residual.
    """
    layout, residual = space.layout, space.layout.is_row_variance
    large = max(LARGE * float(space.row_variance(best)), best[layout.is_variance].sum())
    raised = np.where(residual & ~space.held, np.maximum(best, LEAST_RESIDUAL * large), best)
    for t in terms:
        for shape in _shapes(layout.matrix(best, t)):
            sigma = raised.copy()
            sigma[layout.slices[t]] = pack(shape) * large
            if not np.array_equal(sigma, best):
                yield sigma
    if len(terms) > 1:
        # Every variance is equal here, but that a held one keeps its value.
        kept = space.is_frozen | layout.is_correlation
        equal = np.where(kept, best, layout.is_variance * (1.0 if layout.has_scale else best[0]))
        yield equal * np.where(layout.is_residual, 1.0, ALL_LARGE)
        for t in terms:
            yield equal * (layout.is_residual | (layout.term_of == t))


def _shapes(matrix: Array) -> list[Array]:
    """Covariances (k, k) of unit size to start from: none, a sphere, and lines.

    The lines are placed by the axes of the estimate `matrix`.
    """
    k = len(matrix)
    shapes = [0 * np.eye(k), np.eye(k)]
    if k > 1:
        axes = np.linalg.eigh(matrix)[1].T[::-1]
        shapes += [np.outer(v, v) for v in (*axes[:3], axes[0] + axes[1], axes[0] - axes[1])]
    if k > 2:
        # Wider terms have more room for peaks than axes can cover.
        roots = np.random.default_rng(k).standard_normal((4, k, 2))
        shapes += [root @ root.T / k for root in roots]
    return shapes
