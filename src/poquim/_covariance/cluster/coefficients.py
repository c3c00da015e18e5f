"""Each cluster's score for β, corrected for its leverage as in CR2. See "Coefficients".

Everything is *whitened*: on axes where A = X'V⁻¹X is the identity. A unit then has columns F and
numbers z, with Fz its share w_l of the score and FF' its share a_l of A.
"""

import math
from collections.abc import Iterator

import numpy as np

from poquim._common.arrays import CHUNK, Array, Index, at, slices
from poquim._common.linear import apply, eigen, inverse_root
from poquim._common.memo import remembered
from poquim._common.stacks import on_columns
from poquim._covariance.cluster.clusterings import Clustering
from poquim._covariance.cluster.scores import WHOLE
from poquim._likelihood import Evaluation

# Up to this leverage a power series serves, summed until its terms are below the second figure.
# The leverages add up to p, so no more than 10p clusters are left to decompose.
LIGHT = 0.1
SERIES_ERROR = 1e-7
# If no leverage is above this, the correction is below half of it, and is not made.
NEGLIGIBLE = 1e-3
# Decomposing every A_g is quickest with this few coefficients and this few clusters in all.
FEW_COEFFICIENTS = 4
FEW_CLUSTERS = 300
# With this many combinations for each entry of A_g, it is quicker to form every A_g.
MANY_ROWS = 2
# Beyond this many clusters, the fourth powers of the leverages add too little to change a limit.
FEW_LARGEST = 64


