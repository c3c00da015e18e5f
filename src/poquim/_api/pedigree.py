"""The entry point for pedigrees."""

from typing import Any

from poquim._common.errors import PoquimError, warn
from poquim._common.memory import within_memory
from poquim._common.progress import working
from poquim._common.threads import blas_threads
from poquim._design.relatives.parents import read_pedigree
from poquim._design.relatives.pedigree import Pedigree
from poquim._reading.frames import as_table


@within_memory
def pedigree(table: Any, id: str = "id", sire: str = "sire", dam: str = "dam") -> Pedigree:
    """A pedigree, to give to `fit` in `related`.

    Identifiers match the data's whether they were read as numbers or as text.

    Parameters
    ----------
    table : table
        A row for each animal, in any order. A parent needs no row of its own. An unknown parent is
        blank, `NA`, `0`, `.` or `*`. Codes such as `-9` and `unknown` are taken so too, with a
        warning.
    id : str, default "id"
        The column of the animals' identifiers.
    sire : str, default "sire"
        The column of their fathers.
    dam : str, default "dam"
        The column of their mothers.

    Returns
    -------
    Pedigree
        The checked pedigree.

    Warns
    -----
    PoquimWarning
        If a parent with no row looks like a code for unknown, or like another animal misspelt.

    Examples
    --------
    >>> import poquim
    >>> table = {"id": ["c", "d", "e"], "sire": ["a", "a", "c"], "dam": ["b", "b", "d"]}
    >>> poquim.pedigree(table)
    <poquim pedigree: 5 animals, 2 founders, 1 inbred>
    """
    for argument, name in (("id", id), ("sire", sire), ("dam", dam)):
        if not isinstance(name, str):
            raise PoquimError(f"{argument} must be a column's name, not {type(name).__name__}.")
    with working("Reading the pedigree"), blas_threads():
        found = read_pedigree(as_table(table), id, sire, dam)
    for caution in found._cautions:
        warn(caution)
    return found
