"""The file of a known covariance: a square of numbers, with or without labels."""

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._reading import numbers
from poquim._reading.column import read_numbers
from poquim._reading.files import open_file
from poquim._reading.grid import Cells, Options
from poquim._reading.matrix_rows import entries_of, split_rows
from poquim._reading.table import Table


def read_covariance_file(path: str, options: Options) -> pd.DataFrame | Array:
    """The matrix in a file: an array in the order of the data's rows, or a labelled DataFrame.

    It is labelled if its first column has a heading, which names the labels' column in the data.
    Without one, any labels must just count the rows, as those that R and pandas write do.
    """
    source = open_file(path, (), options)
    if isinstance(source, Table):
        head, labels, matrix = _typed(source)
    else:
        head, labels, matrix = _text(path, source, options)
    if matrix.shape[0] != matrix.shape[1]:
        raise PoquimError(
            f"'{path}' is no square matrix: it has {matrix.shape[0]:,} rows and "
            f"{matrix.shape[1]:,} columns of numbers."
        )
    count = len(matrix)
    if len(head) > count and head[0]:
        return pd.DataFrame(matrix, pd.Index(labels, name=head[0]), head[1:])
    if labels not in ([], *(list(map(str, range(first, first + count))) for first in (0, 1))):
        raise PoquimError(
            f"The rows of '{path}' have labels, but nothing says what they are. In its top left "
            "cell, write the name of the data's column that has them. Or remove them, to go by "
            "position."
        )
    return matrix


def _typed(table: Table) -> tuple[list[str], list[str], Array]:
    """The header, the rows' labels if it has a further column for those, and the numbers."""
    head, first = list(table.names), int(len(table.names) == len(table) + 1)
    labels = table.raw(head[0]).map(str).tolist() if first else []
    return head, labels, np.array([read_numbers(table, name) for name in head[first:]]).T


def _text(path: str, source: Cells, options: Options) -> tuple[list[str], list[str], Array]:
    """The header, the rows' labels and the numbers. The first two are empty if there are none.

    A square of cells is bare numbers if its corner is a variance or NA, and otherwise labelled.
    """
    top, mark, firsts, others = split_rows(path, source, options, may_be_triangle=False)
    head, width = top[1], len(others[-1]) + 1 if others else len(top[1])
    rest = np.array(others).reshape(len(others), width - 1)
    is_variance = numbers.parse(head[:1], mark)[0] > 0 or head[0] in set(numbers.MISSING) - {""}
    if width == len(others) + 1 and not (len(head) == width and is_variance):
        return head, firsts, rest
    matrix = np.column_stack([entries_of(path, (top[0] + 1, ["", *firsts]), mark), rest])
    if width == len(others):
        return head, [], matrix
    if len(head) != width:
        return [], [], matrix
    return [], [], np.vstack([entries_of(path, (top[0], ["", *head]), mark), matrix])
