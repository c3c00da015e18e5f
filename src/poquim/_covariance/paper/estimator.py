"""Theorems 1 and 3, exactly."""

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.memo import lazy
from poquim._covariance.paper.cells import CellSums
from poquim._covariance.paper.quadruples import QuadrupleSums
from poquim._covariance.protocol import Calibration, Inflation, Parts, sandwich
from poquim._likelihood import Evaluation
from poquim._solver import Structure


class Paper:
    def __init__(self, point: Evaluation) -> None:
        _check_defined(point.structure)
        self.point, structure = point, point.structure
        residuals = point.working.response - point.beta @ structure.x
        plain = all(term.plain for term in structure.terms.values())
        self._sums = (CellSums if plain else QuadrupleSums)(point.working, residuals)

    @lazy
    def parts(self) -> Parts:
        observed, expected = self._sums.fourth()
        return Parts(observed, self.point.information - expected)

    @lazy
    def components(self) -> Array:
        return sandwich(self.point, self.parts.observed + self.parts.estimated)

    @property
    def coefficients(self) -> Array:
        return self.point.beta_covariance

    @lazy
    def cross(self) -> Array:
        out: Array = self.coefficients @ self._sums.third() @ self.point.inverse_information
        return out

    def calibration(self, directions: Array) -> Calibration:
        return Calibration.normal(directions)

    def inflation(self, rows: Array, joint: bool) -> Inflation:
        return Inflation()


def _check_defined(structure: Structure) -> None:
    related = any(term.related for term in structure.terms.values())
    if option := structure.residual.argument or ("related" if related else None):
        raise PoquimError(
            f'cov="poquim" is not defined for a model with {option}. Use cov="robust".'
        )
    for term in structure.terms.values():
        if term.width > 1:
            raise PoquimError(
                f'cov="poquim" is not defined for correlated effects such as {term.label}. '
                'Use cov="robust", or make the effects independent with ||.'
            )
