"""What the other stages ask of a residual structure.

A structure gives each row its variance, from the first `count` entries of σ. The defaults here are
those of one variance for all rows, so a structure overrides only what is special to it. The rows
are independent, unless it has a `Dependence`, which may add parameters: J_R counts them all.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from poquim._common.arrays import ALL, Array, Index
from poquim._common.errors import PoquimError
from poquim._design.dependence.covariance import Covariance
from poquim._design.dependence.protocol import Dependence, NewRows
from poquim._design.layout import Layout, ResidualShape, layout_of
from poquim._design.residuals.weights import MOST_WEIGHT, checked_positive, weighting
from poquim._design.term import INTERCEPT, Term
from poquim._formula.frame import MOST_TRAITS, ResponseForm
from poquim._reading.table import Table

# The most visits whose joint cumulants are estimated. Eight have 330 of the fourth order. Traits
# of relatives have no other robust errors, so the two limits are one.
MOST_WITH_CUMULANTS = MOST_TRAITS


@dataclass(frozen=True, eq=False, kw_only=True)
class ResidualArguments:
    """The arguments of `fit` that describe the residual, as the user gave them."""

    weights: Any = None
    known_variance: Any = None
    residual_by: Any = None
    correlation: Any = None
    known_covariance: Any = None
    family: Any = None


@dataclass(frozen=True, eq=False)
class LatentVariance:
    """A row's own variance on the link scale, as a function `at` its η and the dispersion.

    It depends on η only if it `uses_mean`.
    """

    at: Callable[[Array, Array], Array]
    uses_mean: bool


@dataclass(frozen=True, eq=False)
class ResidualColumns:
    """The columns that a structure has read, before the complete rows are known.

    `absent` has each column's name, with the rows (N,) that lack it. `on_rows` builds the structure
    on the rows that are used.
    """

    absent: list[tuple[str, Array]]
    on_rows: Callable[[Index], "Residual"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Residual(ABC):
    """A structure for R, in which a row's variance is a parameter over the row's weight.

    The weights have the mean `mean_weight`, and `root_weights` (N,) are the square roots of their
    ratios to it, or None if they are equal. Rows are multiplied by these, so the solver never sees
    the weights. `source` is the column that gave them, if one was named. `capped` counts those that
    were too large to compute with.
    """

    # The argument of `fit` that asks for this structure. The default structure has none.
    argument: ClassVar[str | None] = None
    # The other arguments that it reads. The rest are refused, with this as the reason.
    also_reads: ClassVar[tuple[str, ...]] = ()
    refusal: ClassVar[str] = "which already sets the residual's structure"
    # The argument that gives the weights, what its numbers are called, and the power of the
    # weights that they are.
    weights_argument: ClassVar[str] = "weights"
    noun: ClassVar[str] = "weights"
    power: ClassVar[float] = 1.0
    # Whether the response is its effects plus this residual, as the paper has it.
    is_additive: ClassVar[bool] = True
    # Whether it is made of known sampling errors.
    is_known: ClassVar[bool] = False

    mean_weight: float = 1.0
    root_weights: Array | None = None
    capped: int = 0
    source: str | None = None
    dependence: Dependence | None = None

    @classmethod
    @abstractmethod
    def read(cls, arguments: ResidualArguments, table: Table) -> ResidualColumns:
        """The columns that the arguments name, checked."""

    @classmethod
    def as_weights(cls, numbers: Array, table: Table) -> Array:
        """The weights (N,) that these numbers of its `weights_argument` give, if all are valid."""
        return checked_positive(numbers, table, cls.noun) ** cls.power

    @classmethod
    def response_form(cls, arguments: ResidualArguments) -> ResponseForm:
        """What the formula's left side may be, under these arguments."""
        return ResponseForm.TRAITS

    def with_weights(self, weights: Array) -> Self:
        """This structure with other weights (N,) in place of its own."""
        return replace(self, **weighting(weights))

    # The parameters

    @property
    def names(self) -> tuple[str, ...]:
        """Each parameter's effect, as in var(residual, effect)."""
        return (INTERCEPT,)

    @property
    def traits(self) -> tuple[str, ...]:
        """The names of the traits if the rows are stacked from several, and otherwise nothing."""
        return ()

    def transform(self, width: int) -> Array:
        """The map from the effects of one of its terms, which has this `width`, to the user's."""
        return np.eye(width)

    @property
    def count(self) -> int:
        """The number of variances, held or not."""
        return len(self.names)

    @property
    def held(self) -> tuple[bool, ...]:
        """Whether each parameter is held, at 1 in the user's units. The others are positive."""
        return (False,) * self.count

    @property
    def reciprocal_name(self) -> str | None:
        """The name under which users see one over the parameter, or None if they see it itself."""
        return None

    @property
    def is_homogeneous(self) -> bool:
        """Whether the weighted rows are independent with one unknown variance, as in the paper."""
        return self.is_additive and self.held == (False,) and self.dependence is None

    @property
    def has_dependent_part(self) -> bool:
        """Whether the residuals are correlated, and are not known sampling errors."""
        return self.dependence is not None and not self.is_known

    @property
    def has_cumulants(self) -> bool:
        """Whether it is made of independent units, whose law the kurtosis estimator can take."""
        if self.dependence is None or self.is_known:
            return True
        return 1 < len(self.dependence.visits) <= MOST_WITH_CUMULANTS

    @property
    def forecasts(self) -> bool:
        """Whether a new row may be in a fitted subject, whose residuals predict its own."""
        return self.dependence is not None and self.dependence.forecasts and not self.is_known

    def layout(self, terms: Sequence[Term]) -> Layout:
        """The places in σ of this residual's parameters, and of those of the random `terms`."""
        shape, own = ResidualShape(self.held), self.dependence
        if own is not None:
            shape = ResidualShape(
                self.held, own.curve is not None, len(own.visits) or 1, own.unseen
            )
        return layout_of(tuple(term.width for term in terms), shape)

    @property
    def members(self) -> list[Index]:
        """The rows that each parameter belongs to."""
        return [ALL]

    # The matrix R, on the weighted rows. The next four leave out any dependence.

    def variances(self, sigma: Array) -> Array:
        """The diagonal of R at σ (J,): a number, or one for each row."""
        return np.asarray(sigma[0])

    def inverse_diagonal(self, ratios: Array) -> Array | None:
        """The diagonal (N,) of R⁻¹ at σ / σ[0], or None if R is then always the identity.

        The ratios may carry a complex step, which must be kept.
        """
        return None

    def log_determinant(self, ratios: Array) -> float:
        """log det R at σ / σ[0], without any complex step."""
        return 0.0

    def parts_times(self, vectors: Array, rows: Index = ALL) -> Array:
        """Each R_j = ∂R/∂σ_j on these rows, times the vectors (..., n), as (count, ..., n)."""
        return vectors[None]

    def covariance(self, sigma: Array) -> Covariance:
        """R with its dependence, at the residual's entries (J_R,) of σ."""
        assert self.dependence is not None
        groups = self.parts_times(np.ones(len(self.dependence.subjects.codes), dtype=bool))
        return self.dependence.covariance(sigma, groups)

    def variance_parts(self, parts: Array, new: NewRows | None = None) -> Array:
        """The multiples (J_R, n) of σ that make rows' variances, from their `parts` (count, n)."""
        return parts if self.dependence is None else self.dependence.variance_parts(parts, new)

    def weighted_parts(self, rows: int) -> Array:
        """The multiples (J_R, N) of σ that make each fitted row's variance, once it is weighted."""
        return self.variance_parts(self.parts_times(np.ones(rows)))

    # The rows

    @property
    def repeats(self) -> Array | None:
        """How many times each row (N,) counts in the likelihood, or None if each counts once."""
        return None

    def weighted(self, values: Array) -> Array:
        """The user's values (..., N) as the solver sees them, times the root weights."""
        return values if self.root_weights is None else values * self.root_weights

    def unweighted(self, values: Array) -> Array:
        """The solver's values (..., N) as the user sees them, over the root weights."""
        return values if self.root_weights is None else values / self.root_weights

    def frequencies(self, rows: int) -> Array:
        """How much each row (N,) counts for where means take the levels in proportion."""
        return self.weighted(self.weighted(np.ones(rows)))

    def subset(self, keep: Array) -> Self:
        """This structure on the marked rows (N,) of a design that is already weighted."""
        own = None if self.dependence is None else self.dependence.subset(keep)
        return replace(self, root_weights=None, dependence=own)

    def lost_without(self, keep: Array) -> str | None:
        """Words for a parameter that the marked rows (N,) are too few to estimate, or None."""
        return None if self.dependence is None else self.dependence.lost_without(keep)

    @abstractmethod
    def new_row_parts(self, table: Table) -> Array:
        """The multiples (count, n) of the parameters that make each new row's residual variance.

        The solver's parameters are for a row of the mean weight, so a row of weight w has
        `mean_weight` / w times its own.
        """

    # Sampling variances, for a structure that has them

    def sampling_errors(self, rows: int) -> Array | None:
        """Each row's known standard error (N,) in the user's units, or None."""
        return None

    def typical_variance(self, x: Array) -> float | None:
        """The one sampling variance that stands for all in a share, given X (p, N), or None."""
        return None

    def cochran_q(self, x: Array, y: Array) -> float | None:
        """Cochran's Q, from X (p, N) and the weighted response (N,), or None."""
        return None

    # The latent scale, for a structure that is not additive

    @property
    def latent(self) -> LatentVariance | None:
        """What takes the residual variance's place in a share, or None if nothing does."""
        return None

    def check_additive(self, subject: str, advice: str = "") -> None:
        """Refuse a `subject` that only a response with an additive residual has."""
        return

    def check_independent(self, subject: str, advice: str = "") -> None:
        """Refuse a `subject` that needs the residuals to be independent, or else known."""
        if self.has_dependent_part:
            model = "several traits" if self.traits else "correlated residuals"
            raise PoquimError(f"{subject} is not offered for {model}. {advice}".strip())

    def check_cumulants(self, subject: str, advice: str) -> None:
        """Refuse a `subject` that needs the cumulants of the residual, if it has none."""
        if not self.has_cumulants:
            raise PoquimError(
                f"{subject} is not offered for correlated residuals, but for us with up to "
                f"{MOST_WITH_CUMULANTS} visits. {advice}"
            )

    # The wording

    @property
    def one_row_advice(self) -> str:
        """What to do about a grouping factor that this residual cannot be told from."""
        return (
            "If the levels are relatives, give their pedigree or kinship matrix. If the rows have "
            "known sampling variances, name them with known_variance."
        )

    def describe(self, j: int) -> str:
        """Parameter j, as the subject of a sentence."""
        return "The residual variance"

    @property
    def title_options(self) -> list[str]:
        """What a model's title says of this structure, after the formula."""
        return []

    @property
    def summary_quantities(self) -> list[str]:
        """The quantities that every summary shows."""
        return []

    @property
    def notes(self) -> list[str]:
        """What a summary says of how to read the variances and their shares."""
        return []

    @property
    def normality_notes(self) -> list[str]:
        """What a summary says of the held parameters, whose kurtosis cannot be estimated."""
        return []

    @property
    def cautions(self) -> list[str]:
        """Cautions about this structure on these rows."""
        if not self.capped:
            return []
        return [
            f"By their {self.noun}, {self.capped:,} row(s) are over {MOST_WEIGHT:.0e} times as "
            "precise as the median row. They are given that precision, which fits them all but "
            "exactly. Check that their values are no slips."
        ]

    def one_row_cautions(self, group: str) -> list[str]:
        """Cautions about a grouping factor that has one row in each level."""
        return []
