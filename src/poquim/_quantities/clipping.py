"""How a point outside the parameter space is brought back, before a quantity is read there.

Variances are raised to zero, and then correlations are brought within ±1. Two kinds of quantity
would be spoiled by that, and are spared.

- One that sees a term of correlated effects only through one weighted sum of its entries, as a
  share or a covariance does. Clipping the entries one by one would make it depend on how a slope's
  covariate is coded. So the sum is clipped as a whole if it is a variance, and otherwise left.
- One that can take any value of either sign, such as cov / var. A covariance that is clipped falls
  to zero with either of its variances, and would cut the interval off there.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import outer
from poquim._common.memo import remembered
from poquim._quantities.catalogue import Catalogue
from poquim._quantities.quantity import Quantity
from poquim._quantities.ranges import range_at_corners

# Weights that agree to this share are the same, and an eigenvalue this far below zero is zero.
ROUNDING = 1e-7


@dataclass(frozen=True, slots=True)
class Clipping:
    """The rules for n quantities, each of which is read at a point of its own.

    `weights` (n, J) has each component's weight in the variance that it is part of, or zero if
    there is none. That variance is the component alone, or where it is `summed` (n, J), a sum over
    its term. `correlated` (n, J) marks the covariances to be clipped.
    """

    catalogue: Catalogue
    weights: Array
    summed: Array
    correlated: Array

    @staticmethod
    def of(catalogue: Catalogue, quantities: Sequence[Quantity]) -> "Clipping":
        """The rules for these quantities, in this order."""
        rules = [_rules(catalogue, quantity) for quantity in quantities]
        return Clipping(catalogue, *map(np.array, zip(*rules, strict=True)))

    def _variances(self, components: Array) -> Array:
        """The variance (..., n, J) that each of the `components` (..., n, J) is part of."""
        layout, parts = self.catalogue.design.layout, self.weights * components
        terms = layout.term_of[layout.estimated]
        return np.where(self.summed, parts @ (terms[:, None] == terms), parts)

    def clipped(self, points: Array, least: Array) -> Array:
        """The points (..., n, parameters), with `least` (..., J) for each variance below that."""
        out, variances_of = points.copy(), self.catalogue.design.variances_of
        components = out[..., self.catalogue.rank :]
        np.copyto(components, least, where=self._variances(components - least) < 0)
        if self.correlated.any():
            largest = np.sqrt(np.abs(components[..., variances_of])).prod(axis=-1)
            np.copyto(components, components.clip(-largest, largest), where=self.correlated)
        return out

    def overshoot(self, points: Array, gradients: Array, errors: Array) -> Array:
        """How far below zero each component's variance is, (..., n, J), in units of `errors`.

        It is zero unless the quantity's gradient (..., n, parameters) points further down.
        """
        rank = self.catalogue.rank
        variances = self._variances(points[..., rank:])
        chased = (variances < 0) & (gradients[..., rank:] * self.weights < 0)
        out: Array = np.divide(-variances, self._variances(errors), out=0 * variances, where=chased)
        return out


@remembered
def _rules(catalogue: Catalogue, quantity: Quantity) -> tuple[Array, Array, Array]:
    """One quantity's `weights`, `summed` and `correlated`, each (J,)."""
    design = catalogue.design
    layout = design.layout
    weights, correlated = 1.0 * design.is_variance, layout.is_covariance[layout.estimated]
    summed = np.zeros_like(correlated)
    for t in layout.correlated_terms:
        own = np.flatnonzero(layout.term_of[layout.estimated] == t)
        used = [j for j in own if catalogue.rank + j in quantity.uses]
        if len(used) < 2 and design.is_variance[used].all():
            correlated[own] = False
        elif (only := _only_sum(catalogue, quantity, own)) is not None:
            # A covariance stands twice in its matrix, and its packed coordinate is √2 times it.
            packed = np.zeros(layout.size)
            packed[layout.estimated[own]] = only * np.where(design.is_variance[own], 1, 0.5**0.5)
            weights[own] = only * _sign_of_form(layout.matrix(packed, t))
            summed[own], correlated[own] = True, False
    if correlated.any() and range_at_corners(catalogue, quantity) == (-np.inf, np.inf):
        correlated[:] = False
    return weights, summed, correlated


def _only_sum(catalogue: Catalogue, quantity: Quantity, components: Array) -> Array | None:
    """The weights of the one sum of these components that the quantity sees, if there is one."""
    gradients = quantity.gradient(_balanced_points(catalogue))[:, catalogue.rank + components]
    with np.errstate(all="ignore"):
        first, second = gradients / gradients[:, [np.abs(gradients[0]).argmax()]]
    return first if np.allclose(first, second, rtol=ROUNDING, atol=0.0) else None


@remembered
def _balanced_points(catalogue: Catalogue) -> Array:
    """Two points (2, parameters) where all effects add like amounts to a row's variance.

    In the user's units one effect can swamp the rest, and a share's gradient then loses its digits.
    """
    design, rank, weight = catalogue.design, catalogue.rank, catalogue.design.residual.mean_weight
    unit, points = (
        1.0 if design.layout.has_scale else 1 / weight,
        catalogue.generic ** [[1.0], [1.3]],
    )
    components = points[:, rank:] @ design.to_components[:, design.layout.estimated].T * unit
    components[:, design.layout.is_residual[design.layout.estimated]] /= weight
    components[:, design.layout.is_correlation[design.layout.estimated]] = [[0.6], [0.8]]
    return np.hstack([points[:, :rank] @ design.to_coefficients.T * unit**0.5, components])


def _sign_of_form(matrix: Array) -> int:
    """1 if the matrix is positive semi-definite, −1 if it is negative so, and otherwise 0."""
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    sizes[sizes == 0] = 1.0
    values = np.linalg.eigvalsh(matrix / outer(sizes, sizes))
    return int(values[0] > -ROUNDING) - int(values[-1] < ROUNDING)
