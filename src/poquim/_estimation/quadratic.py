"""Quadratic programmes with lower bounds, solved one bound at a time (Murty's rule)."""

import numpy as np
from scipy.linalg import lapack

from poquim._common.arrays import Array
from poquim._common.linear import apply


def solve_in_box(system: Array, target: Array, lower: Array) -> tuple[Array, Array]:
    """The solution x (..., m) of system x = target, with its first n entries at or above `lower`.

    An entry that rests on its bound drops its own equation, so x maximises the quadratic whose
    slope is target − system x. Also returns which bounds (..., n) are reached.
    """
    n, size = lower.shape[-1], target.shape[-1]
    at_bound, bound = np.zeros(target.shape, dtype=bool), target.copy()
    bound[..., :n] = lower
    solution = _solve(system, target)
    wrong = solution[..., :n] < lower
    for _ in range(10 * n + 20):
        if not np.count_nonzero(wrong):
            break
        at_bound[..., :n] ^= wrong & (wrong.cumsum(axis=-1) == 1)
        rows = np.where(at_bound[..., None], np.eye(size), system)
        solution = _solve(rows, np.where(at_bound, bound, target))
        wrong = np.where(at_bound, target > apply(system, solution), solution < bound)[..., :n]
    solution[..., :n] = np.maximum(solution[..., :n], lower)
    return solution, at_bound[..., :n]


def _solve(system: Array, target: Array) -> Array:
    """The solution (..., m) of the equations, by the quickest routine for one system or a batch."""
    if system.ndim > 2:
        return np.linalg.solve(system, target[..., None])[..., 0]
    out: Array = lapack.dgesv(system, target)[2]
    return out
