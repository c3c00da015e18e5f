"""Conjugate gradients for the last block, with each level's own inverse W as the preconditioner.

The unknown is u, the sides less what the other levels' effects take from them. The effects are Wu,
so the equations are (I + OW)u = b. No variance is inverted, and so any may be zero.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from poquim._common.arrays import Array, Matrix, slices
from poquim._common.errors import PoquimError
from poquim._common.threads import in_threads
from poquim._solver.elimination.inversion import NotPositiveDefinite
from poquim._solver.iterative.couplings import Couplings

MOST_STEPS = 2000
# Vectors that step together. A level's entries in them fill one line of the cache.
TOGETHER = 8
# With fewer multiplications than this in a product, threads cost more than they save.
THREAD_WORK = 100_000


class Stalled(PoquimError):
    """Conjugate gradients did not converge."""

    def __init__(self) -> None:
        super().__init__(
            f"The iterative solver stalled: conjugate gradients had not converged after "
            f"{MOST_STEPS:,} steps. That happens where levels are weakly linked and their variance "
            'is far above the residual\'s. solver="exact" does not stall, but needs more memory.'
        )

    def __reduce__(self) -> tuple[type["Stalled"], tuple[()]]:
        return Stalled, ()


class Run(NamedTuple):
    """The `solutions` u (d, c), with the `lengths` (steps, c) of the steps that led to them.

    `squares` (steps + 1, c) has the residual's r'Wr at the start, and after each step.
    """

    solutions: Array
    lengths: Array
    squares: Array


def conjugate_gradients(couplings: Couplings, own: Matrix, sides: Array, tolerance: float) -> Run:
    """The run from zero until each residual is this share of its side (d, c). `own` is W."""
    residuals, solutions = sides.copy(), np.zeros(sides.shape)
    directions, effects = residuals.copy(), own @ residuals
    lengths, squares = list[Array](), [_dots(residuals, effects)]
    while (is_open := squares[-1] > tolerance**2 * squares[0]).any():
        if len(lengths) == MOST_STEPS:
            raise Stalled
        images = couplings.times(effects)
        images += directions
        curvatures = _dots(effects, images)
        if not (curvatures[is_open] > 0).all():
            raise NotPositiveDefinite
        lengths.append(_ratios(squares[-1], curvatures, is_open))
        solutions += lengths[-1] * directions
        images *= lengths[-1]
        residuals -= images
        squares.append(_dots(residuals, own @ residuals))
        directions *= _ratios(squares[-1], squares[-2], is_open)
        directions += residuals
        effects = own @ directions
    # The residual's norm does not see a level whose variance is zero, and this makes its u exact.
    solutions += residuals
    return Run(solutions, np.reshape(lengths, (-1, sides.shape[1])), np.array(squares))


def in_groups(function: Callable[[slice], None], count: int, work: int) -> None:
    """Call a function on runs of `count` vectors, whose products take this much `work` each.

    The runs do not depend on the number of threads, so neither does any result.
    """
    if work < THREAD_WORK:
        for group in slices(count, TOGETHER * THREAD_WORK // work):
            function(group)
        return
    # An even number of equal groups, of up to TOGETHER vectors each, keeps two threads busy.
    groups = 2 * max(math.ceil(count / (2 * TOGETHER)), 1)
    in_threads(function, slices(count, math.ceil(count / groups)))


def _dots(a: Array, b: Array) -> Array:
    """The inner product (c,) of each column of two arrays (d, c)."""
    out: Array = np.einsum("dc,dc->c", a, b)
    return out


def _ratios(above: Array, below: Array, is_open: Array) -> Array:
    """The ratios (c,), with zeros for the vectors that have converged."""
    return np.asarray(np.divide(above, below, out=np.zeros_like(above), where=is_open))
