"""Files whose columns have types: Parquet, Feather, Stata, SPSS and SAS."""

import io
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import pandas as pd

from poquim._common.optional import require
from poquim._common.phrases import composed
from poquim._reading import numbers
from poquim._reading.frames import as_table
from poquim._reading.grid import Options
from poquim._reading.table import Table


def read_parquet(content: bytes, options: Options) -> Table:
    parquet = require("pyarrow.parquet", "files", "Reading Parquet")
    table = parquet.ParquetFile(io.BytesIO(content)).read(use_threads=False)
    return _with_options(as_table(table), options)


def read_feather(content: bytes, options: Options) -> Table:
    feather = require("pyarrow.feather", "files", "Reading Feather")
    table = feather.read_table(io.BytesIO(content), use_threads=False)
    return _with_options(as_table(table), options)


def read_labelled(content: bytes, kind: str, title: str, options: Options) -> Table:
    library = require("pyreadstat", "files", f"Reading {title} files")
    frame, about = getattr(library, f"read_{kind}")(io.BytesIO(content), encoding=options.encoding)
    table, labels = _with_options(as_table(frame), options), {}
    for name, named in about.variable_value_labels.items():
        used = table.raw(name).dropna().unique().tolist()
        # Labels on every value make a factor; labels on a few only annotate a number.
        if used and all(value in named for value in used):
            labels[composed(name)] = _distinct({value: named[value] for value in used})
    return replace(table, value_labels=labels)


def _distinct(named: Mapping[Any, str]) -> dict[Any, str]:
    """Codes that share a label are still different levels, as in the file's own program."""
    counts = Counter(named.values())
    return {
        value: label if counts[label] == 1 else f"{label} ({str(value).removesuffix('.0')})"
        for value, label in named.items()
    }


def _with_options(table: Table, options: Options) -> Table:
    @cache
    def fetch(name: str) -> pd.Series:
        return without_codes(table.fetch(name), options.missing or (), options.decimal or ".")

    return replace(table, fetch=fetch, decimal=options.decimal)


def without_codes(column: pd.Series, missing: Sequence[str], mark: str) -> pd.Series:
    """The column with the cells that are spelled so, or equal those numbers, as missing."""
    values = numbers.code_values(missing, mark)
    if not missing or column.dtype.kind in "bmM":
        return column
    if column.dtype.kind == "f":
        # A code such as 99.9 is stored to the column's own precision.
        values = values.astype(getattr(column.dtype, "numpy_dtype", column.dtype))
    absent = column.isin(values.tolist())
    if column.dtype.kind not in "iuf":
        text = column.astype(str).str.strip()
        absent |= text.isin(numbers.missing_cells(text.dropna().unique().tolist(), missing, mark))
    # As floats, long ids would merge.
    return (column.convert_dtypes() if column.dtype.kind in "iu" else column).mask(absent)
