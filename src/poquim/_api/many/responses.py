"""The responses of `fit_many`, matched to the rows of the data."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from poquim._common.errors import PoquimError
from poquim._common.phrases import composed
from poquim._reading.frames import as_table, check_row_labels
from poquim._reading.table import Table


def response_table(responses: Any, table: Table) -> tuple[list[Any], Table]:
    """The responses' names, and the table that holds them."""
    if isinstance(responses, str):
        responses = [responses]
    if isinstance(responses, pd.Series) and responses.dtype.kind == "f":
        responses = responses.to_frame()
    labelled = isinstance(responses, pd.DataFrame) or (
        isinstance(responses, Mapping) and any(isinstance(v, pd.Series) for v in responses.values())
    )
    if (
        isinstance(responses, np.ndarray)
        and responses.dtype.kind in "biuf"
        and responses.ndim in (1, 2)
    ):
        values: Any = np.ma.filled(np.ma.asarray(responses, dtype=float), np.nan)
        responses = pd.DataFrame(values, table.index if len(values) == len(table) else None)
    if hasattr(responses, "columns") or isinstance(responses, Mapping):
        source = as_table(responses)
        _check_rows(source, table, labelled)
        names = list(responses.columns if isinstance(responses, pd.DataFrame) else source.names)
    elif isinstance(responses, Iterable) and getattr(responses, "ndim", 1) == 1:
        names, source = list(responses), table
    else:
        raise PoquimError("The responses must be a list of column names, a table or an array.")
    if not names:
        raise PoquimError("There are no responses to fit.")
    for name in names:
        source.check(composed(str(name)))
    return names, source


def _check_rows(source: Table, table: Table, labelled: bool) -> None:
    """Refuse responses whose rows do not match the data's, in number or in their labels."""
    if len(source) != len(table):
        raise PoquimError(
            f"The responses have {len(source):,} rows, but the data have {len(table):,}."
        )
    if labelled:
        check_row_labels(source.index, table.index, "The responses and the data")
