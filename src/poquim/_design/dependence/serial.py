"""First-order autoregression: two rows of a subject have the correlation ρ^lag."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from poquim._common.arrays import EPSILON, Array, Index
from poquim._common.errors import PoquimError
from poquim._common.memo import lazy
from poquim._common.partitions import renumbered
from poquim._common.phrases import listing
from poquim._design.dependence.chain import Chain
from poquim._design.dependence.correlation import Correlation
from poquim._design.dependence.curves import NEAR_ZERO, SerialCurve, log_tanh
from poquim._design.dependence.protocol import Builder, Carried, NewRows
from poquim._design.dependence.scaled import PanelCorrelation
from poquim._design.dependence.subjects import Subjects
from poquim._design.dependence.times import Clock, read_times, repeated
from poquim._design.groups import Grouping
from poquim._design.term import Term, plain_factor
from poquim._formula.correlation import CorrelationPart
from poquim._reading.table import Table

# The correlations at the median step that are tried as starts.
AT_MEDIAN = 0.5, 0.1, 0.8, 0.97
# Those at the shortest lag. If that is the median step, only the negative one is needed.
AT_SHORTEST = 0.1, 0.6, -0.4
# Lags that differ by less than this share are the same, and one this near a whole number is whole.
SAME_LAG = 1e-6
# A sign that alternates with each unit of time needs some rows to be no further apart than this.
NEIGHBOURS = 3
# Fewer series than this are too few to be the clusters, and are cut into stretches.
FEW_SERIES = 5
STRETCH = "stretch of time"
# If the two ends of the longest series are nearer than this to a correlation of 1, it is 1.
ALL_BUT_ONE = 1e-4
_NOT_NEGATIVE = (
    "cannot be negative at these lags. To allow that, count the steps of '{}' as 1, 2, 3."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Serial(Correlation):
    """The structure ar1(time | g), for rows at the `moments` (N,) of a `clock`.

    Two rows of a subject are at least the `shortest` lag apart, and neighbours the `step` in the
    median.
    """

    shape: SerialCurve
    clock: Clock
    moments: Array
    shortest: float
    step: float

    @staticmethod
    def read(part: CorrelationPart, table: Table) -> tuple[list[tuple[str, Array]], Builder]:
        """The column of times, with the rows that lack one, and the structure's builder."""
        clock, times = read_times(table, str(part.time))
        return [(clock.column, np.isnan(times))], partial(Serial._of, part, clock, times)

    @staticmethod
    def _of(
        part: CorrelationPart,
        clock: Clock,
        times: Array,
        rows: Index,
        grouping: Grouping,
        codes: Array,
    ) -> "Serial":
        """The structure of `rows` in the subjects `codes` (N,), no two of one at the same time."""
        text, assumed, times = part.text, part.assumed, np.array(times[rows])
        subjects = Subjects.in_order(codes, times)
        earlier, later = subjects.pairs()
        lags = times[later] - times[earlier]
        if (same := lags <= 8 * EPSILON * np.abs(times[later])).any():
            raise repeated(text, grouping, codes[later[same]], clock.spelled(times[later[same][0]]))
        lags = lags if len(lags) else np.ones(1)
        is_whole = bool((np.abs(lags - np.rint(lags)) < SAME_LAG * np.minimum(lags, 1)).all())
        lags = np.rint(lags) if is_whole else lags
        shortest, step = float(lags.min()), float(np.quantile(lags, 0.5, method="lower"))
        shape = SerialCurve(1 / shortest, step / shortest, is_whole and _shows_sign(lags))
        if assumed is not None and assumed < 0 and not shape.signed:
            raise PoquimError(f"The correlation in {text} {_NOT_NEGATIVE.format(clock.column)}")
        return Serial(
            text=text,
            grouping=grouping,
            subjects=subjects,
            shape=shape,
            assumed=assumed,
            clock=clock,
            moments=times,
            shortest=shortest,
            step=step,
        )

    # The parameters

    @property
    def trial_values(self) -> list[float]:
        at_median = replace(self.shape, lag=self.shape.step)
        shortest = AT_SHORTEST if self.step > self.shortest else AT_SHORTEST[-1:]
        out = [*map(at_median.inverse, AT_MEDIAN), *np.arctanh(shortest).tolist()]
        return [z for z in out if z >= self.shape.lowest]

    def lowest(self, start: Array) -> float:
        """The least z. At an even shortest lag the likelihood has a kink at 0, and is cut there."""
        return 0.0 if self.shortest % 2 == 0 and start[-1] >= 0 else self.shape.lowest

    # The matrix

    def _correlations(self, z: float, lags: Array) -> tuple[Array, Array, Array]:
        """At each of the lags, which may be 0 or infinite: φ, 1 − φ², and φ's derivative in z."""
        multiples = np.minimum(lags / self.shortest, 1e100)
        multiples = np.where(np.abs(multiples - 1) < SAME_LAG, 1.0, multiples)
        log = max(float(log_tanh(np.array(abs(z) + 1e-300))), -1e100)
        logs, signs = multiples * log, np.ones(len(lags))
        if z < 0 and self.shape.signed:
            signs -= 2 * (np.rint(np.minimum(lags, 2.0**52)) % 2)
        # Just above zero, a lag only a little longer than the shortest has nearly the same slope.
        near = log if z or self.shape.signed else np.log(NEAR_ZERO)
        slopes = (
            multiples * np.exp(np.maximum(multiples - 1, 0) * near) / np.cosh(min(abs(z), 99)) ** 2
        )
        return signs * np.exp(logs), -np.expm1(2 * logs), signs * slopes * (-1 if z < 0 else 1)

    @lazy
    def _lags(self) -> tuple[Array, list[Array]]:
        """The distinct lags, ending with ∞, and for each panel which of them each cell (S, n) has.

        A cell's lag is from the one before it, and is infinite if there is none.
        """
        earlier, later = self.subjects.pairs()
        lags = np.full(len(self.moments), np.inf)
        lags[later] = self.moments[later] - self.moments[earlier]
        distinct, which = np.unique(np.append(lags, np.inf), return_inverse=True)
        return distinct, [which[panel.rows] for panel in self.subjects.panels]

    def matrices(self, z: float) -> list[PanelCorrelation]:
        distinct, cells = self._lags
        found = self._correlations(z, distinct)
        return [
            Chain(panel.present, *(each.take(which) for each in found))
            for panel, which in zip(self.subjects.panels, cells, strict=True)
        ]

    # The rows

    @lazy
    def factor(self) -> tuple[Term, Grouping]:
        """The subjects, or if they are few, their stretches of about √N rows. See "Long series"."""
        subjects, rows = self.subjects, len(self.moments)
        counts = np.maximum(subjects.sizes // int(np.sqrt(rows)), 1)
        if subjects.count >= FEW_SERIES or counts.sum() == subjects.count:
            return plain_factor(self.group, subjects.codes, subjects.count), self.grouping
        within = subjects.places * counts[subjects.codes] // subjects.sizes[subjects.codes]
        codes = (np.cumsum(counts) - counts)[subjects.codes] + within
        starts = pd.Series(self.moments).groupby(codes).min()
        owners = np.repeat(np.arange(subjects.count), counts).tolist()
        labels = pd.Index(
            f"{self.grouping.label(owner)} from {self.clock.spelled(start)}".strip()
            for owner, start in zip(owners, starts, strict=True)
        )
        grouping = Grouping((STRETCH,), (labels,), (np.arange(len(labels)),))
        return plain_factor(STRETCH, codes, len(labels)), grouping

    def subset(self, keep: Array) -> Self:
        codes, times = renumbered(self.subjects.codes[keep]), self.moments[keep]
        return replace(self, subjects=Subjects.in_order(codes, times), moments=times)

    @property
    def steps(self) -> Array:
        return self.moments / self.step

    @property
    def lag_name(self) -> str:
        return f"lag in {self.clock.column}" + f", in steps of {self.step:.4g}" * (self.step != 1)

    @property
    def time_column(self) -> str:
        return self.clock.column

    def read_times(self, table: Table) -> Array:
        return self.clock.read(table)

    def _neighbours(self, new: NewRows) -> tuple[Array, Array]:
        """The fitted rows (n, 2) just before and after each new one, or −1, and the lags to them.

        A lag is infinite where there is no such row.
        """
        count, codes = len(self.moments), self.subjects.codes
        merged = np.lexsort((np.append(self.moments, new.times), np.append(codes, new.subjects)))
        fitted, ahead = merged[merged < count], np.empty(len(merged), dtype=np.intp)
        ahead[merged] = np.cumsum(merged < count)
        rows: Array = np.pad(fitted, 1, constant_values=-1)[ahead[count:, None] + np.arange(2)]
        rows[codes[rows] != new.subjects[:, None]] = -1
        return rows, np.where(rows < 0, np.inf, np.abs(self.moments[rows] - new.times[:, None]))

    def is_observed(self, new: NewRows) -> Array:
        return np.asarray((self._neighbours(new)[1] < SAME_LAG * self.shortest).any(axis=1))

    def carried(self, sigma: Array, new: NewRows) -> Carried:
        """The prediction from the two neighbours, since the other rows add nothing to them."""
        (rows, lags), z = self._neighbours(new), self.z(sigma)
        finite = lags[rows >= 0]
        if z < 0 and self.shape.signed and (np.abs(finite - np.rint(finite)) > SAME_LAG).any():
            raise PoquimError(
                "cor(residual) is negative, so it has no value at a lag that is not a whole "
                f"number. Predict at whole steps of '{self.clock.column}', or with random=False."
            )
        phi, left, _ = (each.reshape(-1, 2) for each in self._correlations(z, lags.ravel()))
        whole = left[:, :1] + left[:, 1:] * phi[:, :1] ** 2
        return Carried.of_rows(rows, phi * left[:, ::-1] / whole, phi, len(self.moments))

    # The wording

    @property
    def description(self) -> str:
        within = f" within each level of {self.group}" * bool(self.grouping.columns)
        return f"a first-order autoregressive correlation in {self.clock.column}{within}"

    @property
    def summary_quantities(self) -> list[str]:
        return [f"cor(residual)^{self.step:.4g}"] * (self.curve is not None and self.step != 1)

    @property
    def notes(self) -> list[str]:
        subject = "cor(residual)" if self.assumed is None else "The assumed correlation"
        out = f"{subject} is that of rows {self.clock.unit} apart, and falls as a power of the lag."
        if self.step != 1:
            out += f" The median step between rows is {self.step:.4g}."
        if self.shortest > 1 and self.curve is not None:
            out += f" No rows are as near as 1, so read {self.summary_quantities[0]} instead."
        if self.clock.levels:
            out += f" The levels are taken as evenly spaced: {listing(self.clock.levels, 12)}."
        if (count := self.factor[0].levels) == self.subjects.count:
            return [out]
        return [
            out,
            f"With only {self.subjects.count} series, the rows are cut into {count:,} levels of "
            f"'{STRETCH}'. The robust errors take those as independent, unless a random term joins "
            "them.",
        ]

    def singular_fault(self, sigma: Array, x: Array, y: Array) -> str | None:
        span = np.array([np.ptp(self.moments)])
        if self.curve is None or self._correlations(self.z(sigma), span)[1].item() > ALL_BUT_ONE:
            return None
        return "the residuals of each series are constant, or a random walk"

    def boundary_note(self) -> str:
        note = (
            "cor(residual) is estimated as zero, on the boundary. Trust the interval there, not "
            "the standard error."
        )
        return note if self.shape.signed else f"{note} It {_NOT_NEGATIVE.format(self.clock.column)}"


def _shows_sign(lags: Array) -> bool:
    """Whether these whole lags can tell a negative ρ from a positive one.

    Some must be odd. Between irregular visits that are weeks apart, an odd number of days is mere
    chance, so the shortest lag must also be short, or divide all the rest.
    """
    shortest = lags.min()
    return bool((lags % 2).any() and (shortest <= NEIGHBOURS or not (lags % shortest).any()))
