"""Tables from the data frames that users hold in memory."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import narwhals as nw
import pandas as pd

from poquim._errors import PoquimError
from poquim._reading.table import Table


def as_table(data: Any) -> Table:
    if isinstance(data, Table):
        return data
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame(dict(data))
        except ValueError as error:
            raise PoquimError(f"The columns do not form a table: {error}.") from None
    if isinstance(data, pd.DataFrame):
        names = [str(name) for name in data.columns]
        labels = dict(zip(names, data.columns, strict=True))
        return Table(names, cache(lambda name: data[labels[name]]), data.index)
    try:
        frame = nw.from_native(data)
    except TypeError:
        raise PoquimError(
            "The data must be a pandas, polars or Arrow table, or a dict of columns, not "
            f"{type(data).__name__}."
        ) from None
    eager = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return Table(eager.columns, cache(lambda name: _series(eager[name])), pd.RangeIndex(len(eager)))


def _series(column: Any) -> pd.Series:
    """The column in pandas, without going through pyarrow."""
    if column.dtype in (nw.Categorical, nw.Enum):
        levels = column.dtype.categories if column.dtype == nw.Enum else None
        return pd.Series(pd.Categorical(column.cast(nw.String).to_numpy(), categories=levels))
    if column.dtype.is_integer() and column.null_count():
        # As floats, long ids would merge.
        values, absent = column.fill_null(0).to_numpy(), column.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(values, absent))
    if column.dtype.is_nested():
        return pd.Series(column.to_list())
    return pd.Series(column.to_numpy())
