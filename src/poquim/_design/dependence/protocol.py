"""What the other stages ask of the dependence among a subject's residuals.

The residual's parameters are its variances, or with `visits` the entries of one matrix, and then
the z of a correlation that is estimated. Here σ has just those J_R entries.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self, TypeAlias

import numpy as np
from scipy import sparse

from poquim._common.arrays import Array, Index, Matrix
from poquim._common.memo import lazy
from poquim._design.dependence.covariance import Covariance
from poquim._design.dependence.curves import Curve
from poquim._design.dependence.subjects import Subjects
from poquim._design.groups import Grouping
from poquim._design.term import Term, plain_factor
from poquim._reading.table import Table

# From the rows that are used, with their subjects' grouping and codes (N,), to the structure.
Builder: TypeAlias = "Callable[[Index, Grouping, Array], Dependence]"


@dataclass(frozen=True, eq=False)
class NewRows:
    """New rows' `subjects` (n,), with −1 for a stranger, and `times` (n,), with NaN for none.

    A time is in the column's own units, or is the number of a visit.
    """

    subjects: Array
    times: Array


@dataclass(frozen=True, eq=False)
class Carried:
    """How the fitted rows' standardised residuals e (N,) predict those of n new rows.

    The prediction is `left` (n, M) times `right` (M, N) times e, in two factors since their product
    may be dense. It `explains` (n,) this share of the new residual's variance.
    """

    left: Matrix
    right: Matrix
    explains: Array

    @staticmethod
    def of_rows(rows: Array, weights: Array, correlations: Array, count: int) -> "Carried":
        """The prediction from some of `count` fitted `rows` (n, k), where −1 stands for none.

        The new rows have these `weights` on them, and these `correlations` with them, both (n, k).
        """
        new, seen = np.nonzero(rows >= 0)
        left = sparse.csr_array((weights[new, seen], (new, rows[new, seen])), (len(rows), count))
        explains = np.vecdot(weights * (rows >= 0), correlations)
        return Carried(left, sparse.eye_array(count, format="csr"), explains)


@dataclass(frozen=True, eq=False, kw_only=True)
class Dependence(ABC):
    """A structure for the residuals within each of the `subjects`, which the `grouping` names.

    `text` is the structure as the user wrote it. One that `correlation` can name also has a static
    `read(part, table)`, which returns the further columns that it uses, and its `Builder`.
    """

    # Whether R is linear in its parameters.
    is_linear: ClassVar[bool] = False
    # Whether a new row can belong to a fitted subject.
    forecasts: ClassVar[bool] = True
    # Whether a singular R is an ordinary boundary fit where the effects can take its place. The
    # advice is for where they cannot.
    may_be_singular: ClassVar[bool] = False
    singular_advice: ClassVar[str] = (
        "If one is a baseline that the model has used already, leave its rows out. Otherwise drop "
        "or pool visits, take fixed effects out, or use ar1 or cs."
    )
    # What messages call a subject and a visit.
    subject_noun: ClassVar[str] = "subject"
    visit_noun: ClassVar[str] = "visit"

    text: str
    grouping: Grouping
    subjects: Subjects

    @property
    def group(self) -> str:
        """The name of the factor whose levels are the subjects."""
        return ":".join(self.grouping.columns) or "series"

    # The parameters

    @property
    def visits(self) -> tuple[str, ...]:
        """The names of the rows and columns of an unstructured matrix, or nothing."""
        return ()

    @property
    def unseen(self) -> tuple[int, ...]:
        """The entries of σ that are covariances of visits which no subject has together."""
        return ()

    @property
    def unseen_reason(self) -> str:
        """Why an `unseen` covariance has no estimate, as a clause."""
        return f"no {self.subject_noun} has both {self.visit_noun}s"

    @property
    def curve(self) -> Curve | None:
        """The function from z to the correlation, or None if no correlation is estimated."""
        return None

    @abstractmethod
    def starts(self, variances: Array, y: Array) -> list[Array]:
        """Values of σ to start from, near these `variances`, for least-squares residuals y (N,).

        The first is an ordinary one, at which no two R_j are alike by accident.
        """

    @abstractmethod
    def tangent_point(self, variances: Array, other: "Dependence | None", sigma: Array) -> Array:
        """The σ at which `compare` takes this structure's R_j, to see if they span another's.

        Where R is curved, it is the σ with these `variances` that is most like the `other` at its
        own `sigma`. Where R is linear, any will do.
        """

    def completed(self, sigma: Array) -> Array:
        """σ, with its `unseen` entries as far from making the matrix singular as they can be."""
        return sigma

    def lowest(self, start: Array) -> float:
        """The least z that a climb from this σ may reach."""
        return -np.inf if self.curve is None else self.curve.lowest

    # The matrix R

    @abstractmethod
    def covariance(self, sigma: Array, groups: Array) -> Covariance:
        """R at σ, where each row has the variance that is marked in `groups` (count, N)."""

    @abstractmethod
    def variance_parts(self, parts: Array, new: NewRows | None) -> Array:
        """The multiples (J_R, n) of σ that make the variance of each fitted or `new` row.

        `parts` (count, n) are those multiples of the variances, for rows that are independent.
        """

    # The rows

    @lazy
    def factor(self) -> tuple[Term, Grouping]:
        """The factor whose levels the robust covariance takes to be independent, and its labels."""
        return plain_factor(self.group, self.subjects.codes, self.subjects.count), self.grouping

    @property
    def has_named_subjects(self) -> bool:
        """Whether the `factor` is made of the data's columns, so that a formula could use it."""
        return self.factor[1] is self.grouping

    @abstractmethod
    def subset(self, keep: Array) -> Self:
        """This structure on the marked rows (N,), with the same parameters."""

    def lost_without(self, keep: Array) -> str | None:
        """Words for a parameter that the marked rows (N,) are too few to estimate, or None."""
        is_lost = self.curve is not None and np.bincount(self.subjects.codes[keep]).max() < 2
        return "the residuals' correlation" if is_lost else None

    @property
    def steps(self) -> Array:
        """Each row's time (N,) within its subject, in the steps that `lag_name` describes."""
        return 1.0 * self.subjects.places

    @property
    def lag_name(self) -> str:
        """The label for an axis of lags."""
        return "rows apart, in the data's order"

    @property
    def time_column(self) -> str | None:
        """The column that gives the rows' times or visits, if there is one."""
        return None

    def read_times(self, table: Table) -> Array:
        """The `times` (n,) of `NewRows`, from their table."""
        return np.zeros(len(table))

    def is_observed(self, new: NewRows) -> Array:
        """Whether each new row (n,) is at a time for which its subject has a fitted row."""
        return np.zeros(len(new.times), dtype=bool)

    @abstractmethod
    def carried(self, sigma: Array, new: NewRows) -> Carried:
        """How the fitted residuals predict the new rows', at σ. No time may be missing."""

    # The wording

    @property
    @abstractmethod
    def description(self) -> str:
        """How the residuals depend on each other, as the end of "The residuals had ..."."""

    @property
    def notes(self) -> list[str]:
        """What a summary says of how to read the parameters."""
        return []

    @property
    def cautions(self) -> list[str]:
        """Cautions about this structure on these rows."""
        return []

    @property
    def summary_quantities(self) -> list[str]:
        """The quantities that every summary shows."""
        return []

    def singular_fault(self, sigma: Array, x: Array, y: Array) -> str | None:
        """Words for how R is all but singular at σ, as a clause, or None if it is not.

        X (p, N) and y (N,) are those of the fit.
        """
        return None

    def boundary_note(self) -> str:
        """What it means for z to be at its lowest, as a sentence."""
        return "cor(residual) is estimated at its least value, on the boundary."
