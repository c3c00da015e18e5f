"""From a table of animals and parents to a pedigree, with cautions for what may be slips."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.partitions import level_counts
from poquim._common.phrases import listing
from poquim._design.identifiers import Identifiers, check_unrounded
from poquim._design.relatives.pedigree import Pedigree
from poquim._reading.labels import used_labels
from poquim._reading.pedigree_files import is_unknown
from poquim._reading.table import Table

# Words that only ever mean an unknown parent, unless an animal's own row says otherwise.
_CODE_WORDS = r"unk(nown|n)?|missing|none|null|nil|n/?[ad]|[-?_#]+"
_NEGATIVE = r"-\d+(\.0*)?"
# A pedigree has at most this many negative codes. More are the dummies of real, nameless parents.
MOST_CODES = 2
# A parent with no row stands out with this many offspring, if no other has a third as many.
MANY_OFFSPRING = 5
STANDS_OUT = 3


def read_pedigree(table: Table, own: str, sire: str, dam: str) -> Pedigree:
    """The pedigree in a table, from the names of its three columns."""
    if len({own, sire, dam}) < 3:
        raise PoquimError("id, sire and dam must name three different columns of the pedigree.")
    if not len(table):
        raise PoquimError("The pedigree has no rows.")
    ids, animals, _ = _placed(table, own, Identifiers.of(pd.Index([])))
    if (animals < 0).any():
        raise PoquimError(
            f"The pedigree's {table.where(int((animals < 0).argmax()))} has no '{own}': it is "
            "blank, or one of the marks for an unknown parent (NA, 0, . or *)."
        )
    listed, cautions, given = len(ids), list(table.notes), []
    for name in (sire, dam):
        ids, places, said = _placed(table, name, ids)
        given.append(places)
        cautions += said
    parents = _one_row_each(ids, animals, np.array(given))
    is_code = _codes_for_unknown(ids, parents, listed)
    if is_code.any():
        cautions.append(
            f"In the pedigree, {listing(ids.spelled[is_code])} is taken as a code for an unknown "
            "parent. If it is an animal, give it a row of its own."
        )
        renumbered = np.append(np.where(is_code, -1, np.cumsum(~is_code) - 1), -1)
        ids, parents = ids[~is_code], renumbered[parents[:, ~is_code]]
    cautions += _doubtful_parents(ids, parents, listed)
    numeric = all(table.raw(name).dtype.kind in "iuf" for name in (own, sire, dam))
    return Pedigree(ids, parents, numeric, cautions)


def _placed(table: Table, name: str, ids: Identifiers) -> tuple[Identifiers, Array, list[str]]:
    """The identifiers with a column's new ones added, each row's place or −1, and any cautions."""
    codes, labels = table.labels(name)
    used = used_labels(codes, labels)
    check_unrounded(f"The pedigree's column '{name}'", labels[used])
    wanted = Identifiers.of(labels[used])
    named = ~is_unknown(wanted.spelled)
    used, wanted = used[named], wanted[named]
    found = ids.find(wanted)
    cautions = ids.padding_cautions(wanted, found, f"the pedigree's '{name}' identifiers")
    ids, new = ids.extended(wanted[found < 0]), found < 0
    found[new] = ids.spelled.get_indexer(wanted.spelled[new])
    places = np.full(len(labels) + 1, -1)
    places[used] = found
    return ids, places[codes], cautions


def _one_row_each(ids: Identifiers, animals: Array, given: Array) -> Array:
    """Every animal's parents (2, L), from those `given` (2, rows), which must not contradict."""
    parents = np.full((2, len(ids)), -1)
    parents[:, animals] = given
    if (differ := (parents[:, animals] != given).any(axis=0)).any():
        raise PoquimError(
            "The pedigree has two different rows for "
            f"{listing(ids.spelled[np.unique(animals[differ])])}. Keep one row for each animal."
        )
    return parents


def _offspring(parents: Array) -> Array:
    """Each animal's number of offspring (2, L), as a sire and as a dam."""
    return np.array([level_counts(side, len(side)) for side in parents])


def _codes_for_unknown(ids: Identifiers, parents: Array, listed: int) -> Array:
    """Whether each identifier (L,) is a code such as -9, 99999 or "unknown".

    The first `listed` have rows of their own, and so are animals.
    """
    words, out = ids.spelled[listed:].tolist(), np.zeros(len(ids), dtype=bool)
    both_sexes = _offspring(parents)[:, listed:].all(axis=0)

    def spelled_like(pattern: str) -> Array:
        matches = re.compile(pattern, re.IGNORECASE).fullmatch
        return np.array([bool(matches(word)) for word in words], dtype=bool)

    negative, nines = spelled_like(_NEGATIVE), spelled_like(r"99+(\.0*)?")
    if nines.any():
        # Nines are a code where they have both sexes, or lie far beyond the others' numbering.
        numbers = pd.to_numeric(ids.spelled, errors="coerce").to_numpy(float)
        others = np.delete(numbers, listed + np.flatnonzero(nines))
        nines &= both_sexes | (numbers[listed:] > 2 * np.nanmax(others, initial=0.0))
    negative &= both_sexes | (negative.sum() <= MOST_CODES)
    out[listed:] = negative | nines | spelled_like(_CODE_WORDS)
    return out


def _doubtful_parents(ids: Identifiers, parents: Array, listed: int) -> Iterator[str]:
    """Cautions for parents that may be misspelt, codes for unknown, or of the wrong sex."""
    if alike := ids[:listed].near_misses(ids[listed:]):
        yield (
            "In the pedigree, some parents with no row look like other animals, but for case, "
            f"spacing or zeros: {alike}. They are taken as founders of their own. If they are the "
            "same animals, spell them alike."
        )
    counts = _offspring(parents)
    both_sexes, has_row = counts.all(axis=0), np.arange(len(ids)) < listed
    suspect = both_sexes & ~has_row
    for side in counts * ~has_row:
        second, first = np.sort(np.append(side, 0))[-2:]
        suspect |= (side == first) & (first >= max(MANY_OFFSPRING, STANDS_OUT * second))
    rowless = ids.spelled[listed:]
    if len(negative := rowless[rowless.str.fullmatch(_NEGATIVE)]):
        yield (
            f"In the pedigree, the parents {listing(negative)} have no rows, and are taken as real "
            "founders. If they are groups of unknown parents, replace them by 0; if they are real, "
            "give them rows."
        )
    if suspect.any():
        yield (
            f"In the pedigree, {listing(ids.spelled[suspect])} has no row, but is both a sire and "
            "a dam or has far more offspring than other such parents. It is taken as one real "
            "founder. If it is a code for an unknown parent, replace it by 0; if it is real, give "
            "it a row."
        )
    if (both_sexes := both_sexes & has_row).any():
        yield (
            f"In the pedigree, {listing(ids.spelled[both_sexes])} appear(s) both as a sire and as "
            "a dam. That is right for plants and other hermaphrodites; otherwise correct it."
        )
