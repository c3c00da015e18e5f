"""Rows with one variance, which weights may divide."""

from functools import partial

import numpy as np

from poquim._common.arrays import Array, Index
from poquim._design.residuals.protocol import Residual, ResidualArguments, ResidualColumns
from poquim._design.residuals.weights import column_name, positive_numbers, weighting
from poquim._reading.table import Table


class Independent(Residual):
    """The default structure, and the one that the paper assumes."""

    also_reads = ("weights", "correlation")

    @classmethod
    def read(cls, arguments: ResidualArguments, table: Table) -> ResidualColumns:
        if arguments.weights is None:
            return ResidualColumns([], partial(_on_rows, None, None))
        weights = positive_numbers(arguments.weights, table, "weights")
        source = column_name(arguments.weights)
        absent = [(source or "weights", np.isnan(weights))]
        return ResidualColumns(absent, partial(_on_rows, weights, source))

    def new_row_parts(self, table: Table) -> Array:
        """Each new row's 1/weight, (1, n). Its weight is 1 unless a column gave the fit's."""
        sizes = np.full((1, len(table)), self.mean_weight)
        if self.source is not None:
            sizes /= positive_numbers(self.source, table, "weights")
        return sizes

    @property
    def notes(self) -> list[str]:
        if self.root_weights is None and self.mean_weight == 1:
            return []
        return ["The residual variance, and any share of the total, is at weight 1."]

    def one_row_cautions(self, group: str) -> list[str]:
        if self.root_weights is None:
            return []
        return [
            f"'{group}' has one row in each level, so these weights look like inverse sampling "
            "variances. Weights fix those variances only up to a factor. For a meta-analysis or a "
            "Fay-Herriot model, pass the variances themselves as known_variance."
        ]


def _on_rows(weights: Array | None, source: str | None, rows: Index) -> Independent:
    """The structure on the rows that are used, from the weights of all rows."""
    if weights is None:
        return Independent()
    return Independent(**weighting(weights[rows]), source=source)
