"""What PLINK's and GCTA's files share: rows with no header, and individuals named by family."""

from collections.abc import Sequence
from dataclasses import replace

from poquim._common.errors import PoquimError
from poquim._reading.files import read_bytes
from poquim._reading.grid import Options, Row
from poquim._reading.text import read_text


def blank_separated(path: str, options: Options) -> list[Row]:
    """The rows of a file whose cells lie between blanks."""
    content = read_bytes(path)
    options = replace(options, separator=None, hints=True)
    # Tabs and spaces are often mixed, so they are not told apart.
    return [(line, " ".join(cells).split()) for line, cells in read_text(content, (), options).rows]


def check_widths(path: str, rows: list[Row], count: int, what: str) -> None:
    """Refuse a file that has no rows, or a row without `count` cells."""
    if not rows:
        raise PoquimError(f"'{path}' is empty.")
    for line, cells in rows:
        if len(cells) != count:
            raise PoquimError(
                f"Line {line} of '{path}' has {len(cells)} cell(s), but {what} has {count}."
            )


def individual_names(families: Sequence[str], individuals: Sequence[str]) -> list[str]:
    """Each individual's own ID, or FID_IID for all if those repeat across families."""
    pairs = list(zip(families, individuals, strict=True))
    if len(set(individuals)) == len(set(pairs)):
        return list(individuals)
    return [f"{family}_{individual}" for family, individual in pairs]


def read_id_file(path: str, options: Options) -> list[str]:
    """The names in a matrix's file of identifiers: FID and IID, IID alone, or PLINK 2's columns."""
    rows = blank_separated(path, options)
    header = [cell.lstrip("#").upper() for _, cells in rows[:1] for cell in cells]
    if "IID" in header:
        rows = rows[1:]
    else:
        header = ["IID"] if len(header) == 1 else ["FID", "IID"]
    check_widths(path, rows, len(header), "a file of identifiers")
    columns = dict(zip(header, zip(*(cells for _, cells in rows), strict=True), strict=True))
    return individual_names(columns.get("FID", [""] * len(rows)), columns["IID"])
