"""Files of relationships: pedigrees, PLINK's .fam, labelled matrices and GCTA's binary GRM."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.phrases import listing
from poquim._reading.column import read_numbers
from poquim._reading.files import read_bytes, read_file
from poquim._reading.frames import as_table
from poquim._reading.grid import Options
from poquim._reading.numbers import MISSING
from poquim._reading.table import Table

# The usual names of a pedigree's columns, in lower case and without punctuation.
_ROLES = (
    r"(animal|ind|individual|progeny|offspring|child|self|label)?(id)?|iid",
    r"(sire|father|dad|pat|paternal|male|parent1|p1)(id)?",
    r"(dam|mother|mum|mom|mat|maternal|female|parent2|p2)(id)?",
)
_GRM = re.compile(r"(.*)\.grm(\.bin|\.id|\.N\.bin)?")


def is_unknown(words: pd.Index) -> Array:
    """Whether each word is a usual mark for an unknown parent, such as NA, * or any form of 0."""
    marks = {*MISSING, "*", "None"}
    return np.array([word in marks or not word.strip("0.") for word in words.tolist()], dtype=bool)


def read_pedigree_file(path: str, term: str) -> tuple[Table, list[str]]:
    """The table, and its columns for the animal, the sire and the dam."""
    if path.removesuffix(".gz").endswith(".fam"):
        return _read_fam(path), ["id", "sire", "dam"]
    table = read_file(path, (), Options())
    names = [name for name in table.names if name]
    found = [
        [n for n in names if re.fullmatch(role, re.sub(r"[\W_]", "", n.lower()))] for role in _ROLES
    ]
    parents = [name for each in found[1:] for name in each]
    others = [name for name in names if name not in parents]
    found[0] = [term] if term in others else found[0] or others[:1]
    if all(len(each) == 1 for each in found):
        return table, [each[0] for each in found]
    raise PoquimError(
        f"Cannot tell which columns of '{path}' are the animal, the sire and the dam. Its first "
        f"line has {listing(names)}. Give it a header with the names id, sire and dam."
    )


def _words(path: str, count: int, what: str) -> list[list[str]]:
    """The rows of a file that has no header, and `count` cells between blanks in each."""
    lines = read_bytes(path).decode("utf-8-sig", "replace").splitlines()
    for number, line in enumerate(lines, 1):
        if line.strip() and len(line.split()) != count:
            raise PoquimError(
                f"Line {number} of '{path}' has {len(line.split())} cell(s), but {what} has "
                f"{count}."
            )
    return [line.split() for line in lines if line.strip()]


def _identifiers(rows: list[list[str]]) -> list[list[str]]:
    """Each row less its family. If individual IDs repeat across families, they become FID_IID."""
    if len({row[1] for row in rows}) == len({(row[0], row[1]) for row in rows}):
        return [row[1:] for row in rows]
    return [[name if name == "0" else f"{row[0]}_{name}" for name in row[1:]] for row in rows]


def _read_fam(path: str) -> Table:
    """Family, individual, father, mother, sex and phenotype, with 0 for an unknown parent."""
    rows = _identifiers([row[:4] for row in _words(path, 6, "a PLINK .fam file")])
    return as_table(pd.DataFrame(rows, columns=["id", "sire", "dam"], dtype=object))


def kinship_files(path: str) -> list[str]:
    """The files that `path` stands for: itself, or a GRM's matrix and identifiers."""
    named = _GRM.fullmatch(path)
    prefix = named[1] if named else path
    is_grm = path.endswith(".grm.bin") or (
        (named or not Path(path).is_file()) and Path(f"{prefix}.grm.bin").exists()
    )
    return [f"{prefix}.grm.bin", f"{prefix}.grm.id"] if is_grm else [path]


def read_kinship_file(path: str) -> pd.DataFrame:
    if len(files := kinship_files(path)) > 1:
        return _read_grm(*files)
    table = read_file(path, (), Options())
    names = list(table.names)
    if len(names) not in (len(table), len(table) + 1):
        raise PoquimError(
            f"'{path}' is no square matrix: it has {len(table):,} rows and {len(names):,} columns. "
            "It needs a header of identifiers, and may repeat them in its first column."
        )
    index = names
    if len(names) > len(table):
        # Parquet files from pandas have the index last.
        last = table.typed and names[-1].startswith("__index_level_")
        last |= table.typed and table.raw(names[-1]).dtype.kind == "O"
        index = table.raw(names.pop(-1 if last else 0)).tolist()
    return pd.DataFrame(np.array([read_numbers(table, name) for name in names]).T, index, names)


def _read_grm(matrix_path: str, id_path: str) -> pd.DataFrame:
    """The lower triangle with its diagonal, row by row, in floats of four bytes."""
    ids = [row[0] for row in _identifiers(_words(id_path, 2, "a GRM's .grm.id file"))]
    try:
        content = Path(matrix_path).read_bytes()
    except OSError as error:
        raise PoquimError(f"Cannot read '{matrix_path}': {error.strerror}.") from None
    if len(content) != (size := 2 * len(ids) * (len(ids) + 1)):
        raise PoquimError(
            f"'{matrix_path}' has {len(content):,} bytes, but the {len(ids):,} individuals in "
            f"'{id_path}' need {size:,}."
        )
    matrix, lower = np.zeros((len(ids),) * 2), np.tri(len(ids), dtype=bool)
    matrix[lower] = matrix.T[lower] = np.frombuffer(content, "<f4")
    return pd.DataFrame(matrix, ids, ids)
