"""Numbers as people write them: either decimal mark, with or without thousands separators."""

import itertools
import re
from collections.abc import Iterable, Sequence

import numpy as np

from poquim._common.arrays import Array

MISSING = ("", "NA", "N/A", "n/a", "na", "NaN", "nan", "NAN", "#N/A", "#NA", "<NA>", "NULL", ".")
_SPACES = " \u00a0\u202f\u2009'’"


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    indian = rf"[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+|{indian}"
    body = rf"(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?|inf(?:inity)?"
    return re.compile(rf"[-+−]?(?:{body})", re.IGNORECASE | re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_PLAIN = {
    ".": str.maketrans("−", "-", "," + _SPACES),
    ",": str.maketrans("−,", "-.", "." + _SPACES),
}


def parse(cells: Sequence[str], mark: str) -> Array:
    """The cells' values with this decimal mark, and NaN for those that are no number."""
    matches, plain = _GRAMMARS[mark].fullmatch, _PLAIN[mark]
    return np.array([float(c.translate(plain)) if matches(c) else np.nan for c in cells], float)


def code_values(missing: Sequence[str], mark: str) -> Array:
    """The numbers among the codes for a missing value, written with this mark or with a point."""
    values = parse(missing, mark)
    values = np.where(np.isnan(values), parse(missing, "."), values)
    out: Array = values[~np.isnan(values)]
    return out


def missing_cells(cells: Sequence[str], missing: Sequence[str], mark: str) -> list[str]:
    """Those that are spelled as a code, or are its number in another spelling, such as -99.0."""
    codes, spellings = code_values(missing, mark), set(missing)
    found = spellings.intersection(cells)
    if len(codes):
        equal = itertools.compress(cells, np.isin(parse(cells, mark), codes))
        # Leading zeros mark an id, and 009 is not the code 9.
        found.update(cell for cell in equal if not re.match(r"0\d", cell))
    return sorted(found)


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that some cell needs, if no cell needs the other."""
    readings = {tuple(m for m, g in _GRAMMARS.items() if g.fullmatch(cell)) for cell in set(cells)}
    needed = [marks[0] for marks in readings if len(marks) == 1]
    return needed[0] if len(needed) == 1 else None
