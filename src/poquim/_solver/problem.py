"""A structure with a response, reduced to cross-products."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from poquim._common.arrays import Array
from poquim._common.memo import lazy
from poquim._solver.correlated import ResidualInverse
from poquim._solver.elimination.inversion import NotPositiveDefinite
from poquim._solver.structure import Structure

# The start for a related term, whose levels have too few rows for a moment estimate of their own.
RELATED_START = 0.3


@dataclass(frozen=True, eq=False)
class CrossProducts:
    """The products of Z, X and y with each other, under the row `weights` W (..., N) if any.

    `gram` has Z'WZ by link, and `sides` has Z'W[X, y] by term, (..., p + 1, k, L).
    `corner` (..., p + 1, p + 1) is [X, y]'W[X, y]. For correlated residuals, W is the `residual`
    inverse instead.
    """

    weights: Array | None
    gram: list[Array]
    sides: dict[int, Array]
    corner: Array
    residual: ResidualInverse | None = None


class Problem:
    """A structure with the response y (..., N), which joins X as its last column.

    `base` has their cross-products at equal residual variances: with no weights, or with those
    (..., N) that each response of a batch has beside the design's. `degrees` is the number of
    contrasts in the likelihood: N, less p under `reml`. Unless it `fits_beta`, y is already û.
    """

    fits_beta = True

    def __init__(
        self, structure: Structure, y: Array, reml: bool, base: CrossProducts | None = None
    ) -> None:
        self.structure, self.y, self.reml = structure, y, reml
        self.degrees = structure.rows - structure.rank * reml
        self.base = base or _cross_products(structure, y)

    @staticmethod
    def weighted(structure: Structure, y: Array, reml: bool, weights: Array) -> "Problem":
        """The problem of y (..., N) whose residual variance is divided by `weights` (..., N).

        The log-likelihood then lacks the constant ½ Σ log w.
        """
        xy = np.empty((*y.shape[:-1], structure.rank + 1, structure.rows))
        xy[..., :-1, :], xy[..., -1, :] = structure.x, y
        weighted = xy * weights[..., None, :]
        gram, sides = structure.link_values(weights), structure.products_with(weighted)
        return Problem(structure, y, reml, CrossProducts(weights, gram, sides, weighted @ xy.mT))

    @staticmethod
    def working(structure: Structure, u: Array, weights: Array, anchor: Array) -> "Problem":
        """The ML problem of the residuals û = `u` (N,) from a β that was found elsewhere.

        The `anchor` (p, p) is added to X'WX, for directions in which the `weights` leave it empty.
        """
        out = Problem.weighted(structure, u, False, weights)
        out.base.corner[:-1, :-1] += anchor
        out.fits_beta = False
        return out

    def under(self, structure: Structure) -> "Problem":
        """This problem, by another plan of the same design."""
        out = copy.copy(self)
        out.structure = structure
        return out

    def take(self, responses: Array) -> "Problem":
        """The problem of the responses at these places in a batch, with no pass over the rows."""
        whole = self.base
        sides = {t: each[responses] for t, each in whole.sides.items()}
        products = replace(whole, sides=sides, corner=whole.corner[responses])
        if whole.weights is not None:
            gram = [each[responses] for each in whole.gram]
            products = replace(products, weights=whole.weights[responses], gram=gram)
        return Problem(self.structure, self.y[responses], self.reml, products)

    @lazy
    def column_squares(self) -> dict[int, Array]:
        """For each term, the weighted sum of squares (..., k, L) in each of its columns of Z."""
        own = zip(self.structure.terms, self.base.gram, strict=False)
        return {t: np.einsum("...aal->...al", gram) for t, gram in own}

    def products(self, ratios: Array, base: CrossProducts | None = None) -> CrossProducts:
        """The cross-products with R⁻¹ as the weights, at these variance `ratios` (..., J).

        With one residual variance they never change, and an iteration costs nothing a row. If the
        ratios carry a complex step, `base` has the products without it.
        """
        structure = self.structure
        if structure.subjects is not None:
            own = ratios[: structure.layout.residual_size]
            return self._with_fixed_correlation if len(own) == 1 else self._correlated(own, base)
        if (weights := structure.residual.inverse_diagonal(ratios)) is None:
            return self.base
        xy = np.vstack([structure.x, self.y])
        weighted = xy * weights
        sides = structure.products_with(weighted)
        return CrossProducts(weights, structure.link_values(weights), sides, weighted @ xy.T)

    @lazy
    def _with_fixed_correlation(self) -> CrossProducts:
        """The cross-products where R is a known matrix times one variance."""
        return self._correlated(np.ones(1), None)

    def _correlated(self, ratios: Array, base: CrossProducts | None) -> CrossProducts:
        """`products` for correlated residuals, at the residual's own `ratios` (J_R,)."""
        structure, steps = self.structure, ratios.imag
        assert structure.subjects is not None
        if base is not None and not steps.any():
            return base
        if base is not None and base.residual is not None:
            covariance = base.residual.covariance
        else:
            try:
                covariance = structure.residual.covariance(ratios)
            except np.linalg.LinAlgError:
                raise NotPositiveDefinite from None
        inverse = ResidualInverse(covariance, structure.subjects, steps)
        gram = structure.kinship.to_levels(structure.subjects.link_values(inverse.times_z))
        sums, corner = inverse.products(self._cells)
        sides = {t: structure.terms[t].from_members(each) for t, each in sums.items()}
        return CrossProducts(None, gram, sides, corner, inverse)

    @lazy
    def _cells(self) -> list[Array]:
        """[X, y] in the cells (p + 1, S, n) of each panel of subjects."""
        assert self.structure.subjects is not None
        columns = np.vstack([self.structure.x, self.y])
        return [panel.take(columns) for panel in self.structure.subjects.subjects.panels]

    def lone_variances(self) -> Array:
        """A moment estimate (..., effects) of each effect's variance as if it were alone.

        The response must have a variance of 1.
        """
        structure, out = self.structure, [np.zeros((*self.y.shape[:-1], 0))]
        for t, term in structure.terms.items():
            sums, squares = self.base.sides[t][..., -1, :, :], self.column_squares[t]
            between = np.vecdot(sums, sums / (squares + 1e-100)) - term.levels + 1
            within = max(structure.rows - term.levels, structure.rows / 10)
            out.append(
                0 * between + RELATED_START / term.width if term.related else between / within
            )
        return np.concatenate(out, axis=-1)


def _cross_products(structure: Structure, y: Array) -> CrossProducts:
    """The cross-products of a design and y (..., N), with no weights."""
    p, sides = structure.rank, {}
    for t, with_y in structure.products_with(y).items():
        sides[t] = np.empty((*y.shape[:-1], p + 1, *with_y.shape[-2:]))
        sides[t][..., :p, :, :], sides[t][..., p, :, :] = structure.z_x[t], with_y
    corner = np.empty((*y.shape[:-1], p + 1, p + 1))
    corner[..., :p, :p] = structure.x_gram
    corner[..., p, :p] = corner[..., :p, p] = y @ structure.x.T
    corner[..., p, p] = np.vecdot(y, y)
    return CrossProducts(None, structure.gram, sides, corner)
