"""The correlation matrices of first-order autoregressions, at any spacing of the times.

Each residual is φ times the one before it, plus an innovation of variance 1 − φ². So C⁻¹ is
tridiagonal, and every operation costs a few passes over the rows.
"""

import math

import numpy as np
from scipy.linalg import lapack

from poquim._common.arrays import Array
from poquim._common.memo import lazy
from poquim._design.dependence.scaled import PanelCorrelation


class Chain(PanelCorrelation):
    """C on the cells that are `present` (S, n), each of which has the correlation `phi` (S, n).

    That is with the cell before it, and is 0 where there is none. `left` is 1 − φ², and `slopes`
    the derivative of φ in z.
    """

    def __init__(self, present: Array, phi: Array, left: Array, slopes: Array) -> None:
        if not left.min() > 0:
            raise np.linalg.LinAlgError
        self.present, self.phi, self.left, self.slopes = present, phi, left, slopes
        self.logdet = float(np.log(left).sum())

    def _less_earlier(self, vectors: Array) -> Array:
        """Each cell less φ times the one before it: the innovations."""
        out = _earlier(vectors, self.phi)
        return np.subtract(vectors, out, out=out)

    def _less_later(self, vectors: Array) -> Array:
        """The transpose of `_less_earlier`, times the vectors."""
        out = _later(vectors, self.phi)
        return np.subtract(vectors, out, out=out)

    def whiten(self, vectors: Array) -> Array:
        return np.asarray(self._less_earlier(vectors) / np.sqrt(self.left))

    def whiten_transposed(self, vectors: Array) -> Array:
        return self._less_later(vectors / np.sqrt(self.left))

    def solve(self, vectors: Array) -> Array:
        innovations = self._less_earlier(vectors)
        return self._less_later(np.divide(innovations, self.left, out=innovations))

    @lazy
    def _factors(self) -> tuple[Array, Array]:
        """C⁻¹ = LDL' as LAPACK takes it, for all the subjects end to end: D, and L's subdiagonal.

        These are the innovations of the series in reverse, which has the same correlations.
        """
        return np.append(1 / self.left.ravel()[1:], 1.0), -self.phi.ravel()[1:]

    def times(self, vectors: Array) -> Array:
        if np.iscomplexobj(vectors):
            return self.times(vectors.real) + 1j * self.times(vectors.imag)
        if self.phi.shape[1] == 1 or not vectors.size:
            return vectors.copy()
        solved: Array = lapack.dpttrs(*self._factors, vectors.reshape(-1, self.phi.size).T)[0]
        return solved.T.reshape(vectors.shape)

    @lazy
    def _inverse_slopes(self) -> tuple[Array, Array]:
        """The diagonal of C⁻¹C_z C⁻¹, and each cell's entry with the one before. The rest are 0."""
        share = self.slopes / self.left**2
        own = -2 * self.phi * share
        return own + _later(own), share * (1 + self.phi**2)

    def slope_times(self, vectors: Array) -> Array:
        """C_z times the vectors, as C (C⁻¹C_z C⁻¹) C, since only the middle is sparse."""
        return self.times(self.sandwich_times(self.times(vectors)))

    def sandwich_times(self, vectors: Array) -> Array:
        diagonal, beside = self._inverse_slopes
        out = _earlier(vectors, beside)
        out += _later(vectors, beside)
        out += diagonal * vectors
        return out

    @lazy
    def _odds(self) -> Array:
        """φ² / (1 − φ²), (S, n), which is minus C_ik (C⁻¹)_ik between a cell and the one before."""
        return np.asarray(self.phi**2 / self.left)

    @property
    def inverse_diagonal(self) -> Array:
        return np.asarray(self.present + self._odds + _later(self._odds))

    def entrywise_times(self, vectors: Array) -> Array:
        flow = self._odds * vectors - _earlier(vectors, self._odds)
        return np.asarray(vectors + flow - _later(flow))

    @property
    def row_traces(self) -> Array:
        link = -self.phi * self.slopes / self.left
        return np.asarray(link + _later(link))

    @property
    def sandwich_diagonal(self) -> Array:
        return self._inverse_slopes[0]

    @property
    def row_information(self) -> Array:
        return np.asarray((self.slopes / self.left) ** 2 * (1 + self.phi**2))


def _earlier(cells: Array, links: Array) -> Array:
    """For each of the cells (..., S, n), the one before it times the link (S, n) between them.

    A link is held by the later cell of its two, and is 0 for a subject's first. So the subjects can
    be taken end to end, which is several times faster than in short rows.
    """
    flat = cells.reshape(-1, links.size)
    out = np.empty(flat.shape, np.result_type(cells, links))
    out[:, 0] = 0.0
    np.multiply(flat[:, :-1], links.ravel()[1:], out=out[:, 1:])
    return out.reshape(cells.shape)


def _later(cells: Array, links: Array | None = None) -> Array:
    """For each of the cells (..., S, n), the one after it times their link, as in `_earlier`.

    With no links, the cells must themselves be 0 for a subject's first.
    """
    flat = cells.reshape(-1, math.prod(cells.shape[-2:]))
    out = np.empty(flat.shape, np.result_type(cells, float))
    out[:, -1] = 0.0
    np.multiply(flat[:, 1:], 1.0 if links is None else links.ravel()[1:], out=out[:, :-1])
    return out.reshape(cells.shape)
