"""Options that give a value for each row: weights, known variances, the residual's factor."""

import numpy as np

from poquim._common.arrays import Array, Index
from poquim._common.errors import PoquimError
from poquim._common.phrases import listing
from poquim._design.residuals.protocol import Residual
from poquim._formula.values import Value
from poquim._reading.column import read_column, read_numbers
from poquim._reading.frames import as_column
from poquim._reading.table import Table

# A level of `residual_by` with fewer rows is refused; below the second, it gets a caution.
LEAST_ROWS = 2
FEW_ROWS = 6


def positive_numbers(given: object, table: Table, noun: str) -> Array:
    """A column's name, or one number a row, as floats. A missing one is NaN."""
    source = table if isinstance(given, str) else as_column(given, table, noun)
    values = read_numbers(source, given if isinstance(given, str) else noun, finite=False)
    if (bad := (values <= 0) | np.isinf(values)).any():
        raise PoquimError(
            f"The {noun} must be positive and finite, but {table.where(int(bad.argmax()))} has "
            f"{values[bad][0]:g}. Correct it, or remove rows that should not count."
        )
    return values


def residual_factor(table: Table, column: object) -> Value:
    if not isinstance(column, str):
        raise PoquimError(f"residual_by must be a column's name, not {type(column).__name__}.")
    return Value.of_column(read_column(table, column, "labels")).as_factor()


def by_level(
    residual: Residual, column: str, factor: Value, rows: Index
) -> tuple[Residual, list[str]]:
    """The residual with a variance for each level that these rows have, and any caution."""
    factor = factor.used(rows)
    labels, codes = factor.labels.tolist(), factor.data[rows]
    sizes = np.bincount(codes)
    if len(labels) < 2:
        raise PoquimError(
            f"residual_by needs two or more levels, and '{column}' has '{labels[0]}'."
        )
    if (sizes < LEAST_ROWS).any():
        raise PoquimError(
            f"The level(s) {listing(np.array(labels)[sizes < LEAST_ROWS])} of '{column}' have only "
            "one row, too few for a residual variance of their own. Pool them with others."
        )
    cautions = [
        f"The level(s) {listing(np.array(labels)[sizes < FEW_ROWS])} of '{column}' have fewer than "
        f"{FEW_ROWS} rows, too few to estimate a residual variance well."
    ]
    out = Residual(residual.mean_weight, residual.root_weights, False, column, tuple(labels), codes)
    return out, cautions if sizes.min() < FEW_ROWS else []
