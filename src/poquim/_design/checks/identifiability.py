"""The matrices V_j as they act on a few random vectors, which is enough to tell them apart.

A combination of the V_j that is not zero is not zero on random vectors either.
"""

from collections.abc import Sequence

import numpy as np

from poquim._common.arrays import Array, Index
from poquim._common.stacks import scaled, sum_by
from poquim._common.symmetric import basis
from poquim._design.relatives.pedigree import relationship_times
from poquim._design.residuals.protocol import Residual
from poquim._design.term import Term

# The vectors must be unrelated to the data, which a user may well have drawn with a seed such as 0.
SEED = 0x9F2C51D7A34E8B06C1F5


def random_vectors(count: int, rows: int) -> Array:
    return np.random.default_rng(SEED).uniform(-1, 1, (count, rows))


def covariance_parts_times(
    terms: Sequence[Term], residual: Residual, rows: Index, vectors: Array
) -> Array:
    """Each V_j, on the chosen rows, times each of the vectors (c, n): (J, c, n)."""
    own = vectors[None]
    if residual.codes is not None:
        own = own * (residual.codes[rows] == np.arange(residual.count)[:, None, None])
    return np.concatenate([own, *(_term_parts_times(term, rows, vectors) for term in terms)])


def _term_parts_times(term: Term, rows: Index, vectors: Array) -> Array:
    if term.general is not None:
        z = term.general[rows]
        return np.asarray(z @ (vectors @ z).T).T[None]
    codes, values, levels = term.codes[rows], term.values[:, None, rows], term.levels
    if term.mendelian is None and levels > len(codes):
        used, codes = np.unique(codes, return_inverse=True)
        levels = len(used)
    sums = sum_by(codes, levels, scaled(vectors[None], values))
    if term.mendelian is not None:
        sums = relationship_times(term.mendelian, sums[0].T).T[None]
    if term.width == 1:
        return scaled(sums.take(codes, axis=-1), values)
    moved = (basis(term.width) @ sums.reshape(term.width, -1)).reshape(-1, *sums.shape)
    out: Array = (moved.take(codes, axis=-1) * values).sum(axis=1)
    return out
