"""The work of `fit_many`: one design fits a batch of responses together, and the rest alone."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from poquim._api.many.one_coding import lost_caution, lost_names
from poquim._common.arrays import Array, slices
from poquim._common.errors import PoquimError, collecting
from poquim._common.memo import lazy
from poquim._covariance.choices import ESTIMATORS, estimator_for
from poquim._design.building.from_formula import Columns
from poquim._design.design import Design
from poquim._design.model import Model, Response
from poquim._estimation.batch import maximise_batch
from poquim._inference.analysis import Analysis
from poquim._inference.from_response import analyse, plan
from poquim._inference.summaries.fit_cautions import fit_cautions
from poquim._inference.summaries.heterogeneity import weighty_study_cautions
from poquim._inference.summaries.tidy import (
    COLUMNS,
    row_labels,
    tidy_analysis,
)
from poquim._likelihood import Method
from poquim._quantities.catalogue import Catalogue
from poquim._solver import NotPositiveDefinite

# The numbers that a batch may hold at once, and its most responses. Larger ones leave the cache.
BATCH_WORK = 1 << 20
MOST_IN_BATCH = 512
# With fewer responses than this, a batch saves nothing.
LEAST_IN_BATCH = 4
# A response whose own weights differ by more than this factor needs columns scaled for it alone.
MOST_SPAN = 1e6


@dataclass(frozen=True)
class Settings:
    """What `fit_many` was asked to give for each response."""

    method: Method
    solver: str
    cov: str
    level: float
    intervals: bool
    quantities: list[str]

    @property
    def profiled(self) -> bool:
        """Whether there are limits to find from the profile likelihood, each by fits of its own."""
        return ESTIMATORS[self.cov].trusts_likelihood and bool(self.intervals or self.quantities)


@dataclass(frozen=True, slots=True)
class Task:
    """A response on all the data's rows, its place in the result, and any weights of its own."""

    place: int
    name: str
    values: Array
    weights: Array | None = None


@dataclass(frozen=True, slots=True)
class Outcome:
    """`message` holds the cautions, or the reason for a failure."""

    status: str
    message: str
    labels: dict[str, list[str]]
    numbers: Array
    nobs: int = 0
    loglik: float = np.nan

    @staticmethod
    def failure(error: PoquimError) -> "Outcome":
        """The outcome of a response that could not be fitted: one row, with the reason."""
        nothing = np.full((1, len(COLUMNS)), np.nan)
        return Outcome("failed", str(error), {"term": [""], "kind": [""]}, nothing)


