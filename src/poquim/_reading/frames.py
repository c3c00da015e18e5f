"""Tables from the data frames that users hold in memory."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from poquim._common.errors import PoquimError, warn
from poquim._common.phrases import composed
from poquim._reading.table import Table


def is_unlabelled(index: pd.Index) -> bool:
    """Whether an index only counts the rows, as pandas's default does."""
    return bool(index.equals(pd.RangeIndex(len(index))))


def check_row_labels(
    first: pd.Index, second: pd.Index, subject: str, may_be_filtered: bool = False
) -> None:
    """Refuse two indexes of one length that do not name the same rows in the same order.

    One that only counts the rows may be no labels at all. If it shares none with the other, the
    rows go by position, with a caution. So they do if the second `may_be_filtered`, and has the
    gaps of that while the first only counts. `subject` names the two tables.
    """
    if first.equals(second):
        return
    words, others = (pd.Index(map(str, each.tolist())) for each in (first, second))
    if words.equals(others):
        return
    shared = words.isin(others)
    if shared.all():
        raise PoquimError(f"{subject} have the same row labels in different orders. Align them.")
    is_filtered = (
        may_be_filtered
        and is_unlabelled(first)
        and second.dtype.kind in "iu"
        and second.is_monotonic_increasing
        and second[-1] - second[0] >= len(second)
    )
    if (shared.any() and not is_filtered) or not (is_unlabelled(first) or is_unlabelled(second)):
        raise PoquimError(
            f"{subject} have different row labels. Align their indexes, or pass plain arrays to go "
            "by position."
        )
    warn(
        f"{subject} are matched by position, since only one of them has row labels. If that is "
        "right, pass plain arrays."
    )


def as_table(data: Any) -> Table:
    """The table of a pandas, polars or Arrow frame, a dict of columns or a structured array."""
    if isinstance(data, Table):
        return data
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        data = _from_columns(data)
    if isinstance(data, pd.DataFrame):
        labels = data.columns.tolist()
        return _table(labels, lambda i: _dense(data[labels[i]]), data.index)
    if type(data).__module__.startswith("pyarrow") and hasattr(data, "column_names"):
        return _table(
            data.column_names, lambda i: _from_arrow(data.column(i)), pd.RangeIndex(len(data))
        )
    import narwhals as nw

    try:
        frame = nw.from_native(data)
    except TypeError:
        raise PoquimError(
            "The data must be a pandas, polars or Arrow table, or a dict of columns, not "
            f"{type(data).__name__}."
        ) from None
    try:
        eager = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    except Exception as error:  # A lazy query can fail in any way.
        raise PoquimError(f"The lazy table cannot be computed: {error}") from None
    names = eager.columns
    return _table(names, lambda i: _from_narwhals(eager[names[i]]), pd.RangeIndex(len(eager)))


def _table(labels: list[Any], fetch: Callable[[int], pd.Series], index: pd.Index) -> Table:
    names = [composed(str(label)) for label in labels]
    place = {name: i for i, name in enumerate(names)}

    @cache
    def column(name: str) -> pd.Series:
        try:
            out = fetch(place[name])
        except Exception as error:  # Each library has its own errors for a type it cannot convert.
            raise PoquimError(f"Column '{name}' cannot be read: {error}") from None
        if out.ndim != 1:
            raise PoquimError(f"The data have several columns under the name '{name}'.")
        return out

    return Table(names, column, index)


def _dense(column: pd.Series) -> pd.Series:
    if isinstance(column, pd.Series) and isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(column, pd.Series) and isinstance(column.dtype, pd.ArrowDtype):
        import pyarrow

        return _from_arrow(pyarrow.chunked_array(pyarrow.array(column)))
    return column


def _from_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """Series align by label. Beside them, a plain array has no labels to align by."""
    indexes = [column.index for column in columns.values() if isinstance(column, pd.Series)]
    plain = any(np.ndim(c) for c in columns.values() if not isinstance(c, pd.Series | list))
    plain |= any(isinstance(column, list) for column in columns.values())
    if plain and any(not index.equals(indexes[0]) for index in indexes):
        raise PoquimError(
            "The columns mix plain arrays with Series whose indexes differ, so the rows cannot be "
            "matched. Align the Series, or build a DataFrame."
        )
    try:
        return pd.DataFrame(
            {name: _unmasked(column) for name, column in columns.items()}, copy=False
        )
    except (TypeError, ValueError) as error:
        raise PoquimError(f"The columns do not form a table: {error}.") from None


def _unmasked(column: Any) -> Any:
    """The column in a form that pandas takes without losing its mask, or the digits of long ids."""
    if isinstance(column, list | tuple) and any(
        isinstance(cell, int | np.integer) and abs(int(cell)) >= 2**53 for cell in column
    ):
        return np.array(column, dtype=object)
    if not isinstance(column, np.ma.MaskedArray):
        return column
    if column.dtype.kind == "f":
        return column.filled(np.nan)
    return np.where(np.ma.getmaskarray(column), np.array(None), column.data.astype(object))


def as_column(values: Any, table: Table, name: str) -> Table:
    """A value for each row of the table, as a table with the one column `name`."""
    if isinstance(values, pd.Series | pd.DataFrame) and not values.index.equals(table.index):
        raise PoquimError(
            f"The {name} have a different index from the data. Name a column, or pass an array."
        )
    try:
        array = np.ma.asarray(values.to_numpy() if hasattr(values, "to_numpy") else values)
    except (TypeError, ValueError):
        array = np.ma.zeros(())
    if array.ndim != 1 or array.dtype.kind not in "biufO":
        raise PoquimError(f"The {name} must be a column's name, or one number for each row.")
    if len(array) != len(table):
        raise PoquimError(f"There are {array.size:,} {name} for {len(table):,} rows.")
    return as_table(pd.DataFrame({name: _unmasked(array)}, index=table.index))


def _from_arrow(column: Any) -> pd.Series:
    """Arrow's own conversion keeps a dictionary's order. Whole numbers with gaps stay whole."""
    import pyarrow

    if pyarrow.types.is_integer(column.type) and column.null_count:
        values = column.fill_null(0).to_numpy()
        return pd.Series(pd.arrays.IntegerArray(np.asarray(values), np.asarray(column.is_null())))
    return column.to_pandas()


def _from_narwhals(column: Any) -> pd.Series:
    """The column in pandas, without going through pyarrow."""
    import narwhals as nw

    if column.dtype in (nw.Categorical, nw.Enum):
        levels = column.dtype.categories if column.dtype == nw.Enum else None
        words = column.cast(nw.String).to_numpy()
        return pd.Series(pd.Categorical(words, categories=levels, ordered=levels is not None))
    if column.dtype.is_integer() and column.null_count():
        # As floats, long ids would merge.
        values, absent = column.fill_null(0).to_numpy(), column.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(values, absent))
    if column.dtype.is_nested():
        return pd.Series(column.to_list())
    return pd.Series(column.to_numpy())
