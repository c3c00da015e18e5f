"""Arguments that give a positive number for each row: weights, or sampling variances."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._reading.column import read_numbers
from poquim._reading.frames import as_column
from poquim._reading.table import Table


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


def column_name(given: object) -> str | None:
    """The argument if it names a column, and None if it gives the numbers themselves."""
    return given if isinstance(given, str) else None


def mean_and_roots(weights: Array) -> tuple[float, Array | None]:
    """The mean weight, and the roots (N,) of the weights' ratios to it, or None if all are 1."""
    if (weights == weights[0]).all():
        return float(weights[0]), None
    return float(weights.mean()), np.sqrt(weights / weights.mean())
