"""What adaptive Gauss-Hermite quadrature adds to Laplace's approximation. See "Quadrature".

Arrays of a group's k effects have the group first here, (L, k, k), as NumPy's linear algebra wants.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg, special

from poquim._common.arrays import Array, runs
from poquim._common.linear import outer, symmetric
from poquim._common.threads import in_threads
from poquim._likelihood.generalised.rows import Density, Rows
from poquim._solver import (
    NotPositiveDefinite,
    Structure,
)

MOST_NODES = 200
# The numbers of nodes that are tried in turn, along each of one effect or of two.
LADDERS = {1: (7, 11, 17, 25, 41, 65, 101, 161), 2: (5, 7, 11, 17, 25, 41)}
# This is added to a group's covariance, so that it has a root with a finite slope at zero.
RIDGE = 1e-10
# Only rounding, at a point far from any fit, moves a group's log-likelihood as much as this.
MOST_CORRECTION = 10.0
# Values of the density that are taken at once, which is enough to hide Python and fits the cache.
AT_ONCE = 1 << 17


def effect_count(structure: Structure) -> int | None:
    """The number of effects in a group, if quadrature applies: one factor, and one or two.

    It is 0 for a model with no random term.
    """
    if not structure.terms:
        return 0
    first, *others = terms = list(structure.terms.values())
    if not all(term.is_factor and term.complete for term in terms):
        return None
    count = sum(term.width for term in terms)
    is_one_factor = all(np.array_equal(term.codes, first.codes) for term in others)
    return count if count in LADDERS and is_one_factor else None


@dataclass(frozen=True, eq=False)
class Correction:
    """The correction to the `loglik`, and its derivatives while the modes stand still.

    For each row (N,), `in_eta` is that in η, apart from what goes through w. `in_curvature` is that
    in w, and `in_slope` in s. `value_in_dispersion` is the posterior mean of the kernel's slope in
    φ. `in_covariance` (k, k, L) is each group's derivative in the covariance of its effects.
    """

    loglik: float
    in_eta: Array
    in_curvature: Array
    in_slope: Array
    value_in_dispersion: Array
    in_covariance: Array


class Groups:
    """The `rows` in the order of their groups, with their columns `z` (k, N) of all the terms.

    `places` has each term's effects among the k.
    """

    def __init__(self, rows: Rows, structure: Structure) -> None:
        terms = list(structure.terms.values())
        self.layout, self.sizes = structure.layout, terms[0].sizes
        self.order = np.argsort(terms[0].codes, kind="stable")
        self.back = np.argsort(self.order)
        self.rows = rows.take(self.order)
        self.z = np.vstack([term.values for term in terms])[:, self.order]
        self.starts = np.append(0, np.cumsum(self.sizes))
        ends = np.cumsum([term.width for term in terms]).tolist()
        self.places = dict(zip(structure.terms, map(slice, [0, *ends], ends), strict=True))

    def correction(self, sigma: Array, modes: Density, nodes: int) -> Correction:
        """The correction with this many `nodes` along each effect, about the rows' `modes`."""
        try:
            return _Integrals(self, sigma, modes, nodes).correction()
        except np.linalg.LinAlgError:
            raise NotPositiveDefinite from None

    def sums(self, values: Array) -> Array:
        """Each group's sum (L, ...) of the `values` (..., N) of its rows."""
        return np.moveaxis(np.add.reduceat(values, self.starts[:-1], axis=-1), -1, 0)

    def spread(self, values: Array) -> Array:
        """Each row's copy (..., N) of its group's `values` (L, ...)."""
        return np.repeat(np.moveaxis(values, 0, -1), self.sizes, axis=-1)


