"""The correlations of a known sampling covariance. Its subjects are its connected parts."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from poquim._common.arrays import Array, Matrix
from poquim._common.errors import PoquimError
from poquim._common.linear import diagonal
from poquim._common.memo import lazy
from poquim._common.memory import check_memory
from poquim._common.partitions import renumbered
from poquim._design.dependence.covariance import Covariance, PanelCovariance
from poquim._design.dependence.factored import Factored
from poquim._design.dependence.protocol import Carried, Dependence, NewRows
from poquim._design.dependence.scaled import Scaled
from poquim._design.dependence.subjects import Panel, Subjects
from poquim._design.groups import Grouping
from poquim._reading.table import RowNames

# A correlation matrix with an eigenvalue below this is singular, as far as typed figures can show.
SINGULAR = 1e-9
# The arrays of a panel's size that factoring it holds at once.
COPIES = 8
# An error lists this many of a block's rows.
MOST_LISTED = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class Given(Dependence):
    """Rows with the sparse matrix (N, N) of known `correlations`."""

    is_linear = True

    correlations: Matrix

    @staticmethod
    def of(correlations: Matrix, where: RowNames) -> "Given":
        """The structure of these correlations, if each of their blocks is positive definite."""
        from scipy.sparse.csgraph import connected_components  # Slow to import, and seldom needed.

        codes = connected_components(correlations, directed=False)[1].astype(np.intp)
        subjects, firsts = Subjects.in_order(codes), np.unique(codes, return_index=True)[1]
        labels = pd.Index(f"from row {row + 1}" for row in where.places(firsts).tolist())
        grouping = Grouping(
            ("block of the known covariance",), (labels,), (np.arange(len(labels)),)
        )
        out = Given(text="", grouping=grouping, subjects=subjects, correlations=correlations)
        for panel in subjects.panels:
            least = np.linalg.eigvalsh(out._dense(panel))[:, 0]
            if least.min() < SINGULAR:
                rows = panel.rows[least.argmin()]
                raise _not_positive(rows[rows >= 0].tolist(), where, float(least.min()))
        return out

    def _dense(self, panel: Panel) -> Array:
        """The correlations (S, n, n) of a panel's subjects, with the identity's in empty cells."""
        (count, width), subjects = panel.rows.shape, self.subjects
        check_memory(
            8 * COPIES * count * width**2,
            f"known_covariance joins up to {width:,} rows in one block, which",
            "Set the covariances between separate studies to exactly zero.",
        )
        rows = panel.rows[panel.present]
        own, out = self.correlations[rows].tocoo(), np.zeros((count, width, width))
        owners = np.nonzero(panel.present)[0][own.row]
        out[owners, subjects.places[rows[own.row]], subjects.places[own.col]] = own.data
        diagonal(out)[:] = 1.0
        return out

    @lazy
    def _factored(self) -> list[Factored]:
        """Each panel's correlations with their factors, which never change."""
        return [
            Factored(self._dense(panel), panel.present, np.arange(len(panel.rows)))
            for panel in self.subjects.panels
        ]

    def starts(self, variances: Array, y: Array) -> list[Array]:
        return [variances]

    def tangent_point(self, variances: Array, other: Dependence | None, sigma: Array) -> Array:
        return variances

    def covariance(self, sigma: Array, groups: Array) -> Covariance:
        parts: list[PanelCovariance] = [
            Scaled(matrix, sigma, panel.present[None], has_z=False)
            for matrix, panel in zip(self._factored, self.subjects.panels, strict=True)
        ]
        return Covariance(self.subjects, parts)

    def variance_parts(self, parts: Array, new: NewRows | None) -> Array:
        return parts

    @property
    def has_named_subjects(self) -> bool:
        return False

    def carried(self, sigma: Array, new: NewRows) -> Carried:
        raise NotImplementedError("Known sampling errors say nothing of a new row.")

    @property
    def description(self) -> str:
        return "a known sampling covariance"

    def subset(self, keep: Array) -> Self:
        subjects = Subjects.in_order(renumbered(self.subjects.codes[keep]))
        return replace(self, subjects=subjects, correlations=self.correlations[keep][:, keep])


def _not_positive(rows: list[int], where: RowNames, least: float) -> PoquimError:
    """The error for a block of these rows, whose correlations have this `least` eigenvalue."""
    named = ", ".join(map(where, rows[:MOST_LISTED]))
    more = f" and {len(rows) - MOST_LISTED:,} more" * (len(rows) > MOST_LISTED)
    why = (
        "some of those effects are exact combinations of the others. Leave those out"
        if least > -SINGULAR
        else "its covariances are too large for its variances. Check them"
    )
    return PoquimError(
        f"known_covariance is not positive definite in the block of {named}{more}: {why}."
    )
