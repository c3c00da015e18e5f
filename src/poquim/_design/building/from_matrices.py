"""Build a design from y, X and a matrix Z for each term."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from poquim._common.arrays import ALL, Array, Matrix, dense
from poquim._common.errors import PoquimError
from poquim._common.memory import check_memory
from poquim._common.partitions import enclosing
from poquim._design.building.from_formula import Options
from poquim._design.building.outcomes import from_counts
from poquim._design.design import Design, grouped_term
from poquim._design.groups import Grouping
from poquim._design.model import Model, Response
from poquim._design.residuals.choices import read_residual
from poquim._design.residuals.independent import Independent
from poquim._design.scaling import binary_unit, orthogonalise
from poquim._design.term import INTERCEPT, Term
from poquim._formula.coding import matrix_bytes
from poquim._formula.formula import check_term_count
from poquim._formula.frame import ResponseForm
from poquim._reading.frames import check_row_labels
from poquim._reading.table import Table

# The memory that copying and checking a matrix take for each entry that it stores.
ENTRY_BYTES = 10
_SPARSE = "If most are zero, pass it as a SciPy sparse array."


def model_from_matrices(
    y: Any, x: Any, z: Mapping[str, Any], offset: Any, options: Options
) -> Model:
    """The model of y, X, each named Z and any offset, checked and aligned."""
    if not isinstance(z, Mapping) or not z or len(set(map(str, z))) < len(z):
        raise PoquimError('The random terms must be a dict of one or more matrices: {"name": Z}.')
    check_term_count(len(z))
    response = _numbers(y, "y", None)
    has_trials = options.response_form is ResponseForm.OUTCOMES and response.shape[1] == 2
    if response.shape[1] != 1 + has_trials or not response.shape[0]:
        raise PoquimError(
            f"y must be one column of numbers, not {response.shape[0]} × {response.shape[1]}."
        )
    rows = response.shape[0]
    fixed = _numbers(np.zeros((rows, 0)) if x is None else x, "X", rows)
    width = fixed.shape[1]
    check_memory(matrix_bytes(width, rows), f"X, of {rows:,} × {width:,},", "Try fewer columns.")
    matrices = {
        str(name): sparse.csr_array(_numbers(m, f"Z '{name}'", rows)) for name, m in z.items()
    }
    index = _row_labels(
        {"y": y, "X": x, "The offset": offset} | {f"Z '{name}'": m for name, m in z.items()}, rows
    )
    groupings = []
    for (name, matrix), given in zip(matrices.items(), z.values(), strict=True):
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        used = np.unique(matrix.indices)
        if not len(used):
            raise PoquimError(f"Z '{name}' is all zero.")
        labels = (
            given.columns if isinstance(given, pd.DataFrame) else pd.RangeIndex(matrix.shape[1])
        )
        if not labels.is_unique:
            raise PoquimError(f"Z '{name}' has two columns with the same label.")
        groupings.append(Grouping((name,), (labels,), (used,)))
        matrices[name] = matrix[:, used]
    factors = [
        m.indices.astype(np.intp) for m in matrices.values() if (np.diff(m.indptr) == 1).all()
    ]
    terms = tuple(_term(name, matrix, factors) for name, matrix in matrices.items())
    names = x.columns if isinstance(x, pd.DataFrame) else [f"x{i}" for i in range(fixed.shape[1])]
    if len(set(map(str, names))) < len(names):
        raise PoquimError("X has two columns with the same label.")
    basis = orthogonalise(np.ascontiguousarray(dense(fixed).T), None)
    residual = read_residual(options.residual, Table.of_no_columns(rows)).on_rows(ALL)
    shift = _offset(offset, rows)
    design = Design(
        basis, tuple(map(str, names)), terms, tuple(groupings), residual, index, 0, (), shift
    )
    description = "y ~ X + " + " + ".join(f"Z[{name}]" for name in matrices)
    first, *failures = dense(response).T
    found = Response("y", first, shift, offset_name="offset")
    return Model(description, design, from_counts(found, first, *failures) if failures else found)


def _offset(given: Any, rows: int) -> Array | float:
    """The offset (N,) as floats, or 0 if none is given."""
    if given is None:
        return 0.0
    if (column := dense(_numbers(given, "The offset", rows))).shape[1] != 1:
        raise PoquimError("The offset must be one column of numbers.")
    return column[:, 0]


def _row_labels(given: dict[str, Any], rows: int) -> pd.Index:
    """The labels of the rows, on which all the named matrices that have any must agree."""
    indexes = {n: m.index for n, m in given.items() if isinstance(m, pd.Series | pd.DataFrame)}
    for first, second in itertools.combinations(indexes, 2):
        check_row_labels(indexes[first], indexes[second], f"{first} and {second}")
    return next(iter(indexes.values()), pd.RangeIndex(rows))


def _numbers(given: Any, name: str, rows: int | None) -> Matrix:
    """A two-dimensional copy in floats."""
    entries = getattr(given, "size", 0)
    check_memory(ENTRY_BYTES * entries, f"The {entries:,} entries of {name}", _SPARSE)
    try:
        if np.iscomplexobj(given):
            raise TypeError
        if sparse.issparse(given):
            matrix = sparse.csr_array(given, dtype=float, copy=True)
        else:
            matrix = np.ma.array(given, dtype=float, copy=True).filled(np.nan)
            matrix = np.asarray(matrix)
    except (TypeError, ValueError):
        raise PoquimError(f"{name} must hold only real numbers.") from None
    if matrix.ndim not in (1, 2):
        raise PoquimError(f"{name} must be a vector or a matrix.")
    matrix = matrix.reshape(-1, 1) if matrix.ndim == 1 else matrix
    if rows is not None and matrix.shape[0] != rows:
        raise PoquimError(f"{name} has {matrix.shape[0]:,} rows, but y has {rows:,}.")
    if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
        listed = sparse.coo_array(matrix)
        row = listed.row[~np.isfinite(listed.data)].min()
        raise PoquimError(f"{name} has a missing or infinite value in row {row + 1}. Remove it.")
    return matrix


def _term(name: str, matrix: Matrix, factors: list[Array]) -> Term:
    """A grouped term if no row has two entries, since those the solver can eliminate cheaply."""
    rows, levels = matrix.shape
    filled = np.diff(matrix.indptr)
    if filled.max() > 1:
        unit = binary_unit(matrix.data, rows)
        nothing = np.zeros((1, 0))
        return Term(
            name, (INTERCEPT,), levels, np.array([[1 / unit]]), nothing, nothing, matrix / unit
        )
    present = filled == 1
    codes, values = np.zeros(rows, dtype=np.intp), np.zeros((1, rows))
    complete = bool(present.all())
    # An empty row may go in any level, so it follows a factor that this one is built on.
    for factor in [] if complete else sorted(factors, key=np.max):
        if enclosing(factor[present], factor.max() + 1, matrix.indices) is not None:
            level_of = np.zeros(factor.max() + 1, dtype=np.intp)
            level_of[factor[present]] = matrix.indices
            codes, complete = level_of[factor], True
            break
    codes[present], values[0, present] = matrix.indices, matrix.data
    term = grouped_term(name, (INTERCEPT,), values, codes, levels, Independent())
    return replace(term, complete=complete)
