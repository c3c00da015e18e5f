"""The log-likelihood's gradient in σ, with the average information. See "Derivatives"."""

from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import apply, outer
from poquim._common.stacks import flip, sum_by, times, total
from poquim._common.symmetric import basis
from poquim._solver.elimination.factor import Factor
from poquim._solver.projection.projection import Projection


@dataclass(frozen=True, slots=True)
class Derivatives:
    """The two halves of the gradient, and the average information.

    `observed` and `expected` (..., J) are y'PV_jPy and tr(PV_j). `information` (..., J, J) is
    y'PV_jPV_kPy / 2.
    """

    observed: Array
    expected: Array
    information: Array

    @property
    def gradient(self) -> Array:
        """The slope (..., J) of the log-likelihood in σ."""
        out: Array = (self.observed - self.expected) / 2
        return out


def derivatives_at(projection: Projection, scale: Array) -> Derivatives:
    """The derivatives where the first residual variance is `scale` (...)."""
    factor, ratios = projection.factor, projection.factor.shares
    observed, information = _working_products(projection)
    # The first residual's entries follow from Σσ_jV_j = V and PVP = P.
    observed[..., 0] = factor.squares - np.vecdot(ratios, observed)
    first = observed - apply(information, ratios)
    first[..., 0] = observed[..., 0] - np.vecdot(first[..., 1:], ratios[..., 1:])
    information[..., 0, :] = information[..., :, 0] = first
    # A step in σ_j is this many in its ratio.
    per_unit, scale = 1 / projection.structure.layout.multiples(scale), scale[..., None]
    information *= outer(per_unit, per_unit / (2 * scale))
    return Derivatives(observed * per_unit / scale, projection.traces() * per_unit, information)


def _working_products(projection: Projection) -> tuple[Array, Array]:
    """y'Pw_j (..., J) and w_j'Pw_k (..., J, J), for the working vectors w_j = V_jPy.

    The entries for j = 0 are left as zeros. X is projected out under ML too.
    """
    factor, layout = projection.factor, projection.structure.layout
    lead, size = factor.ratios.shape[:-1], layout.size
    sides = gram_times(
        factor, {t: _times_basis(factor.scores[t][..., -1, :, :]) for t in factor.scores}
    )
    of_rows = _add_residual_parts(projection, sides) if layout.residual_size > 1 else None
    joined = factor.joined(sides, size - 1)
    row_sides = joined[..., : layout.residual_size - 1, :].copy()
    scores, effects = factor.solve(joined)
    # For each w_j, its products with V⁻¹ times: [X, û], and every w_k.
    with_xy = np.zeros((*lead, size, projection.structure.rank + 1))
    products = np.zeros((*lead, size, size))
    for t, solved in factor.by_term(scores).items():
        moved, part = _times_basis(projection.scores(t)), layout.slices[t]
        with_xy[..., part, :] = total(moved, projection.solved(t))
        products[..., part, 1:] = total(moved, factor.structure.terms[t].to_units(solved))
    if of_rows is not None:
        own, (vectors, solved) = slice(1, layout.residual_size), of_rows
        with_xy[own] = vectors @ projection.rows.T
        products[own, 1:] = -row_sides @ effects.T
        products[own, own] += solved @ vectors.T
        products[own, own.stop :] = products[own.stop :, own].T
    with_x = with_xy[..., :-1]
    products -= with_x @ factor.x_covariance @ with_x.mT
    return with_xy[..., -1].copy(), (products + products.mT) / 2


def _times_basis(scores: Array) -> Array:
    """Each basis matrix of a term times its scores (..., k, L), as (..., m, k, L)."""
    k, scores = scores.shape[-2], scores[..., None, :, :]
    return scores if k == 1 else basis(k) @ scores


def _add_residual_parts(projection: Projection, sides: dict[int, Array]) -> tuple[Array, Array]:
    """The working vectors w (J_R − 1, N) of the residual's parameters after the first, and R⁻¹w.

    Their Z'R⁻¹w are put in front of each term's `sides` (c, k, L), in place.
    """
    structure = projection.structure
    if (inverse := projection.factor.products.residual) is None:
        vectors = structure.residual.parts_times(projection.rows[-1])[1:]
    else:
        vectors = inverse.covariance.parts_times(projection.rows[-1], first=1)
    solved = projection.residual_solve(vectors)
    for t, products in structure.products_with(solved).items():
        sides[t] = np.concatenate([products, sides[t]])
    return vectors, solved


def gram_times(factor: Factor, effects: dict[int, Array]) -> dict[int, Array]:
    """Z_t'R⁻¹Z_u times the `effects` (..., c_u, k_u, L_u) of each term u, for every term t.

    Term t's result is (..., c, k_t, L_t), with those of the terms u one after another along c.
    """
    terms = factor.structure.terms
    found: dict[tuple[int, int], Array] = {}
    for link, stack in zip(factor.structure.links, factor.gram, strict=True):
        if link.own:
            if link.t in effects:
                found[link.t, link.t] = times(effects[link.t], stack)
            continue
        for t, u, here, there, values in (
            (link.t, link.u, link.first, link.second, flip(stack)),
            (link.u, link.t, link.second, link.first, stack),
        ):
            if u in effects:
                sums = sum_by(here, terms[t].levels, times(effects[u].take(there, -1), values))
                found[t, u] = found[t, u] + sums if t == u else sums
    return {t: np.concatenate([found[t, u] for u in effects], axis=-3) for t in terms}
