"""The predicted effects as CSV."""

import csv
import re
from collections.abc import Mapping

import pandas as pd

# A spreadsheet would run a cell that starts so as a formula, unless it is just a number.
_FORMULA = re.compile(r"\s*[=+\-@\t\r]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)")
_ERRORS = ("sd", "pev", "accuracy")


def effects_csv(tables: Mapping[str, pd.DataFrame]) -> str:
    """From `Fit.random_effects`: a row for each group, level and effect."""
    parts = [
        pd.DataFrame(
            {
                "group": _as_text(group),
                "level": [_as_text(str(level)) for level in table.index],
                "effect": _as_text(name),
                "estimate": table[name].to_numpy(),
            }
            | {k: table[f"{k}({name})"].to_numpy() for k in _ERRORS if f"{k}({name})" in table}
        )
        for group, table in tables.items()
        for name in table
        if f"sd({name})" in table
    ]
    return str(
        pd.concat(parts).to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    )


def _as_text(cell: str) -> str:
    return f"'{cell}" if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell
