"""Each cluster's pull on β̂, corrected for its leverage as in the CR2 sandwich.

Everything is *whitened*: on axes where A = X'V⁻¹X is the identity. A unit then has columns F and
numbers z, with Fz its share w_l of the score and FF' its share a_l of A.
"""

import math
from collections.abc import Iterator

import numpy as np

from poquim._common.arrays import CHUNK, Array, Index, at, slices
from poquim._common.linear import apply, eigen, inverse_root
from poquim._common.memo import remembered
from poquim._common.stacks import on_columns, on_rows
from poquim._covariance.cluster.clusterings import Clustering
from poquim._covariance.cluster.scores import WHOLE
from poquim._solver import Point

# Up to this leverage a power series serves, summed until its terms are below the second figure.
# The leverages add up to p, so no more than 10p clusters are left to decompose.
LIGHT = 0.1
SERIES_ERROR = 1e-7
# Where all the units' a_l have no more entries than this, decomposing every A_g is quickest.
FEW_ENTRIES = 1 << 12


class Pulls:
    """`root` (..., p, p) takes whitened vectors back to β's coordinates."""

    def __init__(self, point: Point) -> None:
        self.point, self.root = point, inverse_root(point.beta_information)

    @remembered
    def _units(self, t: int) -> tuple[Array, Array]:
        """F (..., p, k, L) and z (..., k, L) for the units of term t."""
        point = self.point
        values, axes = eigen(point.layout.matrix(point.sigma, t))
        half = (axes * np.sqrt(np.maximum(values, 0.0))[..., None, :]).mT
        if half.shape[-1] == 1:
            return on_rows(self.root.mT * half, point.fixed(t)), half * point.scores(t)
        return on_columns(half, on_rows(self.root.mT, point.fixed(t))), half @ point.scores(t)

    def _columns(self, clustering: Clustering) -> Iterator[tuple[Array, Array, Index]]:
        """For each effect of each nested term: F (..., p, L), z (..., L), and the clusters."""
        for t, clusters in clustering.of_unit.items():
            columns, numbers = self._units(t)
            for a in range(numbers.shape[-2]):
                yield columns[..., a, :], numbers[..., a, :], clusters

    def of(self, clustering: Clustering) -> Array:
        """(I − A_g)^(−1/2) w_g, (..., p, clusters)."""
        parts, collect = list(self._columns(clustering)), clustering.collect
        scores = _total(collect(clusters, f * z[..., None, :]) for f, z, clusters in parts)
        if sum(f.size for f, _, _ in parts) * scores.shape[-2] <= FEW_ENTRIES:
            shares = _total(collect(c, f[..., None, :] * f[..., None, :, :]) for f, _, c in parts)
            values, axes = eigen(np.moveaxis(shares, -1, -3))
            return apply(axes, _inverse_roots(values) * apply(axes.mT, scores.mT)).mT
        leverages = _total(collect(clusters, _squared_lengths(f)) for f, _, clusters in parts)
        leverages = leverages.reshape(-1, clustering.size).max(axis=0)
        out = self._series(clustering, scores, leverages[leverages <= LIGHT].max(initial=0.0))
        for g in np.flatnonzero(leverages > LIGHT):
            own = [
                f[..., g : g + 1] if isinstance(c, slice) else f[..., c == g] for f, _, c in parts
            ]
            out[..., g] = _corrected(np.concatenate(own, axis=-1), scores[..., g])
        return out

    def _series(self, clustering: Clustering, scores: Array, leverage: float) -> Array:
        """w + A_g w/2 + 3A_g²w/8 + ..., with no A_g ever formed."""
        out, term = scores.copy(), scores
        count = math.log(SERIES_ERROR) / math.log(max(leverage, SERIES_ERROR))
        for n in range(1, math.ceil(count)):
            term = _total(
                clustering.collect(
                    c, f * np.einsum("...pl,...pl->...l", f, at(term, c))[..., None, :]
                )
                for f, _, c in self._columns(clustering)
            )
            term *= 1 - 0.5 / n
            out += term
        return out

    def squared_leverages(self, clustering: Clustering, rows: Array, joint: bool) -> Array:
        """Σ_g h_g² (..., n) for whitened `rows` (..., n, p) of length 1, or (...) for their mean."""
        count, parts = rows.shape[-2], list(self._columns(clustering))
        mean, out = 0.0, np.empty(rows.shape[:-1])
        for some in slices(count, 4 * CHUNK // max(z.size for _, z, _ in parts)):
            chosen = rows[..., some, :]
            leverages = _total(clustering.collect(c, np.square(chosen @ f)) for f, _, c in parts)
            out[..., some] = np.vecdot(leverages, leverages)
            if joint:
                mean = mean + leverages.sum(axis=-2) / count
        return np.vecdot(mean, mean) if joint else out


def _total(arrays: Iterator[Array]) -> Array:
    out = next(arrays)
    for each in arrays:
        out += each
    return out


def _squared_lengths(columns: Array) -> Array:
    out: Array = np.einsum("...pl,...pl->...l", columns, columns)
    return out


def _inverse_roots(leverages: Array) -> Array:
    """1/√(1 − λ), or 0 where λ is 1."""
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