class _Integrals:
    """Each group's integral, with its effects at their mode plus `root` times the nodes u.

    `gram` is A = Z'WZ, `scores` is r = Z's, `shrink` is F = (I + ΣA)⁻¹, and `covariance` is C = FΣ.
    A row's η moves by its `loadings` (k, N) times u.
    """

    def __init__(self, groups: Groups, sigma: Array, modes: Density, nodes: int) -> None:
        self.groups, self.dispersion, z = groups, float(sigma[0]), groups.z
        self.eta, self.slope, self.curvature, value = (
            each.take(groups.order)
            for each in (modes.eta, modes.slope, modes.curvature, modes.value)
        )
        self.u, self.log_weights = _rule(nodes, len(z))
        self.at_mode, self.scores = groups.sums(value), groups.sums(z * self.slope)
        self.gram = groups.sums(z[:, None] * z * self.curvature)
        prior = linalg.block_diag(*(groups.layout.matrix(sigma, t) for t in groups.places))
        self.shrink = np.linalg.inv(np.eye(len(z)) + prior @ self.gram)
        self.covariance = symmetric(self.shrink @ prior)
        self.root = np.linalg.cholesky(self.covariance + RIDGE * np.eye(len(z)))
        self.loadings = (groups.spread(self.root) * z[:, None]).sum(axis=0)

    def correction(self) -> Correction:
        """The correction, from the posterior means of all the groups."""
        groups, z = self.groups, self.groups.z
        parts = in_threads(self._posterior, runs(groups.sizes * len(self.log_weights), AT_ONCE))
        logs, mean, square, slope, with_slope, in_dispersion = (
            np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)
        )
        if not np.abs(logs).max() < MOST_CORRECTION:
            raise NotPositiveDefinite
        mean, square = mean.T, np.moveaxis(square, -1, 0)
        in_root = groups.sums(z[:, None] * with_slope) - outer(self.scores, mean)
        in_posterior = _through_cholesky(self.root, in_root + self.gram @ self.root @ square)
        # The nodes follow C, and dC = F dΣ F' − C dA C.
        in_gram = -self.covariance @ in_posterior @ self.covariance
        in_curvature = _forms(groups.spread(in_gram + self.root @ square @ self.root.mT / 2), z)
        move = (groups.spread(mean) * self.loadings).sum(axis=0)
        in_eta = slope - self.slope + self.curvature * move
        return Correction(
            float(logs.sum()),
            in_eta.take(groups.back),
            in_curvature.take(groups.back),
            -move.take(groups.back),
            in_dispersion.take(groups.back),
            np.moveaxis(self.shrink.mT @ in_posterior @ self.shrink, 0, -1),
        )

    def _posterior(self, levels: slice) -> tuple[Array, ...]:
        """For these groups, the log of each integral over Laplace's, and five posterior means.

        They are those of u (k, L) and of uu' (k, k, L), and for the groups' rows those of s (n,),
        of su (k, n) and of the kernel's slope in φ (n,).
        """
        groups, u, root = self.groups, self.u, self.root[levels]
        starts, pairs = groups.starts[levels.start : levels.stop + 1], u[:, None] * u
        own = slice(starts[0], starts[-1])
        rows = groups.rows.take(own)
        density = rows.at(self.eta[own] + u.T @ self.loadings[:, own], self.dispersion)
        # What is left of the log density after its quadratic at the mode, (nodes, L).
        logs = (
            np.add.reduceat(density.value, starts[:-1] - starts[0], axis=1) - self.at_mode[levels]
        )
        logs -= ((self.scores[levels, None] @ root)[:, 0] @ u).T
        logs += np.tensordot(pairs, root.mT @ self.gram[levels] @ root, ((0, 1), (1, 2))) / 2
        logs += self.log_weights[:, None]
        highest = logs.max(axis=0)
        chances = np.exp(logs - highest)
        chances /= (totals := chances.sum(axis=0))
        of_rows = np.repeat(chances, groups.sizes[levels], axis=1)
        slopes, in_dispersion = of_rows * density.slope, np.zeros(of_rows.shape[1])
        if rows.family.has_shape:
            each = of_rows * density.kernel.value_in_dispersion()
            in_dispersion = density.weighted(each.sum(axis=0))
        means = u @ chances, pairs @ chances, slopes.sum(axis=0), u @ slopes, in_dispersion
        return highest + np.log(totals), *means


@cache
def _rule(nodes: int, count: int) -> tuple[Array, Array]:
    """The product rule for `count` standard normals: its points (k, n), and their log weights."""
    points, weights = special.roots_hermitenorm(nodes)
    places = np.indices([nodes] * count).reshape(count, -1)
    return points[places], np.log(weights / weights.sum())[places].sum(axis=0)


def _through_cholesky(root: Array, in_root: Array) -> Array:
    """A function's derivative (L, k, k) in a matrix, from that in its lower triangular `root`."""
    lower, inverse = np.tril(root.mT @ np.tril(in_root)), np.linalg.inv(root)
    return np.asarray(inverse.mT @ (lower + np.tril(lower, -1).mT) @ inverse / 2)


def _forms(matrices: Array, z: Array) -> Array:
    """z'Mz (N,) for each row's matrix M (k, k, N) and its columns z (k, N)."""
    return np.asarray(((matrices * z).sum(axis=1) * z).sum(axis=0))
