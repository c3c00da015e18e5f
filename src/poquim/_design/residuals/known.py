"""Known sampling variances, as in a meta-analysis or a small-area model."""

from functools import partial
from typing import ClassVar

import numpy as np

from poquim._common.arrays import Array, Index
from poquim._common.errors import PoquimError
from poquim._design.residuals.protocol import Residual, ResidualArguments, ResidualColumns
from poquim._design.residuals.weights import column_name, positive_numbers, weighting
from poquim._reading.table import Table

_NOUN = "sampling variances"


class KnownVariances(Residual):
    """The weights are the inverses of the variances, and the one parameter is held."""

    argument: ClassVar[str | None] = "known_variance"
    also_reads: ClassVar[tuple[str, ...]] = ("correlation",)
    refusal = "which already gives each row's residual variance"
    weights_argument, noun, power = "known_variance", _NOUN, -1.0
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
        (rank, rows), solved, own = x.shape, self._solved(x), np.ones(1)
        if self.dependence is not None:
            own = self.covariance(np.ones(1)).inverse_diagonal
        left = own - np.einsum("pn,pn->n", solved, np.linalg.solve(x @ solved.T, solved))
        return float((rows - rank) / (self.mean_weight * self.weighted(self.weighted(left)).sum()))

    def cochran_q(self, x: Array, y: Array) -> float:
        solved = self._solved(x)
        left = y - np.linalg.solve(x @ solved.T, solved @ y) @ x
        return float(self.mean_weight * left @ self._solved(left))

    def _solved(self, vectors: Array) -> Array:
        """The inverse of the sampling errors' correlation matrix, times the vectors (..., N)."""
        return vectors if self.dependence is None else self.covariance(np.ones(1)).solve(vectors)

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
