"""The matrix M that mixes the terms' cumulants: M[t,u] = Σ_l Σ_l' (Z_l'PZ_l')⊗4, or with cubes."""

import itertools
from functools import cache, partial

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import symmetric
from poquim._covariance.kurtosis.pair_sum import PairSum
from poquim._covariance.kurtosis.touching import touching
from poquim._solver import Solution

# The bound on what is left out, as a share of M.
TOLERANCE = 3e-3
# Terms that are hard to tell apart magnify any error, so the tolerance shrinks, but only this far.
LEAST_MARGIN = 0.05


def mixing_matrix(solution: Solution, terms: list[int], order: int) -> Array:
    """M between these terms, side by side, on the symmetric tensors of `order` 3 or 4.

    See "The kurtosis estimator".
    """
    places, touches = range(len(terms)), cache(partial(touching, solution.structure))
    sums = {}
    for pair in itertools.combinations_with_replacement(places, 2):
        i, j = sorted(pair, key=lambda i: -solution.units[terms[i]])
        sums[i, j] = PairSum(solution, terms[i], terms[j], order, touches)
    if not all(each.exact for each in sums.values()):
        allowances = _allowances(solution, terms, sums, order)
        for pair, each in sums.items():
            each.refine(allowances[pair])
    submatrices = {pair: each.submatrix() for pair, each in sums.items()}
    rows = [
        [submatrices[i, j] if (i, j) in submatrices else submatrices[j, i].T for j in places]
        for i in places
    ]
    return symmetric(np.block(rows)) if terms else np.zeros((0, 0))


def _allowances(
    solution: Solution, terms: list[int], sums: dict[tuple[int, int], PairSum], order: int
) -> Array:
    """How much each pair of terms' part of M may leave out, (terms, terms)."""
    sizes = np.empty((len(terms),) * 2)
    for (i, j), each in sums.items():
        # Cubes can cancel, and it is what they leave that counts.
        sizes[i, j] = sizes[j, i] = each.size if order == 4 else np.linalg.norm(each.submatrix())
    own = sizes.diagonal() + 1e-100
    scale: Array = np.sqrt(np.outer(own, own))
    margin = max(float(np.linalg.eigvalsh(sizes / scale)[0]), LEAST_MARGIN)
    if order == 4:
        # An error in M[t,u] moves t's kurtosis by its share of this.
        squares = np.array([(solution.precision_slopes[t][0] ** 2).sum() for t in terms])
        scale = np.outer(squares, own / squares)
        scale = np.minimum(scale, scale.T)
    return TOLERANCE * margin * scale
