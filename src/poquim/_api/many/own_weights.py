"""Weights or sampling variances that each response of `fit_many` has for itself."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from poquim._api.many.responses import column_table
from poquim._common.arrays import Array
from poquim._common.errors import PoquimError, warn
from poquim._common.phrases import listing
from poquim._design.building.from_formula import Options
from poquim._design.residuals.protocol import Residual
from poquim._reading.column import read_numbers
from poquim._reading.frames import is_unlabelled
from poquim._reading.table import Table


@dataclass(frozen=True, eq=False)
class OwnWeights:
    """The `columns` of the `source` that give each response's weights in a residual `structure`."""

    structure: type[Residual]
    source: Table
    columns: list[str]

    @staticmethod
    def of(options: Options, responses: list[Any], table: Table) -> "OwnWeights | None":
        """The columns for these responses, or None if all have the same weights or none."""
        structure = options.structure
        if not _has_columns(given := getattr(options.residual, structure.weights_argument)):
            return None
        names, source = column_table(given, table, structure.noun)
        by_name = not isinstance(given, np.ndarray | list | tuple)
        return OwnWeights(structure, source, _paired(names, responses, by_name, structure.noun))

    def read(self, place: int, table: Table) -> Array:
        """The weights (N,) of the response at this place, with NaN where one is missing."""
        numbers = read_numbers(self.source, self.columns[place], finite=False)
        return self.structure.as_weights(numbers, table)

    def shared(self, options: Options, weights: list[Array]) -> Options:
        """The options with typical weights, for the design that the responses share.

        A row's is its geometric mean over the responses. Any would do, but with these the design
        is checked, and its columns are scaled, much as for each response alone.
        """
        logs, counts = np.zeros((2, len(self.source)))
        for own in weights:
            present = ~np.isnan(own)
            logs[present] += np.log(own[present])
            counts += present
        # A row that no response has a weight for gets the others' mean, and is never used.
        logs = np.where(counts, logs / np.maximum(counts, 1), logs.sum() / max(counts.sum(), 1))
        # A family's design does not depend on its weights.
        typical = np.exp(logs * self.structure.power) if self.structure.is_additive else None
        residual = replace(options.residual, **{self.structure.weights_argument: typical})
        return replace(options, residual=residual)


def _has_columns(given: Any) -> bool:
    """Whether an argument is a table, a matrix or a list of names, and not one column."""
    if isinstance(given, list | tuple):
        return len(given) > 0 and all(isinstance(name, str) for name in given)
    return hasattr(given, "columns") or isinstance(given, Mapping) or getattr(given, "ndim", 1) == 2


def _paired(names: list[Any], responses: list[Any], by_name: bool, noun: str) -> list[str]:
    """Each response's column among the `names`: that of its own name, or else of its position."""
    own, wanted = list(map(str, names)), list(map(str, responses))
    known = set(own)
    lacking = [name for name in wanted if name not in known]
    if by_name and not lacking:
        return wanted
    has_names = by_name and not any(is_unlabelled(pd.Index(each)) for each in (names, responses))
    if has_names and len(lacking) < len(wanted):
        raise PoquimError(f"The {noun} have no column for the response(s) {listing(lacking)}.")
    if len(own) != len(wanted):
        raise PoquimError(
            f"The {noun} have {len(own):,} column(s), but there are {len(wanted):,} responses."
        )
    if has_names:
        warn(
            f"The {noun} have none of the responses' names, so they go by position: '{own[0]}' is "
            f"taken for '{wanted[0]}', and so on. If that is right, pass them as an array."
        )
    return own
