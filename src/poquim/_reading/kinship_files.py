"""A kinship matrix's file: labelled, or bare numbers beside a file of identifiers."""

import io
import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.memory import check_memory
from poquim._reading import numbers
from poquim._reading.column import read_numbers
from poquim._reading.files import open_file, read_bytes
from poquim._reading.grid import Cells, Options
from poquim._reading.matrix_rows import FEWER_MEMBERS, entries_of, split_rows
from poquim._reading.plink import read_id_file
from poquim._reading.table import Table

# The matrices that go with NAME.grm.id, and with any other NAME.id, in order of preference.
_GRM_FORMS = (".grm.bin", ".grm.gz", ".grm", ".grm.sp")
_OTHER_FORMS = ("", ".bin", ".gz")
# A code for a missing value that lies within this of zero is an ordinary relationship too.
LARGEST_ENTRY = 2
_NEEDS = (
    "It needs the identifiers as a header, as its first column or both, or else in the file '{}'."
)


def kinship_files(path: str) -> list[str]:
    """The files that `path` stands for: a matrix, and its identifiers if they have their own."""
    grm = re.sub(r"\.grm(\.id|\.N\.bin)?$", "", path)
    if path.endswith((".id", ".N.bin")) or not Path(path).is_file():
        forms = [grm + end for end in _GRM_FORMS]
        forms += [path.removesuffix(".id") + end for end in _OTHER_FORMS]
        path = next((form for form in forms if Path(form).is_file()), path)
    ids = _id_path(path)
    return [path, ids] if Path(ids).is_file() or path.endswith((".bin", ".grm.sp")) else [path]


def _id_path(path: str) -> str:
    return re.sub(r"\.(bin|gz|sp)$", "", path) + ".id"


def read_kinship_file(path: str, options: Options) -> pd.DataFrame:
    """The matrix in a file, labelled on both axes."""
    path, *beside = kinship_files(path)
    ids = read_id_file(beside[0], options) if beside else []
    check_memory(3 * 8 * len(ids) ** 2, f"The matrix in '{path}'", FEWER_MEMBERS)
    if path.endswith(".bin"):
        return pd.DataFrame(_binary(path, len(ids)), ids, ids, copy=False)
    if ids and (matrix := _listed_pairs(path, len(ids))) is not None:
        return pd.DataFrame(matrix, ids, ids, copy=False)
    source = open_file(path, (), options)
    frame = _typed(path, source) if isinstance(source, Table) else _text(path, source, ids, options)
    codes = numbers.code_values(options.missing or (), options.decimal or ".")
    codes = codes[np.abs(codes) > LARGEST_ENTRY]
    return frame.mask(frame.isin(codes.tolist())) if len(codes) else frame


def _binary(path: str, count: int) -> Array:
    """The matrix in a file of floats of four or eight bytes: a lower triangle, or a square."""
    try:
        size, triangle = Path(path).stat().st_size, count * (count + 1) // 2
        for entries, width in itertools.product((triangle, count**2), (4, 8)):
            if size == entries * width:
                return _symmetric(np.fromfile(path, f"<f{width}"), count)
    except OSError as error:
        raise PoquimError(f"Cannot read '{path}': {error.strerror}.") from None
    raise PoquimError(
        f"'{path}' has {size:,} bytes, but the {count:,} individuals in '{_id_path(path)}' need "
        f"{4 * triangle:,}."
    )


def _symmetric(entries: Array, count: int) -> Array:
    """The matrix with these entries by rows: all of them, or those up to the diagonal."""
    if len(entries) == count**2:
        return entries.reshape(count, count).astype(float)
    matrix, lower = np.zeros((count, count)), np.tri(count, dtype=bool)
    matrix[lower] = matrix.T[lower] = entries
    return matrix


