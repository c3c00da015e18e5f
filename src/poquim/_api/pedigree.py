"""The entry point for pedigrees."""

from typing import Any

from poquim._common.errors import PoquimError
from poquim._common.threads import blas_threads
from poquim._design.relatives.pedigree import Pedigree, read_pedigree
from poquim._reading.frames import as_table


def pedigree(table: Any, id: str = "id", sire: str = "sire", dam: str = "dam") -> Pedigree:
    """A pedigree for `related=`, from a table with a row for each animal, in any order.

    A parent needs no row of its own. An unknown parent is blank, NA, 0, `.` or `*`. Identifiers
    match the data's whether they were read as numbers or as text.
    """
    for argument, name in (("id", id), ("sire", sire), ("dam", dam)):
        if not isinstance(name, str):
            raise PoquimError(f"{argument} must be a column's name, not {type(name).__name__}.")
    with blas_threads():
        return read_pedigree(as_table(table), id, sire, dam)
