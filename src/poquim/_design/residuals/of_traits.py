"""The residual of several traits, each of which is put on a scale of its own."""

from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array
from poquim._common.symmetric import triangle
from poquim._design.dependence.across_traits import AcrossTraits
from poquim._design.residuals.independent import Independent
from poquim._design.residuals.protocol import Residual
from poquim._design.traits import Stack, Traits
from poquim._reading.table import Table


@dataclass(frozen=True, eq=False, kw_only=True)
class OfTraits(Independent):
    """The residual of stacked rows, whose `records` have an independent one for any single trait.

    The root weights are the records' own, over the `scales` (k,) of the traits.
    """

    dependence: AcrossTraits
    records: Residual
    scales: Array

    @staticmethod
    def of(records: Residual, traits: Traits, scales: Array) -> "OfTraits":
        """The residual of these `traits`, from that of their `records`."""
        stack = traits.stack
        roots = stack.on_rows(records.weighted(np.ones(len(traits.index))))
        return OfTraits(
            mean_weight=records.mean_weight,
            root_weights=roots / scales[stack.traits],
            capped=records.capped,
            dependence=AcrossTraits.of(stack, traits.index),
            records=records,
            scales=scales,
        )

    @property
    def traits(self) -> tuple[str, ...]:
        return self.dependence.labels

    def transform(self, width: int) -> Array:
        return np.diag(self.scales)

    def frequencies(self, rows: int) -> Array:
        subjects = self.dependence.subjects
        return np.asarray(self.records.frequencies(subjects.count)[subjects.codes])

    def new_row_parts(self, table: Table) -> Array:
        """The multiples (J_R, nk) of σ that make the variance of each trait of each new record."""
        stack = Stack.complete(self.traits, len(table))
        sizes = stack.on_rows(self.records.new_row_parts(table)) * self.scales[stack.traits] ** 2
        return self.dependence.at_visits(sizes, stack.traits)

    def describe(self, j: int) -> str:
        return f"The residual variance of '{self.traits[triangle(len(self.traits))[j][0]]}'"

    @property
    def notes(self) -> list[str]:
        return self.records.notes