def _listed_pairs(path: str, count: int) -> Array | None:
    """The matrix in a GRM that has a line for each pair, or None if the file is no such list.

    GCTA's full list has i, j, the number of markers and the entry, and counts from 1. Its sparse
    one has i, j and the entry, counts from 0, and leaves out zeros.
    """
    if not path.endswith(_GRM_FORMS):
        return None
    content, first = read_bytes(path), int(not path.endswith(".sp"))
    if first and max(content.count(b"\n"), content.count(b"\r")) < count * (count + 1) // 2 - 1:
        return None
    try:
        table = pd.read_csv(io.BytesIO(content), sep=r"\s+", header=None, dtype=float).to_numpy()
    except ValueError as error:
        raise PoquimError(f"Cannot read '{path}' as a list of pairs: {error}") from None
    places = table[:, :2].T - first
    is_whole = table.shape[1] == 3 + first and np.isin(places, np.arange(count)).all()
    if not is_whole or places.max() < count - 1:
        raise PoquimError(
            f"The pairs in '{path}' do not number the {count:,} individuals in '{_id_path(path)}'."
        )
    (i, j), matrix = places.astype(np.intp), np.full((count, count), np.nan if first else 0.0)
    matrix[i, j] = matrix[j, i] = table[:, -1]
    return matrix


def _typed(path: str, table: Table) -> pd.DataFrame:
    """The matrix in a table whose names are the identifiers, which one column may repeat."""
    names, index = list(table.names), list(table.names)
    if len(names) not in (len(table), len(table) + 1):
        raise _not_square(path, len(table), len(names))
    if len(names) > len(table):

        def likeness(name: str) -> tuple[bool, int]:
            column = table.raw(name)
            return column.dtype.kind != "f", column.map(str).isin(names).sum()

        # The identifiers come first, or last as pandas's index. They repeat the columns' names.
        labels = max(names[0], names[-1], key=likeness)
        names.remove(labels)
        index = table.raw(labels).tolist()
    return pd.DataFrame(np.array([read_numbers(table, name) for name in names]).T, index, names)


def _text(path: str, source: Cells, ids: list[str], options: Options) -> pd.DataFrame:
    """The matrix in rows of text, with identifiers on either axis or both, or else these `ids`.

    With n members, the layouts have these shapes, and are tried in this order.

    | layout                    | cells in the top row | rows below it | cells in the last row |
    | labels on both axes       | n + 1, or n from R   | n             | n + 1                 |
    | a header alone            | n                    | n             | n                     |
    | a first column alone      | n + 1                | n − 1         | n + 1                 |
    | a bare square or triangle | n, or 1              | n − 1         | n                     |

    A bare square has the shape of the first, and is known by its `ids` or a number in its corner.
    """
    top, mark, firsts, others = split_rows(path, source, options, may_be_triangle=bool(ids))
    head, below = top[1], len(others)
    width = len(others[-1]) + 1 if others else len(head)
    starts_with_entry = len(ids) == width or numbers.parse(head[:1], mark)[0] > 0
    is_headed = len(head) == below > 1 or (len(head) == width and not starts_with_entry)
    if below and width == below + 1 and is_headed:
        return pd.DataFrame(np.array(others), firsts, head[-below:], copy=False)
    if width == below == len(head):
        matrix = np.column_stack([numbers.parse(firsts, mark), others])
        return pd.DataFrame(matrix, head, head, copy=False)
    is_triangle = len(head) == 1 and width == below + 1
    if not is_triangle and (len(head) != width or width not in (below + 1, below + 2)):
        raise _not_square(path, below, width)
    firsts, others = [head[0], *firsts], [entries_of(path, top, mark), *others]
    if width == below + 2:
        return pd.DataFrame(np.array(others), firsts, firsts, copy=False)
    if len(ids) != width:
        beside = _id_path(path)
        lack = f"'{beside}' has {len(ids):,} identifiers." if ids else _NEEDS.format(beside)
        raise PoquimError(f"'{path}' has {width:,} rows of numbers, with no labels. {lack}")
    entries = np.concatenate(list(map(np.append, numbers.parse(firsts, mark), others)))
    return pd.DataFrame(_symmetric(entries, width), ids, ids, copy=False)


def _not_square(path: str, rows: int, columns: int) -> PoquimError:
    return PoquimError(
        f"'{path}' is no square matrix: it has {rows:,} rows and {columns:,} columns. "
        + _NEEDS.format(_id_path(path))
    )