class CoefficientScores:
    """The clusters' scores for β at a point. `root` (..., p, p) takes whitened vectors to β's."""

    def __init__(self, point: Evaluation) -> None:
        self.point, self.root = point, inverse_root(point.working.beta_information)

    @remembered
    def _units(self, t: int) -> tuple[Array, Array]:
        """The columns F (..., p, k, L) and the numbers z (..., k, L) of term t's units."""
        point = self.point
        values, axes = eigen(point.working.unit_covariance(t))
        half = (axes * np.sqrt(np.maximum(values, 0.0))[..., None, :]).mT
        units = point.unit_scores()
        scores = units.for_coefficients(t)
        if units.copies is not None:
            # A copy has its share of the leverage, and Fz squared is the sum over the copies.
            return point.working.x_scores(t, self.root.mT * half) / units.copies**0.5, half * scores
        if half.shape[-1] == 1:
            return point.working.x_scores(t, self.root.mT * half), half * scores
        return on_columns(half, point.working.x_scores(t, self.root.mT)), half @ scores

    def _columns(self, clustering: Clustering) -> Iterator[tuple[Array, Array, Index]]:
        """For each effect of each nested term: F (..., p, L), z (..., L), and the clusters."""
        for t, clusters in clustering.of_unit.items():
            if not self.point.working.unit_covariance(t).size:
                continue
            columns, numbers = self._units(t)
            for a in range(numbers.shape[-2]):
                yield columns[..., a, :], numbers[..., a, :], clusters

    def of(self, clustering: Clustering) -> Array:
        """Each cluster's whitened and corrected score, (I − A_g)^(−1/2) w_g, (..., p, clusters)."""
        parts, collect = list(self._columns(clustering)), clustering.collect
        if not parts:
            return np.zeros((*self.point.beta.shape, clustering.size))
        scores = _total(clustering.collect_products(c, f, z) for f, z, c in parts)
        p = scores.shape[-2]
        if p <= FEW_COEFFICIENTS and scores.size <= p * FEW_CLUSTERS:
            shares = np.empty((*scores.mT.shape, p))
            for i in range(p):
                products = (
                    clustering.collect_products(c, f[..., i:, :], f[..., i, :]) for f, _, c in parts
                )
                shares[..., i, i:] = shares[..., i:, i] = _total(products).mT
            values, axes = eigen(shares)
            return apply(axes, _inverse_roots(values) * apply(axes.mT, scores.mT)).mT
        leverages = _total(collect(clusters, _dot(f, f)) for f, _, clusters in parts)
        leverages = leverages.reshape(-1, clustering.size).max(axis=0)
        if leverages.max() < NEGLIGIBLE:
            return scores
        out = self._series(clustering, scores, leverages[leverages <= LIGHT].max(initial=0.0))
        for g in np.flatnonzero(leverages > LIGHT):
            own = [
                f[..., g : g + 1] if isinstance(c, slice) else f[..., c == g] for f, _, c in parts
            ]
            out[..., g] = _corrected(np.concatenate(own, axis=-1), scores[..., g])
        return out

    def _series(self, clustering: Clustering, scores: Array, leverage: float) -> Array:
        """(I − A_g)^(−1/2) w as w + A_g w/2 + 3A_g²w/8 + ..., for `scores` w (..., p, clusters).

        It has enough terms for clusters of up to this `leverage`, and no A_g is ever formed.
        """
        out, term = scores.copy(), scores
        count = math.log(SERIES_ERROR) / math.log(max(leverage, SERIES_ERROR))
        for n in range(1, math.ceil(count)):
            parts = self._columns(clustering)
            term = _total(
                clustering.collect_products(c, f, _dot(f, at(term, c))) for f, _, c in parts
            )
            term *= 1 - 0.5 / n
            out += term
        return out

    def squared_leverages(self, clustering: Clustering, rows: Array, joint: bool) -> Array:
        """Σ_g h_g² (..., n) for each of the whitened `rows` (..., n, p) of unit length.

        If `joint`, it is (...) for the mean of their h_g. See "Tests of coefficients".
        """
        if not clustering.of_unit:
            return np.zeros(rows.shape[: -2 if joint else -1])
        if rows.ndim == 2 and not joint and len(rows) > rows.shape[1] ** 2 * MANY_ROWS:
            return self._many_squared_leverages(clustering, rows)
        count, parts = rows.shape[-2], list(self._columns(clustering))
        mean, out = 0.0, np.empty(rows.shape[:-1])
        for some in slices(count, 4 * CHUNK // max(z.size for _, z, _ in parts)):
            chosen = rows[..., some, :]
            leverages = _total(clustering.collect(c, np.square(chosen @ f)) for f, _, c in parts)
            out[..., some] = np.vecdot(leverages, leverages)
            if joint:
                mean = mean + leverages.sum(axis=-2) / count
        return np.vecdot(mean, mean) if joint else out

    @remembered
    def largest_shares(self, clustering: Clustering) -> Array:
        """A_g (n, p, p) of the few clusters that have the most leverage, for one response."""
        parts = list(self._columns(clustering))
        leverages = _total(clustering.collect(clusters, _dot(f, f)) for f, _, clusters in parts)
        chosen = np.argsort(leverages)[-FEW_LARGEST:]
        out = np.zeros((len(chosen), *self.root.shape))
        for columns, _, clusters in parts:
            owners = np.arange(clustering.size) if isinstance(clusters, slice) else clusters
            units = np.flatnonzero(np.isin(owners, chosen))
            for share, g in zip(out, chosen, strict=True):
                own = columns[:, units[owners[units] == g]]
                share += own @ own.T
        return out

    def _many_squared_leverages(self, clustering: Clustering, rows: Array) -> Array:
        """Σ_g h_g² (n,) for many `rows` (n, p), with no pass over the units for each.

        h_g is l'A_g l, which is linear in the products of l's entries.
        """
        first, second = np.triu_indices(rows.shape[1])
        shares = np.empty((len(first), clustering.size))
        parts = list(self._columns(clustering))
        for entry, i, j in zip(shares, first, second, strict=True):
            entry[:] = _total(clustering.collect(c, f[i] * f[j]) for f, _, c in parts)
        shares[first != second] *= 2
        root, out = np.asarray(np.linalg.qr(shares.T, mode="r")), np.empty(len(rows))
        for some in slices(len(rows), CHUNK // len(first)):
            leverages = (rows[some][:, first] * rows[some][:, second]) @ root.T
            out[some] = np.vecdot(leverages, leverages)
        return out


def _total(arrays: Iterator[Array]) -> Array:
    """The sum of the arrays, which overwrites the first."""
    out = next(arrays)
    for each in arrays:
        out += each
    return out


def _dot(a: Array, b: Array) -> Array:
    """Each unit's inner product (..., L) of its columns in two arrays (..., p, L)."""
    out: Array = np.einsum("...pl,...pl->...l", a, b)
    return out


def _inverse_roots(leverages: Array) -> Array:
    """1/√(1 − λ) for each leverage λ, or 0 where λ is 1."""
    out: Array = np.where(leverages < 1 - WHOLE, 1 - leverages, np.inf) ** -0.5
    return out


def _corrected(columns: Array, score: Array) -> Array:
    """(I − FF')^(−1/2) w for one cluster's F (..., p, n), from the smaller of FF' and F'F."""
    if columns.shape[-1] >= columns.shape[-2]:
        values, axes = eigen(columns @ columns.mT)
        return apply(axes, _inverse_roots(values) * apply(axes.mT, score))
    values, axes = eigen(columns.mT @ columns)
    axes = columns @ axes
    gains = (_inverse_roots(values) - 1) / np.maximum(values, SERIES_ERROR)
    out: Array = score + apply(axes, gains * apply(axes.mT, score))
    return out
