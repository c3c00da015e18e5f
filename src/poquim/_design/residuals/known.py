"""Known sampling variances, as in a meta-analysis or a small-area model."""

from functools import partial

import numpy as np

from poquim._common.arrays import Array, Index
from poquim._common.errors import PoquimError
from poquim._design.residuals.protocol import Residual, ResidualArguments, ResidualColumns
from poquim._design.residuals.weights import column_name, positive_numbers, weighting
from poquim._reading.table import Table

_NOUN = "sampling variances"


class KnownVariances(Residual):
    """The weights are the inverses of the variances, and the one parameter is held."""

    argument = "known_variance"
    refusal = "which already gives each row's residual variance"
    weights_argument, noun, power = argument, _NOUN, -1.0
    is_known = True

    @classmethod
    def read(cls, arguments: ResidualArguments, table: Table) -> ResidualColumns:
        variances = positive_numbers(arguments.known_variance, table, _NOUN)
        source = column_name(arguments.known_variance)
        absent = [(source or _NOUN, np.isnan(variances))]
        return ResidualColumns(absent, partial(_on_rows, variances, source))

    @property
    def held(self) -> tuple[bool, ...]:
        return (True,)

    def frequencies(self, rows: int) -> Array:
        return np.ones(rows)

    def new_row_parts(self, table: Table) -> Array:
        if self.source is None:
            raise PoquimError(
                "observation=True for new rows needs known_variance to name a column."
            )
        return self.mean_weight * positive_numbers(self.source, table, _NOUN)[None]

    def sampling_errors(self, rows: int) -> Array:
        return self.unweighted(np.full(rows, self.mean_weight**-0.5))

    def typical_variance(self, x: Array) -> float:
        """ṽ = (N − p) / tr P, with P taken where the known variances are all of V."""
        left = 1 - np.einsum("pn,pn->n", x, x) / x.shape[1]
        return float(left.sum() / (self.mean_weight * self.weighted(self.weighted(left)).sum()))

    def cochran_q(self, squares: float) -> float:
        return self.mean_weight * squares

    @property
    def title_options(self) -> list[str]:
        return ["known variances"]

    @property
    def summary_quantities(self) -> list[str]:
        return ["i2"]

    @property
    def notes(self) -> list[str]:
        return ["Shares are of a total that includes the typical sampling variance."]

    @property
    def normality_notes(self) -> list[str]:
        return ["The sampling errors are taken to be normal."]


def _on_rows(variances: Array, source: str | None, rows: Index) -> KnownVariances:
    """The structure on the rows that are used, from the variances of all rows."""
    return KnownVariances(**weighting(1 / variances[rows]), source=source)
