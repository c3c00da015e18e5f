"""Grouping factors: which level each row is in, and what the levels are called."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from poquim._arrays import Array
from poquim._design.term import joint_codes
from poquim._errors import PoquimError, listing
from poquim._reading.table import Table, in_order


@dataclass(frozen=True, eq=False)
class Grouping:
    """Level l is the combination of labels[c][places[c][l]] over the columns c."""

    columns: tuple[str, ...]
    labels: tuple[pd.Index, ...]
    places: tuple[Array, ...]

    @property
    def levels(self) -> int:
        return len(self.places[0])

    def index(self) -> tuple[pd.Index, Array]:
        """The levels' labels in order, and the level that each is."""
        ranks = [
            in_order(l).get_indexer(l)[p] for l, p in zip(self.labels, self.places, strict=True)
        ]
        order = np.lexsort(ranks[::-1])
        parts = [labels[p[order]] for labels, p in zip(self.labels, self.places, strict=True)]
        joined = (
            parts[0]
            if len(parts) == 1
            else [":".join(map(str, row)) for row in zip(*parts, strict=True)]
        )
        return pd.Index(joined, name=":".join(self.columns)), order

    def locate(self, table: Table) -> tuple[Array, Array]:
        """For new rows: the level (−1 if there is none), and whether a label is missing."""
        found, missing = [], np.zeros(len(table), dtype=bool)
        for name, known in zip(self.columns, self.labels, strict=True):
            codes, labels = table.labels(name)
            missing |= codes < 0
            was, now = _kind(known), _kind(labels)
            if was and now and was != now:
                raise PoquimError(
                    f"'{name}' held {was} in the fit and holds {now} here, so no level would match."
                )
            found.append(np.append(known.get_indexer(labels), -1)[codes])
        levels = pd.MultiIndex.from_arrays(self.places).get_indexer(
            pd.MultiIndex.from_arrays(found)
        )
        return levels, missing


def _kind(labels: pd.Index) -> str | None:
    kinds = {"integer": "numbers", "floating": "numbers", "string": "text", "datetime64": "dates"}
    return kinds.get(labels.inferred_type) if len(labels) else None


def group_rows(
    columns: Sequence[str], read: Mapping[str, tuple[Array, pd.Index]]
) -> tuple[Grouping, Array]:
    """The grouping by these columns, none with a missing label, and each row's level."""
    codes, labels = read[columns[0]]
    used = np.bincount(codes, minlength=len(labels)) > 0
    if not used.all():
        codes = (np.cumsum(used) - 1)[codes]
    places = [np.flatnonzero(used)]
    for name in columns[1:]:
        more, labels = read[name]
        codes, keys = joint_codes(codes, more, len(labels))
        earlier, place = np.divmod(keys, len(labels))
        places = [*(each[earlier] for each in places), place]
    return Grouping(tuple(columns), tuple(read[name][1] for name in columns), tuple(places)), codes


def lookalike_caution(name: str, codes: Array, labels: pd.Index) -> str | None:
    if labels.dtype.kind != "O":
        return None
    words = [str(word) for word in labels[np.bincount(codes, minlength=len(labels)) > 0].tolist()]
    folded = [word.strip().casefold() for word in words]
    if len(set(folded)) == len(words):
        return None
    spellings = defaultdict(list)
    for key, word in zip(folded, words, strict=True):
        spellings[key].append(word)
    alike = [word for group in spellings.values() if len(group) > 1 for word in group]
    return (
        f"Column '{name}' has labels that differ only in case, spacing or type ({listing(alike)}). "
        "They are treated as different."
    )