class SharedDesign:
    """A design, built once, that fits any response on its `rows`.

    Responses that lack some rows get a design of their own, and so does one that is fitted alone
    with its own `weights`. Such a design takes its coding from the `whole` one, and gives the same
    rows of the table. `places` has where each is among its own, or −1 if it is not estimable.
    """

    def __init__(
        self,
        columns: Columns,
        rows: Array,
        settings: Settings,
        whole: "SharedDesign | None" = None,
        weights: Array | None = None,
    ) -> None:
        self.columns, self.rows, self.settings, self.whole = columns, rows, settings, whole
        self.model: Model = columns.build(rows, whole.model.recipe if whole else None, weights)
        self.design: Design = self.model.design
        design, self.cautions, self.quantities = self.design, list[str](), settings.quantities
        self.labels: dict[str, list[str]] = row_labels(design)
        self.labels["term"] += settings.quantities
        self.labels["kind"] += ["quantity"] * len(settings.quantities)
        self.places = np.arange(len(self.labels["term"]))
        if whole is not None:
            self._follow(whole)
        estimator = ESTIMATORS[settings.cov]
        many = estimator.takes_batches and not settings.profiled and weights is None
        many = many and design.residual.is_additive
        self.catalogue: Catalogue = plan(design, settings.solver, many)
        structure, self.batch_size = self.catalogue.structure, 1
        if (
            estimator_for(settings.cov, structure).takes_batches
            and many
            and structure.takes_batches
        ):
            self.batch_size = max(min(BATCH_WORK // structure.work, MOST_IN_BATCH), 1)

    def _follow(self, whole: "SharedDesign") -> None:
        """Take the whole design's labels, and set the `places`, `quantities` and `cautions`."""
        design, catalogue = self.design, whole.catalogue
        lost = lost_names(catalogue, design, self.rows[whole.rows])
        self.quantities = [text for text in self.quantities if not catalogue.words(text) & lost]
        own, wanted = (
            [*(f"coef({name})" for name in each.fixed_names), *each.component_names]
            for each in (design, whole.design)
        )
        place = {name: i for i, name in enumerate(own) if name not in lost}
        asked = {text: i for i, text in enumerate(self.quantities, len(own))}
        places = [place.get(name, -1) for name in wanted]
        self.places = np.array(places + [asked.get(q, -1) for q in self.settings.quantities])
        self.labels = whole.labels
        self.cautions = [note for note in design.notes if note not in whole.design.notes]
        if names := np.array(self.labels["term"])[self.places < 0].tolist():
            self.cautions.append(lost_caution(self.model, names))

    def fit(self, tasks: list[Task]) -> dict[int, Outcome]:
        """Each task's outcome by its place: from a batch if that settles it, and else alone."""
        suited, out = list(filter(self._suits_batch, tasks)), dict[int, Outcome]()
        for part in slices(len(suited), self.batch_size):
            out |= self._together(suited[part])
        return out | {task.place: self._alone(task) for task in tasks if task.place not in out}

    @lazy
    def takes_weights(self) -> bool:
        """Whether the quantities mean the same under any weights, as those of a batch must."""
        words = {word for text in self.quantities for word in self.catalogue.words(text)}
        shares = () if self.design.layout.has_scale else ("icc", "i2", "r2")
        return not any(word.startswith(("reliability", *shares)) for word in words)

    def _suits_batch(self, task: Task) -> bool:
        if task.weights is None:
            return True
        weights = task.weights[self.rows]
        return self.takes_weights and bool(weights.max() < MOST_SPAN * weights.min())

    def _together(self, tasks: list[Task]) -> dict[int, Outcome]:
        """The outcomes that a batch settles. If one response spoils it, its halves are tried."""
        if len(tasks) < LEAST_IN_BATCH:
            return {}
        with suppress(PoquimError, NotPositiveDefinite, np.linalg.LinAlgError):
            return self._batch(tasks)
        return self._together(tasks[: len(tasks) // 2]) | self._together(tasks[len(tasks) // 2 :])

    def _batch(self, tasks: list[Task]) -> dict[int, Outcome]:
        """The outcomes of those tasks that one climb for them all settles."""
        values = np.array([task.values[self.rows] for task in tasks])
        own = [task.weights[self.rows] for task in tasks if task.weights is not None]
        responses = Response("", values, self.model.response.offset, np.array(own) if own else None)
        likelihood = self.settings.method.likelihood(
            self.design, self.catalogue.structure, responses
        )
        estimate, settled = maximise_batch(likelihood)
        if not len(settled):
            return {}
        analysis = Analysis(self.catalogue, estimate)
        numbers = self._numbers(analysis)
        results = zip(
            weighty_study_cautions(analysis), numbers, analysis.logliks.tolist(), strict=True
        )
        return {
            tasks[i].place: self._outcome(tasks[i], "ok", *own)
            for i, own in zip(settled.tolist(), results, strict=True)
        }

    def _alone(self, task: Task) -> Outcome:
        """The outcome of one task, fitted as `fit` would fit it."""
        try:
            if task.weights is not None:
                own = SharedDesign(
                    self.columns, self.rows, self.settings, self.whole or self, task.weights
                )
                return own._alone(replace(task, weights=None))
            with collecting() as said:
                analysis = analyse(
                    self.catalogue, response := self._response(task), self.settings.method
                )
                numbers = self._numbers(analysis)
        except PoquimError as error:
            return Outcome.failure(error)
        status = "ok" if analysis.estimate.converged else "not converged"
        cautions = [*fit_cautions(replace(self.model, response=response), analysis), *said]
        return self._outcome(task, status, cautions, numbers, analysis.criteria.loglik)

    def _response(self, task: Task) -> Response:
        """The task's response, with the model's offset."""
        return replace(self.model.response, name=task.name, values=task.values[self.rows])

    def _numbers(self, analysis: Analysis) -> Array:
        """The numbers (..., rows, COLUMNS) of each response's rows in the result."""
        asked = self.settings
        own = tidy_analysis(analysis, asked.cov, asked.level, asked.intervals, self.quantities)
        return np.where(self.places[:, None] < 0, np.nan, own[..., self.places, :])

    def _outcome(
        self, task: Task, status: str, cautions: list[str], numbers: Array, loglik: float
    ) -> Outcome:
        """A fitted task's outcome, with the design's cautions before its own."""
        cautions = [*self.cautions, *self.settings.method.cautions(self._response(task)), *cautions]
        message = " ".join(dict.fromkeys(cautions))
        return Outcome(status, message, self.labels, numbers, len(self.design.index), loglik)


def fit_task(shared: SharedDesign, tasks: list[Task]) -> dict[int, Outcome]:
    """Each task's outcome by its place. Responses that lack some rows get a design of their own."""
    columns, groups = shared.columns, dict[bytes, list[Task]]()
    for task in tasks:
        groups.setdefault((columns.complete & ~np.isnan(task.values)).tobytes(), []).append(task)
    out: dict[int, Outcome] = {}
    for pattern, group in groups.items():
        rows = np.frombuffer(pattern, dtype=bool)
        if not rows.any():
            reason = "Column '{}' has no values in the complete rows."
            out |= {t.place: Outcome.failure(PoquimError(reason.format(t.name))) for t in group}
            continue
        try:
            same = np.array_equal(rows, shared.rows)
            own = shared if same else SharedDesign(columns, rows, shared.settings, shared)
        except PoquimError as error:
            out |= dict.fromkeys((task.place for task in group), Outcome.failure(error))
        else:
            out |= own.fit(group)
    return out
