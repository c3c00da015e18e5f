"""A pedigree's file: a table with a header, or PLINK's .fam."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.phrases import listing
from poquim._reading import numbers
from poquim._reading.files import read_file
from poquim._reading.frames import as_table
from poquim._reading.grid import Options
from poquim._reading.plink import blank_separated, check_widths, individual_names
from poquim._reading.table import Table
from poquim._reading.typed import without_codes

# The usual names of a pedigree's columns, in lower case and without punctuation.
_ROLES = (
    r"(animal|ind|individual|progeny|offspring|child|self|label)?(id)?|iid",
    r"(sire|father|dad|pat|paternal|male|parent1|p1)(id)?",
    r"(dam|mother|mum|mom|mat|maternal|female|parent2|p2)(id)?",
)
# The commonest of them as they are written, which reveal a file's header, separator and sheet.
_USUAL = {
    spell(name)
    for name in ("id", "sire", "dam", "father", "mother", "pat", "mat")
    for spell in (str.lower, str.upper, str.title)
}
_PLAIN = ["id", "sire", "dam"]
_MARKS = {*numbers.MISSING, "*", "None"}
_ZERO = re.compile(r"[0.]+([eE][-+]0+)?")


def is_unknown(words: pd.Index) -> Array:
    """Whether each word is a usual mark for an unknown parent, such as NA, * or any form of 0."""
    return np.array([w in _MARKS or bool(_ZERO.fullmatch(w)) for w in words.tolist()], dtype=bool)


def read_pedigree_file(path: str, term: str, options: Options) -> tuple[Table, list[str]]:
    """The table, and its columns for the animal, the sire and the dam."""
    if path.removesuffix(".gz").endswith(".fam"):
        rows = blank_separated(path, options)
        check_widths(path, rows, 6, "a PLINK .fam file")
        return _by_family([cells[:4] for _, cells in rows], options), _PLAIN
    table = read_file(path, _USUAL, replace(options, missing=None), every_column=True)
    columns = _roles(path, list(table.names), term)
    if "#FID" in table.names:  # As in PLINK 2's .psam.
        text = [table.raw(name).astype(object).fillna("0").map(str) for name in ("#FID", *columns)]
        return _by_family(list(map(list, zip(*text, strict=True))), options), _PLAIN
    return _parents_without(table, columns, options.missing or ()), columns


def _roles(path: str, names: list[str], term: str) -> list[str]:
    """The names of the columns for the animal, the sire and the dam."""
    found = [
        [n for n in names if re.fullmatch(role, re.sub(r"[\W_]", "", n.lower()))] for role in _ROLES
    ]
    parents = [name for each in found[1:] for name in each]
    others = [name for name in names if name not in parents]
    found[0] = [term] if term in others else found[0] or others[:1]
    if all(len(each) == 1 for each in found):
        return [each[0] for each in found]
    raise PoquimError(
        f"Cannot tell which columns of '{path}' are the animal, the sire and the dam. Its first "
        f"line has {listing(names)}. Give it a header with the names id, sire and dam."
    )


def _parents_without(table: Table, columns: list[str], missing: Sequence[str]) -> Table:
    """The table with these codes for a `missing` value as unknown parents.

    A code that has a row of its own is an animal, whatever it means among the measurements.
    """
    own = table.raw(columns[0])
    codes = [code for code in missing if without_codes(own, [code], ".").count() == own.count()]

    def fetch(name: str) -> pd.Series:
        column = table.fetch(name)
        return without_codes(column, codes, ".") if name in columns[1:] else column

    return replace(table, fetch=fetch)


def _by_family(rows: list[list[str]], options: Options) -> Table:
    """A table of id, sire and dam, from rows of family, individual, father and mother.

    A parent belongs to its child's family. One with no row goes by FID_IID if its ID is not unique.
    """
    families, individuals, *sides = zip(*rows, strict=True)
    if families == individuals:  # As from --double-id, which means that there are no families.
        families = ("",) * len(rows)
    own = individual_names(families, individuals)
    names = dict(zip(zip(families, individuals, strict=True), own, strict=True))
    given = pd.Index(sorted({*sides[0], *sides[1]}), dtype=object)
    codes = numbers.missing_cells(given.tolist(), [*(options.missing or ()), "-9"], ".")
    unknown = {*given[is_unknown(given)], *codes}
    pairs = (pair for side in sides for pair in zip(families, side, strict=True))
    rowless = dict.fromkeys(p for p in pairs if p not in names and p[1] not in unknown)
    uses = Counter(name for _, name in (*names, *rowless))
    is_plain = own == list(individuals)
    for family, name in rowless:
        names[family, name] = name if is_plain and uses[name] == 1 else f"{family}_{name}"
    if clashes := [name for name, count in Counter(names.values()).items() if count > 1]:
        raise PoquimError(
            f"Different individuals would all be named {listing(clashes)}, by their family and "
            "their own ID. Rename one of each."
        )
    parents = [[names.get(p, "0") for p in zip(families, side, strict=True)] for side in sides]
    table = as_table(pd.DataFrame(dict(zip(_PLAIN, [own, *parents], strict=True)), dtype=object))
    if not (shared := list(dict.fromkeys(name for _, name in rowless if uses[name] > 1))):
        return table
    note = (
        f"The parent(s) {listing(shared)} have no row in their child's family, and other families "
        "have the same ID. As in PLINK, each family's is a different individual. If they are the "
        "same, give all rows one family ID."
    )
    return replace(table, notes=(note,))
