"""A column's cells as labels: codes for the rows, and the order of the labels."""

from contextlib import suppress

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.partitions import level_counts
from poquim._common.phrases import composed

# Whole numbers serve as their own codes if their range is at most this many times the rows.
DENSE = 4


def factorise(column: pd.Series) -> tuple[Array, pd.Index]:
    """Each row's code, −1 if it is missing or empty, and the labels. Some may be unused."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, labels = column.array.codes.astype(np.intp), column.dtype.categories
    elif isinstance(column.dtype, np.dtype) and column.dtype.kind == "i" and len(column):
        values = column.to_numpy(np.intp)
        low, high = int(values.min()), int(values.max())
        if high - low < DENSE * len(values):
            return values - low, pd.RangeIndex(low, high + 1)
        codes, labels = pd.factorize(column)
    else:
        codes, labels = pd.factorize(column)
    return _tidied(codes, labels) if labels.dtype.kind in "OU" else (codes, labels)


def _tidied(codes: Array, labels: pd.Index) -> tuple[Array, pd.Index]:
    """Text that prints alike is one label, and empty text is missing."""
    given = labels.tolist()
    with suppress(TypeError):  # Labels that are not all text cannot be joined.
        if "".join(given).isascii() and "" not in given:
            return codes, labels.astype(object)
    words = [composed(word) if isinstance(word, str) else word for word in given]
    if words == given and "" not in words:
        return codes, pd.Index(words, dtype=object, tupleize_cols=False)
    merged, distinct = pd.factorize(
        pd.Series([None if w == "" else w for w in words], dtype=object)
    )
    return np.append(merged, -1)[codes], distinct


def used_labels(codes: Array, labels: pd.Index) -> Array:
    """The places of the labels that some row has."""
    return np.flatnonzero(level_counts(codes, len(labels)))


def in_order(labels: pd.Index) -> pd.Index:
    """Sorted, with text in the case-blind order that R uses, and whole numbers by value."""
    if labels.dtype.kind != "O":
        return labels.sort_values()
    words = list(map(str, labels.tolist()))
    digits = all(word.isdecimal() for word in words)
    keys = [
        (len(w.lstrip("0")), w.lstrip("0"), w) if digits else (0, w.casefold(), w.swapcase())
        for w in words
    ]
    return labels[sorted(range(len(words)), key=keys.__getitem__)]
