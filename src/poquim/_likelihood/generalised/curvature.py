"""The optimiser's curvature for a family: the information of the linearised model."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import positive_definite, symmetric
from poquim._common.stacks import total
from poquim._common.symmetric import basis, pack
from poquim._likelihood.curvature import stretched
from poquim._likelihood.generalised.modes import Effects
from poquim._likelihood.generalised.rows import Density, Rows
from poquim._solver import Derivatives, Reweighted

# Rounding or a negative w can spoil an eigenvalue. With a unit diagonal, none is below this.
LEAST_EIGENVALUE = 1e-10


def scoring_curvature(rows: Rows, modes: Effects, equations: Reweighted, anchor: Array) -> Array:
    """The stretched average information for σ, and X'V⁻¹X for β, as one matrix (J + p, J + p).

    The `anchor` (p, p) stands for the information along any separated directions.
    """
    structure, layout = equations.structure, equations.structure.layout
    observed, expected = np.ones((2, layout.size))
    vectors = np.empty((layout.size + structure.rank, structure.rows))
    vectors[0], vectors[layout.size :] = 0.0, structure.x
    for t, term in structure.terms.items():
        part, scores = layout.slices[t], modes.scores[t][0]
        for j, moved in enumerate(basis(term.width) @ scores, part.start):
            vectors[j] = structure.on_rows({t: moved})
        units = term.to_units(scores)
        observed[part], expected[part] = pack(units @ units.T), pack(equations.precision_total(t))
    if rows.family.has_shape:
        vectors[0], wanted = _dispersion_vector(rows, modes.density, equations)
    weighted = vectors * equations.weights
    sides = structure.products_with(weighted)
    effects, _ = equations.solve(sides)
    products = weighted @ vectors.T - sum(total(sides[t], effects[t]) for t in sides)
    own = products[: layout.size, : layout.size] / 2
    if rows.family.has_shape:
        stretch = (wanted / (abs(own[0, 0]) + 1e-200)) ** 0.5
        own[0] *= stretch
        own[:, 0] *= stretch
        own[0, 0] = wanted
    out = np.zeros_like(products)
    out[: layout.size, : layout.size] = stretched(Derivatives(observed, expected, own), structure)
    out[layout.size :, layout.size :] = products[layout.size :, layout.size :] + anchor
    return positive_definite(symmetric(out) + 1e-200 * np.eye(len(out)), LEAST_EIGENVALUE)


def _dispersion_vector(rows: Rows, density: Density, equations: Reweighted) -> tuple[Array, float]:
    """The working vector (N,) of φ, and the information about φ that it should be scaled to.

    The vector has the right correlations with the variances, but a skewed law misstates its length.
    """
    slopes = rows.family.noise_slope(density.eta, density.dispersion)
    vector = slopes * density.kernel.slope() / (density.kernel.expected_curvature() + 1e-200)
    left = 1 - equations.row_variances * density.kernel.curvature()
    return vector, float(rows.counts @ (slopes * left.clip(0.0, 1.0)) ** 2) / 2
