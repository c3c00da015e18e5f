"""The responses of `fit_many`, matched to the rows of the data."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from poquim._common.errors import PoquimError
from poquim._common.phrases import composed
from poquim._reading.frames import as_table, check_row_labels
from poquim._reading.table import Table


def column_table(given: Any, table: Table, noun: str) -> tuple[list[Any], Table]:
    """The names of the responses, or of their weights, and the table that holds them."""
    if isinstance(given, str):
        given = [given]
    if isinstance(given, pd.Series) and given.dtype.kind == "f":
        given = given.to_frame()
    labelled = isinstance(given, pd.DataFrame) or (
        isinstance(given, Mapping) and any(isinstance(v, pd.Series) for v in given.values())
    )
    if isinstance(given, np.ndarray) and given.dtype.kind in "biuf" and given.ndim in (1, 2):
        values: Any = np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
        given = pd.DataFrame(values, table.index if len(values) == len(table) else None)
    if hasattr(given, "columns") or isinstance(given, Mapping):
        source = as_table(given)
        _check_rows(source, table, labelled, noun)
        names = list(given.columns if isinstance(given, pd.DataFrame) else source.names)
    elif isinstance(given, Iterable) and getattr(given, "ndim", 1) == 1:
        names, source = list(given), table
    else:
        raise PoquimError(f"The {noun} must be a list of column names, a table or an array.")
    if not names:
        raise PoquimError(f"There are no {noun} to fit.")
    for name in names:
        source.check(composed(str(name)))
    return names, source


def _check_rows(source: Table, table: Table, labelled: bool, noun: str) -> None:
    """Refuse columns whose rows do not match the data's, in number or in their labels."""
    if len(source) != len(table):
        raise PoquimError(
            f"The {noun} have {len(source):,} rows, but the data have {len(table):,}."
        )
    if labelled:
        check_row_labels(
            source.index, table.index, f"The {noun} and the data", may_be_filtered=True
        )
