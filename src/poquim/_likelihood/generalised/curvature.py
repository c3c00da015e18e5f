"""The optimiser's curvature for a family: the information of the linearised model."""

import numpy as np
from scipy import linalg

from poquim._common.arrays import Array, slices
from poquim._common.linear import positive_definite, symmetric
from poquim._common.stacks import total
from poquim._common.symmetric import basis, pack
from poquim._likelihood.curvature import stretched
from poquim._likelihood.generalised.modes import Effects
from poquim._likelihood.generalised.rows import Density, Rows
from poquim._solver import Derivatives, Reweighted

# Rounding or a negative w can spoil an eigenvalue. With a unit diagonal, none is below this.
LEAST_EIGENVALUE = 1e-10
# Entries that are weighted at once. A larger array is fresh memory each time, which is slow.
AT_ONCE = 1 << 21


def scoring_curvature(rows: Rows, modes: Effects, equations: Reweighted, anchor: Array) -> Array:
    """The stretched average information for σ, and X'V⁻¹X for β, as one matrix (J + p, J + p).

    The `anchor` (p, p) stands for the information along any separated directions.
    """
    structure, layout = equations.structure, equations.structure.layout
    observed, expected = np.ones((2, layout.size))
    vectors = np.zeros((layout.size, structure.rows))
    for t, term in structure.terms.items():
        part, scores = layout.slices[t], modes.scores[t][0]
        for j, moved in enumerate(basis(term.width) @ scores, part.start):
            vectors[j] = structure.on_rows({t: moved})
        units = term.to_units(scores)
        observed[part], expected[part] = pack(units @ units.T), pack(equations.precision_total(t))
    if rows.family.has_shape:
        vectors[0], wanted = _dispersion_vector(rows, modes.density, equations)
    average = _precision_products(vectors, equations) / 2
    if rows.family.has_shape:
        stretch = (wanted / (abs(average[0, 0]) + 1e-200)) ** 0.5
        average[0] *= stretch
        average[:, 0] *= stretch
        average[0, 0] = wanted
    out = linalg.block_diag(
        stretched(Derivatives(observed, expected, average), structure),
        _precision_products(structure.x, equations) + anchor + 1e-200 * np.eye(structure.rank),
    )
    return positive_definite(symmetric(out), LEAST_EIGENVALUE)


def _precision_products(vectors: Array, equations: Reweighted) -> Array:
    """UV⁻¹U' (c, c) for the `vectors` U (c, N), where V⁻¹ = W − WZCZ'W."""
    structure, out, sides = equations.structure, np.empty((len(vectors), len(vectors))), []
    if not len(vectors):
        return out
    for some in slices(len(vectors), AT_ONCE // structure.rows):
        weighted = vectors[some] * equations.weights
        out[some] = weighted @ vectors.T
        sides.append(structure.products_with(weighted))
    joined = {t: np.concatenate([each[t] for each in sides]) for t in structure.terms}
    effects, _ = equations.solve(joined)
    return np.asarray(out - sum(total(joined[t], effects[t]) for t in joined))


def _dispersion_vector(rows: Rows, density: Density, equations: Reweighted) -> tuple[Array, float]:
    """The working vector (N,) of φ, and the information about φ that it should be scaled to.

    The vector has the right correlations with the variances, but a skewed law misstates its length.
    """
    slopes = rows.family.noise_slope(density.eta, density.dispersion)
    vector = slopes * density.kernel.slope() / (density.kernel.expected_curvature() + 1e-200)
    left = 1 - equations.row_variances * density.kernel.curvature()
    return vector, float(rows.repeats @ (slopes * left.clip(0.0, 1.0)) ** 2) / 2
