"""Arguments that give a positive number for each row: weights, or sampling variances."""

from typing import TypedDict

import numpy as np

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._reading.column import read_numbers
from poquim._reading.frames import as_column
from poquim._reading.table import Table

# A row with this many times the median weight is already fitted all but exactly, and a greater
# weight would only cost the other rows their digits.
MOST_WEIGHT = 1e8


def given_numbers(given: object, table: Table, noun: str) -> Array:
    """A column's name, or one number a row, as floats. A missing one is NaN."""
    source = table if isinstance(given, str) else as_column(given, table, noun)
    return read_numbers(source, given if isinstance(given, str) else noun, False)


def positive_numbers(given: object, table: Table, noun: str) -> Array:
    """The numbers (N,) that an argument gives, if all that are not missing are positive."""
    return checked_positive(given_numbers(given, table, noun), table, noun)


def checked_positive(values: Array, table: Table, noun: str) -> Array:
    """The values (N,) for the table's rows, if all that are not missing are positive and finite."""
    if (bad := (values <= 0) | np.isinf(values)).any():
        raise PoquimError(
            f"The {noun} must be positive and finite, but {table.where(int(bad.argmax()))} has "
            f"{values[bad][0]:g}. Correct it, or remove rows that should not count."
        )
    return values


def column_name(given: object) -> str | None:
    """The argument if it names a column, and None if it gives the numbers themselves."""
    return given if isinstance(given, str) else None


class Weighting(TypedDict):
    """The members of a `Residual` that its weights settle."""

    mean_weight: float
    root_weights: Array | None
    capped: int


def weighting(weights: Array) -> Weighting:
    """What a residual structure keeps of the weights (N,) of the rows that are used."""
    if (weights == weights[0]).all():
        return {"mean_weight": float(weights[0]), "root_weights": None, "capped": 0}
    capped = 0
    if weights.max() > MOST_WEIGHT * weights.min():
        most = MOST_WEIGHT * np.quantile(weights, 0.5, method="higher")
        capped, weights = int(np.count_nonzero(weights > most)), np.minimum(weights, most)
    mean = float(weights.mean())
    return {"mean_weight": mean, "root_weights": np.sqrt(weights / mean), "capped": capped}
