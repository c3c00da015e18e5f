"""A kinship matrix, checked, repaired if it is slightly wrong, and turned to its eigenvectors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.memory import check_memory
from poquim._common.phrases import listing
from poquim._design.identifiers import Identifiers, check_unrounded
from poquim._reading.matrix_rows import FEWER_MEMBERS

# Single precision, in which such matrices are often stored, rounds by about this share.
SINGLE = 2e-7
# Entries that all end within this many decimals were rounded there. With fewer than three they are
# exact fractions, such as a pedigree's, or too coarse to excuse.
DECIMALS = range(3, 7)
# An eigenvalue below this share of the largest is a zero.
NULL = 1e-10
# Repairs may move an entry by these shares of the mean diagonal: to make the matrix symmetric, and
# to make it positive semi-definite. Missing calls of a few percent need about half of the second.
MOST_ASYMMETRY = 0.005
MOST_REPAIR = 0.2
# The arrays of the matrix's size that are alive while it is decomposed.
COPIES = 7
# A mean diagonal is far from 1 outside these limits.
NEAR_ONE = 0.85, 1.15


@dataclass(frozen=True, eq=False)
class Kinship:
    """The members `ids` of the symmetric `matrix`. `repairs` says what was changed in it."""

    ids: Identifiers
    matrix: Array
    repairs: list[str]

    @staticmethod
    def of(frame: pd.DataFrame, name: str) -> "Kinship":
        """The checked kinship matrix in a frame, for the grouping factor of this name."""
        subject = f"The kinship matrix for '{name}'"
        members, matrix = _aligned(frame, subject)
        if (missing := ~np.isfinite(matrix)).any():
            raise PoquimError(
                f"{subject} has a missing or infinite entry for "
                f"{listing(members.spelled[np.unique(np.argwhere(missing)[0])])}."
            )
        if not matrix.any():
            raise PoquimError(f"{subject} is all zero.")
        rounding, repairs = _rounding(matrix), []
        for repair in (_make_symmetric, _make_definite):
            if what := repair(matrix, members.spelled, rounding, subject):
                repairs.append(f"{subject} {what}")
        return Kinship(members, matrix, repairs)

    def scale_cautions(self, name: str, members: Array) -> list[str]:
        """A caution if the diagonal is far from 1 for the `members` (N,) that have the records."""
        mean = float(self.matrix.diagonal()[members].mean())
        if NEAR_ONE[0] <= mean <= NEAR_ONE[1]:
            return []
        return [
            f"The diagonal of the kinship matrix for '{name}' averages {mean:.3g} over the "
            f"records, so their genetic variance is that many times var({name}). icc({name}) and "
            "the other shares take the diagonal to be 1. For the records' own heritability, "
            f"divide the matrix by {mean:.3g}."
        ]

    def loadings(self, squares: Array) -> Array:
        """F (members, r) such that FF' is the matrix wherever one of the two members has rows.

        Each member's rows have the sum of `squares`, and the columns of ZF are orthogonal.
        """
        recorded = np.flatnonzero(squares)
        roots = np.sqrt(squares[recorded])
        values, vectors = np.linalg.eigh(
            self.matrix[np.ix_(recorded, recorded)] * np.outer(roots, roots)
        )
        # Positive eigenvalues as small as the negative ones are rounding too.
        kept = values > max(NULL * values[-1], -2 * values[0])
        values, vectors = np.sqrt(values[kept]), vectors[:, kept]
        out, others = np.empty((len(squares), len(values))), np.flatnonzero(squares == 0)
        out[recorded] = vectors * values / roots[:, None]
        out[others] = (self.matrix[np.ix_(others, recorded)] * roots) @ (vectors / values)
        return out


def _aligned(frame: pd.DataFrame, subject: str) -> tuple[Identifiers, Array]:
    """The members, and a copy of the entries with the columns in the order of the rows."""
    if frame.shape[0] != frame.shape[1] or frame.empty:
        raise PoquimError(
            f"{subject} must be square, with its members as both index and columns, but it is "
            f"{frame.shape[0]:,} × {frame.shape[1]:,}. For a table of parents use poquim.pedigree."
        )
    members = len(frame)
    check_memory(COPIES * 8 * members**2, f"{subject}, of {members:,} members,", FEWER_MEMBERS)
    for labels in (frame.index, frame.columns):
        check_unrounded(subject, labels)
    rows, columns = Identifiers.of(frame.index), Identifiers.of(frame.columns)
    for labels in (rows.spelled, columns.spelled):
        if not labels.is_unique:
            raise PoquimError(
                f"{subject} has {listing(labels[labels.duplicated()].unique())} twice."
            )
    places = columns.find(rows)
    if (lacking := (places < 0) | pd.Index(places).duplicated()).any():
        raise PoquimError(
            f"{subject} must have the same labels on both axes, but no column is labelled "
            f"{listing(rows.spelled[lacking])}."
        )
    try:
        return rows, frame.to_numpy(float, na_value=np.nan).take(places, axis=1)
    except (TypeError, ValueError):
        raise PoquimError(f"{subject} must hold only numbers.") from None


def _rounding(matrix: Array) -> float:
    """The most that rounding may have moved an entry."""
    size, sample = float(np.abs(matrix).max()), matrix[:20].ravel()
    for places in range(DECIMALS.stop):
        if np.allclose(sample.round(places), sample, rtol=SINGLE, atol=1e-12):
            return max(SINGLE * size, 0.5 * 10.0**-places * (places in DECIMALS))
    return SINGLE * size


def _make_symmetric(matrix: Array, ids: pd.Index, rounding: float, subject: str) -> str | None:
    """Words for what making the matrix symmetric, in place, has changed beyond its `rounding`.

    One triangle of zeros is filled from the other. Two that differ by much are refused.
    """
    has_upper, has_lower = np.triu(matrix, 1).any(), np.tril(matrix, -1).any()
    # A lone entry in a diagonal matrix is a slip, and no triangle.
    if has_upper != has_lower and np.count_nonzero(matrix) > len(matrix) + 1:
        matrix += np.triu(matrix, 1).T if has_upper else np.tril(matrix, -1).T
        return "has only zeros on one side of its diagonal, so the other side was copied there."
    gaps = np.abs(matrix - matrix.T)
    i, j = np.unravel_index(gaps.argmax(), gaps.shape)
    if gaps[i, j] > max(2.5 * rounding, 2 * MOST_ASYMMETRY * matrix.diagonal().mean()):
        raise PoquimError(
            f"{subject} is not symmetric: it has {matrix[i, j]:g} for '{ids[i]}' with "
            f"'{ids[j]}', and {matrix[j, i]:g} the other way round."
        )
    matrix[:] = (matrix + matrix.T) / 2
    if gaps[i, j] <= 2.5 * rounding:
        return None
    return f"differs from its transpose by up to {gaps[i, j]:.2g}, so the two were averaged."


def _make_definite(matrix: Array, ids: pd.Index, rounding: float, subject: str) -> str | None:
    """Words for what removing the matrix's negative eigenvalues, in place, has changed.

    Those that its `rounding` explains are left for `loadings`. Large ones are refused.
    """
    # Independent errors move an eigenvalue by up to about twice their size times √n.
    slack = 3 * rounding * np.sqrt(len(ids))
    if not lapack.dpotrf(matrix + slack * np.eye(len(ids)), overwrite_a=True)[1]:
        return None
    values, vectors = np.linalg.eigh(matrix)
    root = vectors[:, values < 0] * np.sqrt(-values[values < 0])
    # The repair is positive semi-definite, so its largest entries are on its diagonal.
    changes = np.vecdot(root, root)
    worst = ids[np.argsort(-changes)[:4]]
    if changes.max() > MOST_REPAIR * matrix.diagonal().mean():
        raise PoquimError(
            f"{subject} is not positive semi-definite: it has the eigenvalue {values[0]:.3g}, "
            f"mostly from the entries of {listing(worst)}. Correct them, or recompute it from "
            "markers with any missing calls imputed."
        )
    matrix += root @ root.T
    return (
        f"has negative eigenvalues, down to {values[0]:.2g}, as rounding or missing calls give. "
        f"They were raised to zero, which changed no entry by more than {changes.max():.2g} "
        f"(for '{worst[0]}')."
    )
