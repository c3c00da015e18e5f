"""The spread that a family gives each row about its mean, in the residual's place."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, Self

import numpy as np

from poquim._common.arrays import Array, Index
from poquim._common.errors import PoquimError
from poquim._design.residuals.protocol import (
    LatentVariance,
    Residual,
    ResidualArguments,
    ResidualColumns,
)
from poquim._design.residuals.weights import column_name, given_numbers
from poquim._formula.frame import ResponseForm
from poquim._reading.table import Table

SHAPE = "shape"


class Traits(Protocol):
    """What a design needs to know of a family. `Family`, in a later stage, documents them."""

    @property
    def name(self) -> str: ...
    @property
    def has_shape(self) -> bool: ...
    @property
    def has_trials(self) -> bool: ...
    @property
    def latent(self) -> LatentVariance: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class OfFamily(Residual):
    """The one parameter is the dispersion, 1 / shape. It is held if the `family` has no shape.

    The rows are not weighted, since the likelihood weights them anew at each point. The user's
    `weights` (N,) are whole numbers that multiply each row's log density.
    """

    argument, also_reads, is_additive = "family", ("weights",), False
    refusal = "which gives each row its variance, and has no residuals to correlate"

    family: Traits
    weights: Array | None = None

    @classmethod
    def read(cls, arguments: ResidualArguments, table: Table) -> ResidualColumns:
        if arguments.weights is None:
            return ResidualColumns([], partial(_on_rows, arguments.family, None))
        weights = cls.as_weights(given_numbers(arguments.weights, table, cls.noun), table)
        absent = [(column_name(arguments.weights) or cls.noun, np.isnan(weights))]
        return ResidualColumns(absent, partial(_on_rows, arguments.family, weights))

    @classmethod
    def as_weights(cls, numbers: Array, table: Table) -> Array:
        """The numbers (N,) if they are counts. A row that counts for nothing is left out."""
        with np.errstate(invalid="ignore"):
            bad = (numbers < 0) | np.isinf(numbers) | ~(is_whole(numbers) | np.isnan(numbers))
        if bad.any():
            raise PoquimError(
                "With a family, weights are whole numbers: a proportion's trials, or how many "
                f"times a row counts. But {table.where(int(bad.argmax()))} has {numbers[bad][0]:g}"
                ". Survey and precision weights are not supported. For an exposure, add "
                "offset(log(exposure)) to the formula."
            )
        return np.where(numbers < 0.5, np.nan, np.rint(numbers))

    @classmethod
    def response_form(cls, arguments: ResidualArguments) -> ResponseForm:
        return ResponseForm.OUTCOMES if arguments.family.has_trials else ResponseForm.NUMBERS

    def with_weights(self, weights: Array) -> Self:
        return replace(self, weights=weights)

    @property
    def held(self) -> tuple[bool, ...]:
        return (not self.family.has_shape,)

    @property
    def reciprocal_name(self) -> str:
        return SHAPE

    @property
    def repeats(self) -> Array | None:
        return self.weights

    def frequencies(self, rows: int) -> Array:
        return np.ones(rows) if self.weights is None else self.weights

    def subset(self, keep: Array) -> Self:
        return self if self.weights is None else self.with_weights(self.weights[keep])

    def new_row_parts(self, table: Table) -> Array:
        """Zeros (1, n), since a row's own spread is not added on the link scale."""
        return np.zeros((1, len(table)))

    @property
    def latent(self) -> LatentVariance:
        return self.family.latent

    def check_additive(self, subject: str, advice: str = "") -> None:
        raise PoquimError(
            f'{subject} belongs to the linear model, and is not offered for family="'
            f'{self.family.name}". {advice}'.strip()
        )

    @property
    def one_row_advice(self) -> str:
        return "The family's shape already gives each row a spread of its own, so drop the term."

    def describe(self, j: int) -> str:
        return f"The dispersion, 1 / {SHAPE},"


def is_whole(numbers: Array, tolerance: Array | float = 1e-8) -> Array:
    """Whether each of the numbers is whole, but for rounding."""
    return np.asarray(np.abs(numbers - np.rint(numbers)) <= tolerance + 1e-13 * np.abs(numbers))


def _on_rows(family: Traits, weights: Array | None, rows: Index) -> OfFamily:
    """The structure on the rows that are used, from the weights of all rows."""
    return OfFamily(family=family, weights=None if weights is None else weights[rows])
