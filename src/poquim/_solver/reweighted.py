"""The effects' equations under row weights that change, as a generalised model's do."""

from poquim._common.arrays import Array
from poquim._common.memo import lazy
from poquim._solver.elimination.equations import Equations
from poquim._solver.iterative.determinant import Bounded
from poquim._solver.projection.forms import Forms
from poquim._solver.projection.inverse import Inverse
from poquim._solver.projection.rows import GroupedRows
from poquim._solver.projection.unit_vectors import UnitVectors
from poquim._solver.structure import Structure

# An array (..., k, L) for each random term, by its number.
ByTerm = dict[int, Array]


class Reweighted:
    """The equations Z'WZ + Σ⁻¹ at σ (J,), where W has the `weights` (N,), with no X or response.

    The residual's entry of σ is not read. A weight may be zero or negative, and NotPositiveDefinite
    is raised if the equations then have no maximum.
    """

    def __init__(self, structure: Structure, sigma: Array, weights: Array) -> None:
        self.structure, self.sigma, self.weights = structure, sigma, weights
        self._equations = Equations(structure, sigma, weights, structure.link_values(weights))

    @property
    def logdet(self) -> float:
        """The log determinant of I + Z'WZΣ. With probes, only its differences are close."""
        return float(self._equations.effects_logdet) + self._equations.probed_logdet

    def logdet_within(self, error: float) -> Bounded:
        """`logdet` within this error, if work allows."""
        probed = self._equations.probed_logdet_within(error)
        return Bounded(float(self._equations.effects_logdet) + probed.value, probed.error)

    def redrawn(self, draw: int) -> "Reweighted":
        """The equations with one more draw of the probes' noise in their inverse."""
        out = object.__new__(Reweighted)
        out.structure, out.sigma, out.weights = self.structure, self.sigma, self.weights
        out._equations = self._equations.redrawn(draw)
        return out

    def solve(self, sides: ByTerm) -> tuple[ByTerm, ByTerm]:
        """The effects α that solve the equations for each of c `sides` (c, k, L), and their scores.

        A level's scores are Σ_t⁻¹ times its effects. Where the sides are Z'Wv, `Term.to_levels`
        takes those to Z'V⁻¹v.
        """
        equations = self._equations
        scores, effects = map(equations.by_term, equations.solve(equations.joined(sides)))
        return effects, scores

    @lazy
    def _inverse(self) -> Inverse:
        """The inverse C of the equations, on the entries that the pattern stores."""
        return Inverse(self._equations)

    @lazy
    def row_variances(self) -> Array:
        """The variance h (N,) of each row's Zα given the data."""
        if all(term.general is None for term in self.structure.terms.values()):
            return GroupedRows(self._inverse).explained
        rows = UnitVectors(self._equations).loadings
        return Forms(self._inverse).between(rows, rows)

    def precision(self, t: int) -> Array:
        """H_l = Z_l'V⁻¹Z_l (k, k, L) for each level of a grouping factor t."""
        return self._inverse.precision(t)

    def precision_total(self, t: int) -> Array:
        """The sum (k, k) of H_l over the units of any term t."""
        return self._inverse.precision_total(t)
