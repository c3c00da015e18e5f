"""Whether a column of text holds numbers, categories, or numbers with a slip among them."""

import re

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.partitions import level_counts
from poquim._reading import numbers
from poquim._reading.table import Table

# Text with more distinct number-like cells than this is no factor unless the formula says so.
MOST_NUMERIC_LEVELS = 20
# Words in no more than this share of the rows are slips in a column of numbers.
FEW_STRAYS = 0.2
_NUMBER_LIKE = re.compile(r"[-+−(<>~]?\s*[$€£¥]?\s*[-+]?[.,]?\d")


def text_numbers(
    table: Table, name: str, codes: Array, labels: pd.Index, numeric: bool, factor: bool
) -> Array | None:
    """The number that each label stands for, or None if the column is one of categories."""
    cells = [str(label).strip() for label in labels]
    counts = level_counts(codes, len(cells))
    present = (counts > 0) & ~(np.isin(cells, numbers.MISSING) & table.typed)
    marks = [table.decimal] if table.decimal else [".", ","]
    readings = {mark: numbers.parse(cells, mark) for mark in marks}
    mark = max(
        marks, key=lambda m: (counts[~np.isnan(readings[m])].sum(), m == table.likely_decimal)
    )
    values = readings[mark]
    stray = np.isnan(values) & present
    text = table.typed and all(isinstance(label, str) for label in labels)
    if factor and (text or stray.any() or len(np.unique(values[present])) < present.sum()):
        return None
    if stray.any():
        if not (numeric or _mostly_numbers(cells, counts, present, stray)):
            return None
        row = int(np.append(stray, False)[codes].argmax())
        advice = "" if numeric else f" If the column holds categories, write factor({name})."
        raise PoquimError(
            f"Column '{name}' should hold numbers, but {table.where(row)} has "
            f"'{cells[codes[row]]}' ({counts[stray].sum():,} such cell(s) in all). Correct it, "
            f"or mark it as missing{'' if table.typed else ' with --missing'}.{advice}"
        )
    if text and not (numeric or table.decimal):
        if present.sum() <= MOST_NUMERIC_LEVELS and not (values[present] % 1).any():
            return None
        raise PoquimError(
            f"Column '{name}' holds {present.sum():,} different numbers stored as text. "
            f"Convert it to numbers, or write factor({name}) if they are categories."
        )
    other = readings.get("," if mark == "." else ".", values)
    differ = present & (other != values)
    if differ.any() and not np.isnan(other[present]).any() and table.likely_decimal is None:
        row = int(np.append(differ, False)[codes].argmax())
        raise PoquimError(
            f"Column '{name}' is ambiguous: '{cells[codes[row]]}' in {table.where(row)} may be "
            f"{values[codes[row]]:g} or {other[codes[row]]:g}. Name the decimal mark with "
            "--decimal . or --decimal ,"
        )
    return values


def _mostly_numbers(cells: list[str], counts: Array, present: Array, stray: Array) -> bool:
    parsed = int(np.count_nonzero(present & ~stray))
    alike = sum(bool(_NUMBER_LIKE.match(cell)) for cell in cells)
    return bool(
        counts[stray].sum() <= FEW_STRAYS * counts[present].sum()
        or parsed > max(4, 2 * int(stray.sum()))
        or alike > max(MOST_NUMERIC_LEVELS, (1 - FEW_STRAYS) * len(cells))
    )


def truth_values(labels: pd.Index) -> Array | None:
    if not 0 < len(labels) <= 6:
        return None
    words = [str(label).lower() for label in labels]
    return np.equal(words, "true").astype(float) if set(words) <= {"true", "false"} else None
