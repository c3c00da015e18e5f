"""The unstructured covariance of a record's traits. The records are its subjects."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from poquim._common.phrases import listing
from poquim._design.dependence.subjects import Subjects
from poquim._design.dependence.unstructured import FEW_SUBJECTS, Unstructured, never_together
from poquim._design.groups import Grouping
from poquim._design.traits import TRAIT, Stack

RECORD = "record"


@dataclass(frozen=True, eq=False, kw_only=True)
class AcrossTraits(Unstructured):
    """The structure us(trait | record), in the words of traits."""

    subject_noun, visit_noun = RECORD, TRAIT
    forecasts, may_be_singular = False, True
    # Traits have one scale, and the floor of their variances is a tenth of this.
    vanished = 1e-8
    singular_advice = (
        "If a trait was measured once and copied to a group's other records, leave the copies "
        "missing. Otherwise drop a trait, or take fixed effects out."
    )

    @staticmethod
    def of(stack: Stack, index: pd.Index) -> "AcrossTraits":
        """The structure of these stacked rows, whose records have the labels in `index`."""
        count = len(index)
        is_plain = index.is_unique and not isinstance(index, pd.MultiIndex) and not index.hasnans
        labels = index if is_plain else pd.RangeIndex(count)
        subjects = Subjects(stack.records, count, stack.traits, len(stack.names))
        return AcrossTraits(
            text="",
            grouping=Grouping((RECORD,), (labels,), (np.arange(count),)),
            subjects=subjects,
            column=TRAIT,
            labels=stack.names,
            apart=never_together(subjects),
        )

    @property
    def visits(self) -> tuple[str, ...]:
        return self.labels

    @property
    def has_named_subjects(self) -> bool:
        return False

    @property
    def description(self) -> str:
        return "an unstructured covariance across the traits of each record"

    @property
    def notes(self) -> list[str]:
        present, out = self.subjects.panels[0].present, []
        if partial := np.count_nonzero(~present.all(axis=1)):
            lacking = zip(self.labels, (~present).sum(axis=0).tolist(), strict=True)
            counts = ", ".join(f"{name}: {count:,}" for name, count in lacking if count)
            out.append(
                f"{partial:,} of {len(present):,} records lack some traits ({counts}), and are "
                "used for the others."
            )
        if self.apart:
            out.append(
                f"No record has both {self._spelled([*self.apart])}, so they have no residual "
                "covariance."
            )
        return out

    @property
    def cautions(self) -> list[str]:
        if not self._seldom_together:
            return []
        return [
            f"Fewer than {FEW_SUBJECTS} records have both {self._spelled(self._seldom_together)}, "
            "too few to estimate their residual covariance well."
        ]

    def _exactly_fitted(self, labels: list[str], count: int) -> str:
        if len(labels) == 1:
            return f"the model's effects can fit all {count:,} values of '{labels[0]}' exactly"
        return (
            f"the traits {listing(labels, 12)}, which {count:,} record(s) have in full, can be "
            "fitted exactly, by each other and the model's effects"
        )
