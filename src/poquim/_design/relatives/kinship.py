"""A kinship matrix, checked and then turned to its eigenvectors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.phrases import listing
from poquim._design.identifiers import Identifiers, rounding_fault

# Single precision, in which such matrices are often stored, rounds by about this share.
SINGLE = 2e-7
# Entries that all end within this many decimals were rounded there. With fewer than three they are
# exact fractions, such as a pedigree's, or too coarse to excuse.
DECIMALS = range(3, 7)
# An eigenvalue below this share of the largest is a zero.
NULL = 1e-10


@dataclass(frozen=True, eq=False)
class Kinship:
    """`ids` spells the members of the symmetric `matrix`."""

    ids: Identifiers
    matrix: Array

    @staticmethod
    def of(frame: pd.DataFrame, name: str) -> "Kinship":
        """The checked kinship matrix in a frame, for the grouping factor of this name."""
        subject = f"The kinship matrix for '{name}'"
        members, matrix = _aligned(frame, subject)
        ids = members.spelled
        if (missing := ~np.isfinite(matrix)).any():
            raise PoquimError(
                f"{subject} has a missing or infinite entry for "
                f"{listing(ids[np.unique(np.argwhere(missing)[0])])}."
            )
        rounding, gaps = _rounding(matrix), np.abs(matrix - matrix.T)
        if gaps.max() > 2.5 * rounding:
            i, j = np.unravel_index(gaps.argmax(), gaps.shape)
            raise PoquimError(
                f"{subject} is not symmetric: it has {matrix[i, j]:g} for '{ids[i]}' with "
                f"'{ids[j]}', and {matrix[j, i]:g} the other way round."
            )
        matrix = (matrix + matrix.T) / 2
        _check_definite(matrix, ids, rounding, subject)
        return Kinship(members, matrix)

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
    """The members, and the entries with the columns in the order of the rows."""
    if frame.shape[0] != frame.shape[1] or frame.empty:
        raise PoquimError(
            f"{subject} must be square, with its members as both index and columns, but it is "
            f"{frame.shape[0]:,} × {frame.shape[1]:,}. For a table of parents use poquim.pedigree."
        )
    for labels in (frame.index, frame.columns):
        if fault := rounding_fault(subject, labels):
            raise PoquimError(fault)
    rows, columns = Identifiers.of(frame.index), Identifiers.of(frame.columns)
    for labels in (rows.spelled, columns.spelled):
        if not labels.is_unique:
            raise PoquimError(f"{subject} has {listing(labels[labels.duplicated()])} twice.")
    places = columns.find(rows)
    if (places < 0).any():
        raise PoquimError(
            f"{subject} must have the same labels on both axes, but no column is labelled "
            f"{listing(rows.spelled[places < 0])}."
        )
    try:
        return rows, frame.to_numpy(float, na_value=np.nan)[:, places]
    except (TypeError, ValueError):
        raise PoquimError(f"{subject} must hold only numbers.") from None


def _rounding(matrix: Array) -> float:
    """The most that rounding may have moved an entry."""
    size, sample = float(np.abs(matrix).max()), matrix[:20].ravel()
    for places in range(DECIMALS.stop):
        if np.allclose(sample.round(places), sample, rtol=SINGLE, atol=1e-12):
            return max(SINGLE * size, 0.5 * 10.0**-places * (places in DECIMALS))
    return SINGLE * size


def _check_definite(matrix: Array, ids: pd.Index, rounding: float, subject: str) -> None:
    """Refuse a matrix with an eigenvalue further below zero than its `rounding` can explain."""
    # Independent errors move an eigenvalue by up to about twice their size times √n.
    slack = 3 * rounding * np.sqrt(len(ids))
    if not matrix.any():
        raise PoquimError(f"{subject} is all zero.")
    if lapack.dpotrf(matrix + slack * np.eye(len(ids)), overwrite_a=True)[1]:
        values, vectors = np.linalg.eigh(matrix)
        worst = np.argsort(-np.abs(vectors[:, 0]))[:4]
        raise PoquimError(
            f"{subject} is not positive semi-definite: it has the eigenvalue {values[0]:.3g}, "
            f"mostly from the entries of {listing(ids[worst])}. Correct them, or recompute it."
        )
