"""A known sampling covariance, as in a meta-analysis whose effects share a sample."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from poquim._common.arrays import Array, Index, Matrix
from poquim._common.errors import PoquimError, warn
from poquim._common.phrases import composed, listing, nearest
from poquim._design.dependence.given import Given
from poquim._design.identifiers import Identifiers
from poquim._design.residuals.known import KnownVariances
from poquim._design.residuals.protocol import Residual, ResidualArguments, ResidualColumns
from poquim._design.residuals.weights import checked_positive, weighting
from poquim._reading.frames import is_unlabelled
from poquim._reading.table import RowNames, Table

_NAME = "known_covariance"
# Two triangles whose correlations differ by less than this are one matrix, but for rounding.
SYMMETRIC = 1e-6


class KnownCovariance(KnownVariances):
    """The matrix's diagonal gives the weights, and its correlations the dependence."""

    argument, also_reads = _NAME, ()
    refusal = "which already gives the rows' variances and covariances"

    @classmethod
    def read(cls, arguments: ResidualArguments, table: Table) -> ResidualColumns:
        matrix = _matched(arguments.known_covariance, table)
        variances = checked_positive(matrix.diagonal(), table, f"variances in {_NAME}")
        build = partial(_on_rows, matrix, table.without_columns())
        return ResidualColumns([(_NAME, np.isnan(variances))], build)

    def new_row_parts(self, table: Table) -> Array:
        raise PoquimError(
            f"{_NAME} has no sampling variance for a new row, so leave out observation=True."
        )

    @property
    def title_options(self) -> list[str]:
        return ["known covariance"]


def _matched(given: Any, table: Table) -> Matrix:
    """The user's matrix as a sparse one (N, N), in the order of the table's rows."""
    try:
        if isinstance(given, str) or np.iscomplexobj(given):
            raise TypeError
        values: Matrix = (
            given if sparse.issparse(given) else np.ma.array(given, dtype=float).filled(np.nan)
        )
    except (TypeError, ValueError):
        raise PoquimError(
            f"{_NAME} must be a square matrix of numbers: an array, a sparse array or a DataFrame. "
            "Join a list of blocks with scipy.sparse.block_diag. For a column of variances, use "
            "known_variance."
        ) from None
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        shape = " × ".join(f"{size:,}" for size in values.shape) or "one number"
        raise PoquimError(
            f"{_NAME} must be a square matrix, not {shape}. For variances, use known_variance."
        )
    matrix = sparse.csr_array(values, dtype=float, copy=True)
    if isinstance(given, pd.DataFrame) and (rows := _labelled_rows(given.index, table)) is not None:
        return matrix[rows][:, _labelled_columns(given)[rows]]
    if matrix.shape[0] != len(table):
        raise PoquimError(
            f"{_NAME} has {matrix.shape[0]:,} rows, but the data have {len(table):,}. It needs one "
            "for each row of the data, in their order, even for those with missing values."
        )
    return matrix[:, _labelled_columns(given)] if isinstance(given, pd.DataFrame) else matrix


def _labelled_rows(labels: pd.Index, table: Table) -> Array | None:
    """The place (N,) among a matrix's `labels` of each of the data's rows, or None for its own.

    The labels are those of the data's index, or of the column that their own index is named for.
    """
    name = composed(str(labels.name))
    # A file's rows have no labels of their own.
    if labels.name is not None and not table.typed and name not in table.names:
        raise PoquimError(
            f"The top left cell of {_NAME} has '{name}', which is neither a variance nor the name "
            f"of a column of the data. {nearest(name, table.names)}"
        )
    own = pd.Index(table.raw(name)) if name in table.names else table.index
    if own.equals(labels):
        return None
    source = f"'{name}'" if name in table.names else "the data's index"
    for index, subject in ((labels, _NAME), (own, source)):
        if not index.is_unique:
            raise PoquimError(
                f"The rows of {_NAME} cannot be matched by label, since {subject} has "
                f"{listing(index[index.duplicated()], 1)} twice. Pass an array, to go by position."
            )
    places = Identifiers.of(labels).find(Identifiers.of(own))
    is_bare = is_unlabelled(labels) and name not in table.names and len(labels) == len(own)
    if is_bare:
        how = "by position" if places.min() < 0 else "to the data's index, and not by position"
        warn(
            f"{_NAME} is a DataFrame whose labels only count its rows, so it is matched {how}. To "
            "go by position, pass an array."
        )
    if places.min() >= 0:
        return places
    if is_bare:
        return None
    raise PoquimError(
        f"{_NAME} has no row labelled {listing(own[places < 0])}, from {source}. Label it with the "
        "data's index, or name its index for the column that has its labels. To go by position, "
        "give it no labels."
    )


def _labelled_columns(frame: pd.DataFrame) -> Array:
    """The column (n,) of each row: the one with its label, or if none has any, its position."""
    places = np.full(len(frame), -1)
    if frame.columns.is_unique and not (is_unlabelled(frame.index) or is_unlabelled(frame.columns)):
        places = Identifiers.of(frame.columns).find(Identifiers.of(frame.index))
    if places.min() < 0 <= places.max():
        raise PoquimError(
            f"{_NAME} has no column for the row(s) {listing(frame.index[places < 0])}."
        )
    return places if places.min() >= 0 else np.arange(len(frame))


def _on_rows(matrix: Matrix, table: Table, rows: Index) -> Residual:
    """The structure on the rows that are used, from the matrix of all rows."""
    where, own = RowNames(table, None if isinstance(rows, slice) else rows), matrix[rows][:, rows]
    own.eliminate_zeros()
    scale = sparse.diags_array(own.diagonal() ** -0.5)
    correlations = sparse.coo_array(scale @ own @ scale)
    gaps = sparse.coo_array(correlations - correlations.T)
    for entries, bad, fault in (
        (correlations, ~np.isfinite(correlations.data), "has a missing or infinite covariance"),
        (gaps, np.abs(gaps.data) > SYMMETRIC, "is not symmetric: it has two covariances"),
    ):
        if bad.any():
            first, second = (where(int(each[bad][0])) for each in entries.coords)
            raise PoquimError(f"{_NAME} {fault} between {first} and {second}.")
    plain = KnownCovariance(**weighting(1 / own.diagonal()))
    if own.nnz == own.shape[0]:
        return plain
    symmetric = sparse.csr_array(correlations + correlations.T) / 2
    return replace(plain, dependence=Given.of(symmetric, where))
