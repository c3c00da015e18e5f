"""Whether the data can tell the V_j apart, judged by how they act on a few random vectors.

A combination of the V_j that is not zero is not zero on random vectors either.
"""

from collections.abc import Sequence

import numpy as np

from poquim._common.arrays import Array, Index
from poquim._common.linear import eigen
from poquim._common.stacks import scaled, sum_by
from poquim._common.symmetric import basis
from poquim._design.layout import Layout
from poquim._design.relatives.pedigree import relationship_times
from poquim._design.residuals.protocol import Residual
from poquim._design.term import Term

# The vectors must be unrelated to the data, which a user may well have drawn with a seed such as 0.
SEED = 0x9F2C51D7A34E8B06C1F5
# With fewer rows than this, a few vectors could be alike by chance, so more are used.
FEW_ROWS = 500
MORE_VECTORS = 8
# A V_j is lost if projecting out X leaves less than this share of it. Several are tied if their
# correlation matrix has an eigenvalue below the second figure, and a part above the third in it.
LOST = 1e-9
TIED = 1e-12
INVOLVED = 1e-4


def confounded(x: Array, terms: Sequence[Term], residual: Residual, rows: Index) -> list[int]:
    """The components in a combination of the V_j that vanishes once X is projected out, if any.

    X's rows are orthogonal, with a mean square of 1.
    """
    layout, n = residual.layout(terms), x.shape[1]
    vectors = probing_vectors(layout, n)
    count = len(vectors)

    def projected(vectors: Array) -> Array:
        # A second pass removes what X's own rounding lets through.
        for _ in range(2):
            vectors = vectors - (vectors @ x.T / n) @ x
        return vectors

    both = covariance_parts_times(terms, residual, rows, np.vstack([vectors, projected(vectors)]))
    plain, found = both[:, :count].reshape(len(both), -1), projected(both[:, count:].reshape(-1, n))
    found, term_of = found.reshape(len(both), -1), layout.term_of[layout.estimated]
    gram = found @ found.T
    reach = np.bincount(term_of, np.vecdot(plain, plain))[term_of]
    if (lost := gram.diagonal() <= LOST**2 * reach).any():
        return np.flatnonzero(lost & (term_of == term_of[lost.argmax()])).tolist()
    sizes = np.sqrt(gram.diagonal())
    roots, axes = eigen(gram / sizes / sizes[:, None])
    return [] if roots[0] > TIED else np.flatnonzero(np.abs(axes[:, 0]) > INVOLVED).tolist()


def probing_vectors(layout: Layout, rows: int) -> Array:
    """Enough random vectors (c, rows) to tell this layout's V_j apart."""
    # A term of few levels needs a vector for each effect. Subjects are never so few.
    widest = max(layout.widths[layout.residuals :], default=1)
    return random_vectors(widest + MORE_VECTORS * (rows <= FEW_ROWS), rows)


def random_vectors(count: int, rows: int) -> Array:
    """The same `count` random vectors (count, rows) on every call."""
    return np.random.default_rng(SEED).uniform(-1, 1, (count, rows))


def covariance_parts_times(
    terms: Sequence[Term],
    residual: Residual,
    rows: Index,
    vectors: Array,
    sigma: Array | None = None,
) -> Array:
    """Each component's V_j, on the chosen rows, times the vectors (c, n): (components, c, n).

    Residuals that are correlated must have all their rows. Their V_j are taken at their own entries
    `sigma` (J_R,), or else at an ordinary value.
    """
    own = residual_parts_times(residual, rows, vectors, sigma)[residual.layout(()).estimated]
    return np.concatenate([own, *(_term_parts_times(term, rows, vectors) for term in terms)])


def residual_parts_times(
    residual: Residual, rows: Index, vectors: Array, sigma: Array | None = None
) -> Array:
    """Each R_j times the vectors, (J_R, c, n), held or not, as in `covariance_parts_times`."""
    if residual.dependence is None:
        return residual.parts_times(vectors, rows)
    sigma = ordinary_sigma(residual, vectors.shape[-1]) if sigma is None else sigma
    return residual.covariance(sigma).parts_times(vectors)


def ordinary_sigma(residual: Residual, rows: int) -> Array:
    """The residual's entries (J_R,) of a σ at which no two of them are alike by accident."""
    unequal = np.sqrt(np.arange(1.0, residual.count + 1))
    if residual.dependence is None:
        return np.asarray(unequal)
    return residual.dependence.starts(unequal, random_vectors(1, rows)[0])[0]


def _term_parts_times(term: Term, rows: Index, vectors: Array) -> Array:
    """Each of a term's V_j on the chosen rows, times each of the vectors (c, n): (m, c, n)."""
    if term.general is not None:
        z = term.general[rows]
        return np.asarray(z @ (vectors @ z).T).T[None]
    codes, values, levels = term.codes[rows], term.values[:, None, rows], term.members
    if not term.related and levels > len(codes):
        used, codes = np.unique(codes, return_inverse=True)
        levels = len(used)
    sums = sum_by(codes, levels, scaled(vectors[None], values))
    if term.mendelian is not None:
        sums = relationship_times(term.mendelian, sums.reshape(-1, levels).T).T.reshape(sums.shape)
    sums = term.to_members(term.from_members(sums))
    if term.width == 1:
        return scaled(sums.take(codes, axis=-1), values)
    moved = (basis(term.width) @ sums.reshape(term.width, -1)).reshape(-1, *sums.shape)
    out: Array = (moved.take(codes, axis=-1) * values).sum(axis=1)
    return out
