"""Grouping factors: which level each row is in, and what the levels are called."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError, warn
from poquim._common.partitions import joint_codes, renumbered
from poquim._design.identifiers import Identifiers, rounding_fault
from poquim._reading.labels import in_order, used_labels
from poquim._reading.table import Table


@dataclass(frozen=True, eq=False)
class Relatives:
    """A pedigree's or a matrix's members, and each one's relationship to itself.

    A kinship term's effects are on eigenvectors, and `loadings` (members, r) takes them to members.
    """

    ids: Identifiers
    diagonal: Array
    loadings: Array | None


@dataclass(frozen=True, eq=False)
class Grouping:
    """Level l is the combination of labels[c][places[c][l]] over the columns c."""

    columns: tuple[str, ...]
    labels: tuple[pd.Index, ...]
    places: tuple[Array, ...]
    relatives: Relatives | None = None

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
        joined = parts[0] if len(parts) == 1 else _joined(parts)
        return pd.Index(joined, name=":".join(self.columns)), order

    def label(self, level: int) -> str:
        parts = zip(self.labels, self.places, strict=True)
        return ":".join(str(labels[places[level]]) for labels, places in parts)

    def locate(self, table: Table) -> tuple[Array, Array]:
        """For new rows: the level (−1 if there is none), and whether a label is missing."""
        found, missing = [], np.zeros(len(table), dtype=bool)
        for c, name in enumerate(self.columns):
            codes, labels = table.labels(name)
            missing |= codes < 0
            used = used_labels(codes, labels)
            places = np.full(len(labels) + 1, -1)
            places[used] = self._match(c, labels[used], table.typed)
            found.append(places[codes])
        known = pd.MultiIndex.from_arrays(self.places)
        return known.get_indexer(pd.MultiIndex.from_arrays(found)), missing

    def _match(self, c: int, labels: pd.Index, typed: bool) -> Array:
        """The place of each new label among those of column c, or −1, with any cautions."""
        name, known = self.columns[c], self.labels[c]
        if (fault := rounding_fault(f"Column '{name}'", labels)) and not rounding_fault("", known):
            raise PoquimError(fault)
        was, now = _kind(known), _kind(labels)
        # Labels that were fitted as different stay so, even if they differ only in spaces.
        equal = was == now and self.relatives is None
        places = known.get_indexer(labels) if equal else np.full(len(labels), -1)
        if (places >= 0).all() or (
            equal and known.dtype.kind != "O" and known.dtype == labels.dtype
        ):
            return np.asarray(places)
        fitted = np.unique(self.places[c])
        ids = Identifiers.of(known[fitted]) if self.relatives is None else self.relatives.ids
        wanted, left = Identifiers.of(labels), places < 0
        found = ids.find(wanted)
        places[left] = np.append(fitted, -1)[found[left]]
        for caution in ids.padding_cautions(wanted[left], found[left], f"the levels of '{name}'"):
            warn(caution)
        if alike := ids.near_misses(wanted[places < 0]):
            warn(
                f"Some new levels of '{name}' look like fitted ones, but for case, spacing or "
                f"zeros: {alike}. They are taken as new."
            )
        elif typed and was and now and was != now and (places < 0).all():
            warn(f"'{name}' held {was} in the fit and holds {now} here, and no level matches.")
        return np.asarray(places)

    @property
    def clash(self) -> str | None:
        """A label that two levels would share if their parts were simply joined by colons."""
        text = [labels for labels in self.labels if labels.dtype.kind == "O"]
        if len(self.columns) == 1 or not any(":" in "".join(map(str, t.tolist())) for t in text):
            return None
        parts = [labels[p].astype(str) for labels, p in zip(self.labels, self.places, strict=True)]
        joined = pd.Index([":".join(row) for row in zip(*parts, strict=True)])
        return None if joined.is_unique else str(joined[joined.duplicated()][0])


@dataclass(frozen=True, eq=False)
class Ungrouped(Grouping):
    """The grouping by no columns, whose one level has every row."""

    @property
    def levels(self) -> int:
        return 1

    def locate(self, table: Table) -> tuple[Array, Array]:
        return np.zeros(len(table), dtype=np.intp), np.zeros(len(table), dtype=bool)


def _joined(parts: list[pd.Index]) -> list[str]:
    """Labels joined by colons. If two would then clash, parts that hold a colon go in brackets."""
    rows = [list(map(str, row)) for row in zip(*parts, strict=True)]
    plain = [":".join(row) for row in rows]
    if len(set(plain)) == len(plain):
        return plain
    return [":".join(f"({part})" if ":" in part else part for part in row) for row in rows]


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
        codes = renumbered(codes)
    places = [np.flatnonzero(used)]
    for name in columns[1:]:
        more, labels = read[name]
        codes, keys = joint_codes(codes, more, len(labels))
        earlier, place = np.divmod(keys, len(labels))
        places = [*(each[earlier] for each in places), place]
    return Grouping(tuple(columns), tuple(read[name][1] for name in columns), tuple(places)), codes
