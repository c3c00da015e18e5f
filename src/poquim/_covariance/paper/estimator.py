"""Theorems 1 and 3, exactly."""

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.memo import lazy
from poquim._covariance.few_levels import kurtosis_cautions
from poquim._covariance.paper.cells import CellSums
from poquim._covariance.paper.quadruples import QuadrupleSums
from poquim._covariance.protocol import Estimator, Parts, sandwich
from poquim._design.design import Design
from poquim._likelihood import Evaluation
from poquim._solver import Structure


class Paper(Estimator):
    """POQUIM itself, from the products of four raw residuals."""

    name, label = "poquim", "POQUIM"
    description = (
        "do not assume normality: they use the partially observed quasi-information matrix of "
        "Jiang (2005, Annals of Statistics)"
    )
    can_be_negative = True

    def __init__(self, point: Evaluation) -> None:
        _check_defined(structure := point.structure)
        if structure.is_iterative:
            point = point.under(structure.exact_for('cov="poquim"', "Use the default covariance."))
        super().__init__(point)
        residuals = point.working.response - point.beta @ structure.x
        plain = all(term.plain for term in structure.terms.values())
        self._sums = (CellSums if plain else QuadrupleSums)(point.working, residuals)

    @lazy
    def parts(self) -> Parts:
        observed, expected = self._sums.fourth()
        return Parts(observed, self.point.information - expected)

    @lazy
    def components(self) -> Array:
        return sandwich(self.point.inverse_information, self.parts.observed + self.parts.estimated)

    @lazy
    def cross(self) -> Array:
        out: Array = self.coefficients @ self._sums.third() @ self.point.inverse_information
        return out

    def cautions(self, design: Design) -> list[str]:
        """The cautions for few levels, with the weight n⁴ for n rows, as in the paper's eq. 16."""
        advice, terms = ' Use cov="robust".', design.numbered
        return kurtosis_cautions(design, self.name, lambda t: terms[t].sizes ** 4.0, advice)

    def negative_variance(self, subject: str) -> str:
        return super().negative_variance(subject) + (
            " The paper's estimator uses raw residuals, in which one term's noise can swamp "
            'another\'s kurtosis. Use cov="robust".'
        )


def _check_defined(structure: Structure) -> None:
    """Refuse a model that the paper's theorems do not cover."""
    related = any(term.related for term in structure.terms.values())
    structure.residual.check_independent('cov="poquim"', 'Use "robust", the default.')
    if related or not structure.residual.is_homogeneous:
        option = "related" if structure.residual.is_homogeneous else structure.residual.argument
        raise PoquimError(
            f'cov="poquim" is not defined for a model with {option}. Use cov="robust".'
        )
    for term in structure.terms.values():
        if term.width > 1:
            raise PoquimError(
                f'cov="poquim" is not defined for correlated effects such as {term.label}. '
                'Use cov="robust", or make the effects independent with ||.'
            )
