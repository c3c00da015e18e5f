"""The estimator of Jiang (2005), Theorems 1 and 3, exactly."""

from functools import cached_property

from poquim._arrays import Array
from poquim._covariance.base import Gaussian, Parts
from poquim._covariance.cells import CellSums
from poquim._covariance.quadruples import QuadrupleSums
from poquim._errors import PoquimError


class Paper(Gaussian):
    @cached_property
    def _sums(self) -> CellSums | QuadrupleSums:
        point, structure = self.point, self.point.structure
        for term in structure.terms.values():
            if term.width > 1:
                raise PoquimError(
                    f'cov="poquim" is not defined for correlated effects such as {term.label}. '
                    'Use cov="robust", or make the effects independent with ||.'
                )
        residuals = point.problem.y - point.beta @ structure.x
        if all(term.plain for term in structure.terms.values()):
            return CellSums(point, residuals)
        return QuadrupleSums(point, residuals)

    @cached_property
    def parts(self) -> Parts:
        observed, expected = self._sums.fourth()
        return Parts(observed, self.information - expected)

    @cached_property
    def cross(self) -> Array:
        return self._sums.third()
