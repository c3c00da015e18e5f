"""Cautions for labels and groupings that are likely to be mistakes."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.phrases import listing
from poquim._design.groups import Grouping
from poquim._design.identifiers import lookalikes, rounding_fault
from poquim._design.residuals.protocol import Residual
from poquim._reading.labels import used_labels

# Fractional labels look like a measurement if they are more than this many, with fewer rows in each
# than the second figure, or if they have more decimals than anyone gives a label.
FEW_LABELS = 12
FEW_ROWS = 4
LONG_DECIMALS = 4


def lookalike_caution(name: str, codes: Array, labels: pd.Index) -> str | None:
    """A caution if any of the labels in use are lookalikes, or else None."""
    if labels.dtype.kind != "O" or not lookalikes(list(map(str, labels.tolist()))):
        return None
    used = list(map(str, labels[used_labels(codes, labels)].tolist()))
    if not (alike := [word for group in lookalikes(used) for word in group]):
        return None
    return (
        f"Column '{name}' has labels that differ only in case, spacing, type, leading zeros or "
        f"stray marks ({listing(alike)}). They are treated as different."
    )


def grouping_cautions(grouping: Grouping, rows: int, residual: Residual) -> Iterator[str]:
    """The cautions for a grouping that is rounded or measured, clashes, or has single rows."""
    name = ":".join(grouping.columns)
    for column, labels in zip(grouping.columns, grouping.labels, strict=True):
        yield from filter(None, [rounding_fault(f"Column '{column}'", labels)])
        if _is_measurement(labels, rows, single_rows=all(residual.held)):
            yield (
                f"'{column}' is used as a grouping factor, but its {len(labels):,} fractional "
                "values look like a continuous measurement. If it is one, it belongs before the "
                f"bar, as in ({column} | group)."
            )
    if clash := grouping.clash:
        yield (
            f"Two different groups of '{name}' would both be labelled '{clash}'. They are kept "
            "apart, and their labels have brackets around the parts that hold a colon."
        )
    if grouping.levels == rows:
        yield from residual.one_row_cautions(name)


def dependence_cautions(residual: Residual) -> list[str]:
    """The cautions of any dependence among the residuals, and about its subjects' labels."""
    if (dependence := residual.dependence) is None:
        return []
    grouping, out = dependence.grouping, [*dependence.cautions]
    for name, labels, used in zip(grouping.columns, grouping.labels, grouping.places, strict=True):
        found = rounding_fault(f"Column '{name}'", labels), lookalike_caution(name, used, labels)
        out += filter(None, found)
    return out


def _is_measurement(labels: pd.Index, rows: int, single_rows: bool) -> bool:
    """Whether the labels look like the values of a continuous variable.

    `single_rows` says that a level with one row is usual, as a study numbered 3.1 is.
    """
    if labels.dtype.kind not in "fO" or len(labels) <= FEW_LABELS:
        return False
    try:
        values = np.array(labels[: 10 * FEW_LABELS].tolist(), dtype=float)
    except (TypeError, ValueError):
        return False
    if not np.isfinite(values).all() or np.mean(values % 1 != 0) < 0.4:
        return False
    long = np.mean(values != values.round(LONG_DECIMALS - 1)) > 0.5
    return bool(long or (rows < FEW_ROWS * len(labels) and not single_rows))
