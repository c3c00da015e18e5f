"""Where a family's climb begins: the model with no random term, and moment estimates."""

from dataclasses import dataclass, replace

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import (
    eigen,
    pseudo_inverse,
)
from poquim._common.symmetric import pack
from poquim._likelihood.generalised.line_search import line_search
from poquim._likelihood.generalised.rows import Density, Rows
from poquim._solver import Structure

MOST_STEPS = 100
# A start needs no η to be closer than this to that of the maximum.
CLOSE = 0.02
# Without separation, this many steps nearly always show that there is none.
STEPS_TO_SHOW = 10
# Below this ratio of its eigenvalues, rounding may decide what X'WX shows.
ILL_CONDITIONED = 1e-9
# The dispersion at which the first fit is made, and those that are then tried on a few rows.
FIRST_DISPERSION = 0.3
DISPERSIONS, FEW_ROWS = 10.0 ** np.arange(-10, 2.1, 0.5), 2000
# A variance starts at no less than this share of its noise, and at no more than the second figure.
LEAST_SHARE, MOST_VARIANCE = 0.1, 2.0


@dataclass(frozen=True, eq=False)
class FixedFit:
    """β (p,) of a model with no random term, and the rows' `density` there.

    It `has_maximum` if its steps proved that no row is separated.
    """

    beta: Array
    density: Density
    has_maximum: bool = False


def fit_fixed(rows: Rows, x: Array) -> FixedFit:
    """The fit of X (p, N) alone, by Fisher's scoring, roughly."""
    near = rows.at(rows.family.start(rows.observed), FIRST_DISPERSION)
    weighted, edges = x * near.expected_curvature, rows.family.edges(rows.observed.y)
    beta = pseudo_inverse(weighted @ x.T) @ (weighted @ (near.eta - rows.offset))
    here, has_maximum = FixedFit(beta, rows.at(rows.offset + beta @ x, FIRST_DISPERSION)), False
    for steps in range(MOST_STEPS):
        slope, weights = here.density.slope, here.density.expected_curvature
        values, axes = eigen((x * weights) @ x.T)
        least = ILL_CONDITIONED * values.max(initial=0.0) + 1e-300
        step = axes @ (axes.T @ (x @ slope) / np.maximum(values, least))
        size = np.abs(change := step @ x).max()
        if not has_maximum and steps < STEPS_TO_SHOW and (values > least).all():
            # By Stiemke's lemma, slopes that keep their signs and sum to zero rule out separation.
            has_maximum = bool((np.abs(edges * weights * change) <= np.abs(slope) / 2).all())
        if size < CLOSE:
            break
        here = _stepped(rows, here, step, change, size)
    return replace(here, has_maximum=has_maximum)


def _stepped(rows: Rows, here: FixedFit, step: Array, change: Array, size: float) -> FixedFit:
    """The fit after a `step` (p,) in β, which makes this `change` (N,) in η."""

    def after(share: float) -> FixedFit:
        eta = here.density.eta + share * change
        return FixedFit(here.beta + share * step, rows.at(eta, FIRST_DISPERSION))

    return line_search(here, after, lambda each: each.density.value.sum(), size)


def starting_sigma(rows: Rows, structure: Structure, fixed: FixedFit) -> Array:
    """σ (J,) from each effect's moment estimate as if it were alone, and half the dispersion."""
    layout, density = structure.layout, fixed.density
    out = 1.0 * layout.is_residual
    if rows.family.has_shape:
        density = rows.at(density.eta, _best_dispersion(rows, density.eta))
        out[0] = density.dispersion / 2
    sums = structure.products_with(density.slope)
    grams = structure.link_values(density.expected_curvature)
    for (t, term), gram in zip(structure.terms.items(), grams, strict=False):
        sizes = np.einsum("aal->al", gram) + 1e-100
        informed = np.count_nonzero(sizes > 1e-99, axis=1)
        excess = np.maximum(np.vecdot(sums[t], sums[t] / sizes) - informed, LEAST_SHARE * informed)
        variances = np.minimum(excess / sizes.sum(axis=1), MOST_VARIANCE)
        out[layout.slices[t]] = pack(variances * np.eye(term.width))
    return np.asarray(out)


def _best_dispersion(rows: Rows, eta: Array) -> float:
    """The one of the `DISPERSIONS` under which a few of the rows are likeliest at η (N,)."""
    few = slice(None, None, len(eta) // FEW_ROWS + 1)
    some, eta = rows.take(few), eta[few]

    def loglik(dispersion: float) -> float:
        return float(some.at(eta, dispersion).value.sum() + some.normaliser(dispersion)[0].sum())

    return float(max(DISPERSIONS, key=loglik))
