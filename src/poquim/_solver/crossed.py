"""The dense block: the crossed terms, once the chain has been eliminated."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from poquim._arrays import Array
from poquim._solver.algebra import NotPositiveDefinite

# Stands in for a variance of zero. It changes no sum, and rows scaled by it keep their relative
# accuracy, so it can be divided out again.
TINY = 1e-40


def inverse(matrix: Array, negative: int = 0) -> tuple[Array, float]:
    """Invert, in place if it can, a symmetric matrix that should have `negative` negative roots.

    Returns the inverse and the log of the absolute determinant.
    """
    if negative or matrix.dtype.kind == "c" or not len(matrix):
        values = np.linalg.eigvalsh(matrix.real)
        if np.count_nonzero(values > 0) != len(values) - negative or not values.all():
            raise NotPositiveDefinite
        return np.linalg.inv(matrix), float(np.log(np.abs(values)).sum())
    root, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise NotPositiveDefinite
    logdet = 2 * float(np.log(root.diagonal()).sum())
    half = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
    whole: Array = np.add(half, half.T, order="C")
    whole.flat[:: len(whole) + 1] = half.diagonal()
    return whole, logdet


class Crossed:
    """With A = Z'V₁⁻¹Z (q, q) and Γ block-diagonal: F = (I + ΓA)⁻¹, C = FΓ and H = AF = Z'V⁻¹Z.

    `gammas` has each term's (k, k) covariance and `places` its columns.
    """

    def __init__(self, gram: Array, gammas: dict[int, Array], places: dict[int, slice]) -> None:
        self.gram, self.gammas, self.places = gram, gammas, places
        variances = np.empty(len(gram))
        axes = {}
        for t, gamma in gammas.items():
            values = gamma[0]
            if len(gamma) > 1:
                values, axes[t] = np.linalg.eigh(gamma)
                values = np.maximum(values, 0.0)
            variances[places[t]].reshape(len(gamma), -1)[:] = values[:, None]
        variances[np.abs(variances) < TINY] = TINY
        root = np.sqrt(np.abs(variances))
        self.refinements = 2 if variances.max() * gram.diagonal().max() > 1e4 else 0
        work = self._both_sides({t: axis.T for t, axis in axes.items()}, gram) * root
        work *= root[:, None]
        work.flat[:: len(work) + 1] += np.sign(variances)
        work, self.logdet = inverse(work, int(np.count_nonzero(variances < 0)))
        work *= root
        work *= root[:, None]
        self.covariance = self._both_sides(axes, work)
        # F' rather than F, since whole rows of it are what gets read.
        self.transposed = self._both_sides(axes, work / variances[:, None])

    def _rows(self, maps: dict[int, Array], matrix: Array) -> Array:
        """Multiply each named term's rows by its (k, k) map."""
        out = np.array(matrix, order="C")
        for t, small in maps.items():
            rows = matrix[self.places[t]]
            out[self.places[t]] = (small @ rows.reshape(len(small), -1)).reshape(rows.shape)
        return out

    def _both_sides(self, maps: dict[int, Array], matrix: Array) -> Array:
        return self._rows(maps, self._rows(maps, matrix.T).T) if maps else matrix

    def rows_of(self, t: int, matrix: Array) -> Array:
        """Term t's rows of a (q, c) matrix, as (k, L, c)."""
        rows, k = matrix[self.places[t]], len(self.gammas[t])
        return rows.reshape(k, len(rows) // k, matrix.shape[1])

    def solve(self, products: Array) -> tuple[Array, Array]:
        """From Z'V₁⁻¹w (q, c): Z'V⁻¹w, and the effects ΓZ'V⁻¹w."""
        scores = self.transposed @ products
        # C has huge entries where a variance ratio is huge, and loses digits that this restores.
        for _ in range(self.refinements):
            scores += self.transposed @ (products - self.gram @ self._effects(scores) - scores)
        return scores, self._effects(scores)

    def _effects(self, scores: Array) -> Array:
        return np.concatenate(
            [_stepped(self.gammas[t], scores[part]) for t, part in self.places.items()]
        )

    def diagonal(self, t: int) -> Array:
        """The (k, k, L) blocks of H for term t."""
        return _level_dots(self.rows_of(t, self.gram), self.rows_of(t, self.transposed))

    @cached_property
    def precision(self) -> Array:
        """All of H."""
        out: Array = self.transposed @ self.gram
        return out


class NudgedCrossed(Crossed):
    """The block after an imaginary step in A or in Γ, by the product rule alone."""

    def __init__(self, base: Crossed, gram_step: Array | None, gammas: dict[int, Array]) -> None:
        self.base, self.gram_step, self.logdet = base, gram_step, base.logdet
        self.gammas, self.places = base.gammas, base.places
        self.steps = {t: gamma.imag for t, gamma in gammas.items() if gamma.dtype.kind == "c"}
        self.changes = {t: np.zeros_like(base.diagonal(t)) for t in self.places}
        self.covariance = base.covariance.astype(complex)
        if gram_step is not None:
            change = (base.transposed @ gram_step) @ base.transposed.T
            for t, part in self.places.items():
                k = len(self.gammas[t])
                blocks = base.rows_of(t, change)[:, :, part]
                self.changes[t] += np.einsum("albl->abl", blocks.reshape(*blocks.shape[:2], k, -1))
            self.covariance.imag -= self._scaled(change)
        for u, step in self.steps.items():
            rows = base.transposed[self.places[u]]
            self.covariance.imag += (
                rows.T @ rows * step if len(step) == 1 else rows.T @ _stepped(step, rows)
            )
            rows = base.precision[self.places[u]]
            stepped = _stepped(step, rows)
            for t in self.places:
                self.changes[t] -= _level_dots(base.rows_of(t, rows.T), base.rows_of(t, stepped.T))

    def _scaled(self, matrix: Array) -> Array:
        """ΓMΓ, in place."""
        for t, gamma in self.gammas.items():
            part = self.places[t]
            if len(gamma) == 1:
                matrix[part] *= gamma
                matrix[:, part] *= gamma
            else:
                matrix[part] = _stepped(gamma, matrix[part])
                matrix[:, part] = _stepped(gamma, matrix[:, part].T).T
        return matrix

    def solve(self, products: Array) -> tuple[Array, Array]:
        base = self.base
        scores, effects = base.solve(products.real)
        moved = products.imag - (0.0 if self.gram_step is None else self.gram_step @ effects)
        change, shift = base.solve(moved)
        for u, step in self.steps.items():
            part = self.places[u]
            pushed = _stepped(step, scores[part])
            change -= base.precision[:, part] @ pushed
            shift += base.transposed[part].T @ pushed
        return scores + 1j * change, effects + 1j * shift

    def diagonal(self, t: int) -> Array:
        return self.base.diagonal(t) + 1j * self.changes[t]


def _stepped(step: Array, rows: Array) -> Array:
    out: Array = step @ rows.reshape(len(step), rows.size // len(step))
    return out.reshape(rows.shape)


def _level_dots(left: Array, right: Array) -> Array:
    out: Array = np.einsum("alq,blq->abl", left, right)
    return out
