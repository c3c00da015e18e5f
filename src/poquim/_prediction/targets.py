"""What is to be predicted, l'β + m'α for each row, in the solver's terms."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse

from poquim._common.arrays import Array, Matrix
from poquim._common.errors import PoquimError, warn
from poquim._common.memory import check_memory
from poquim._common.symmetric import pack_levels
from poquim._design.dependence.protocol import NewRows
from poquim._design.design import Design
from poquim._design.groups import Grouping, Relatives
from poquim._design.model import Model
from poquim._design.term import level_matrix
from poquim._design.traits import Stack
from poquim._inference.analysis import Analysis
from poquim._prediction.carry import Carry
from poquim._reading.table import Table
from poquim._solver import Solution

# The arrays of the size of a kinship term's loadings that finding their errors holds at once.
LOADING_COPIES = 4


@dataclass(frozen=True, eq=False)
class Targets:
    """`fixed` (p, n) is l on the orthogonal columns, and `loadings` has m (n, kL) by term.

    A row's `offset` is NaN if it cannot be predicted. `unseen` holds, by term, the weights (m, n)
    on the term's part of σ that give the variance of effects which the data say nothing of.
    With a `carry`, a row also has what its subject's fitted residuals predict of its own. With
    several traits, each row is one of the `traits` (n,) of a record.
    """

    index: pd.Index
    offset: Array
    fixed: Array
    loadings: dict[int, Matrix] = field(default_factory=dict)
    unseen: dict[int, Array] = field(default_factory=dict)
    carry: Carry | None = None
    traits: Array | None = None

    @property
    def has_seen_effects(self) -> Array:
        """Whether each row (n,) has the effect or the residuals of some level that was fitted."""
        out = (
            np.zeros(len(self.index), bool) if self.carry is None else self.carry.new.subjects >= 0
        )
        for loadings in self.loadings.values():
            out |= abs(loadings) @ np.ones(loadings.shape[1]) > 0
        return out

    def estimates(self, analysis: Analysis) -> Array:
        """Each row's prediction (n,), in the user's units."""
        point, units = analysis.point, analysis.units
        out: Array = self.offset + units.coefficients(point.beta) @ self.fixed
        out += units.unit * self.random_part(point.working) if self.loadings or self.carry else 0.0
        return out + analysis.separation.ends(self.fixed.T) if analysis.separation else out

    def random_part(self, working: Solution) -> Array:
        """What the effects and any carried residuals add (n,) to each prediction, in σ's units."""
        out = np.zeros(len(self.index))
        for t, loadings in self.loadings.items():
            out += loadings @ working.effects(t).ravel()
        if self.carry is not None:
            weights = self.carry.at(working.sigma)
            out += weights.left @ (weights.right @ working.residual_times(working.row_scores))
        return out

    def without_carry(self, working: Solution) -> "Targets":
        """The targets with no carry that have the same errors, at the σ of this working model.

        The carried part is c'(y − Xβ − Zα), and c'y has no error. So X'c is taken from l, and Z'c
        from m. A new residual keeps the share of its variance that is not explained.
        """
        if self.carry is None:
            return self
        structure, weights = working.structure, self.carry.at(working.sigma)
        fixed = self.fixed - (weights.left @ (weights.right @ structure.x.T)).T
        loadings = {
            t: own - weights.left @ (weights.right @ structure.terms[t].matrix)
            for t, own in self.loadings.items()
        }
        unseen = {
            t: own if t in structure.terms else own * (1 - weights.explains)
            for t, own in self.unseen.items()
        }
        return Targets(self.index, self.offset, fixed, loadings, unseen)


def member_loadings(relatives: Relatives, members: Array) -> tuple[Array, Array]:
    """Kinship members on the term's effects (n, r), and the relationship that these leave out."""
    assert relatives.loadings is not None
    loadings = relatives.loadings[members]
    return loadings, np.maximum(relatives.diagonal[members] - np.vecdot(loadings, loadings), 0.0)


def fitted_rows(model: Model, analysis: Analysis, random: bool, observation: bool) -> Targets:
    """The targets of the rows that were fitted.

    They have their effects if `random`. An `observation` has a new residual's variance, and without
    its effects it has theirs too.
    """
    design, residual, count = analysis.design, analysis.design.residual, len(model.response.values)
    offset, roots = np.zeros(count) + model.response.offset, residual.weighted(np.ones(count))
    traits = None if model.traits is None else model.traits.stack.traits
    fixed = residual.unweighted(design.fixed.columns)
    targets = Targets(design.index.copy(), offset, fixed, traits=traits)
    for t, term in design.numbered.items() if random else ():
        targets.loadings[t] = sparse.diags_array(1 / roots) @ term.matrix
    for t, term in design.numbered.items() if observation and not random else ():
        if term.grouped or term.kinship:
            _add_stranger(targets, t, design.grouping(t), residual.unweighted(term.values))
        else:
            targets.unseen[t] = (term.matrix**2).sum(axis=1)[None]
    if observation:
        _add_residual(targets, design, residual.variance_parts(residual.parts_times(roots**-2)))
    return targets


def new_rows(
    model: Model, analysis: Analysis, table: Table, new_groups: str, random: bool, observation: bool
) -> Targets:
    """The targets of new rows, coded as the fitted ones were, and with traits of each trait.

    They have their effects if `random`. An `observation` has a residual's variance, and without its
    effects it has theirs too.
    """
    if (recipe := model.recipe) is None:
        raise PoquimError("A fit from matrices has no formula with which to code new data.")
    design, x = analysis.design, recipe.fixed.recode(table)
    stack = Stack.complete(model.trait_names, len(table))
    offset = sum((each.recode(table) for each in recipe.offsets), 0 * x.sum(axis=0))
    x, offset = stack.for_each_trait(x), stack.on_rows(offset)
    if (lost := ~design.fixed.estimable(x := np.nan_to_num(x))).any():
        offset[lost] = np.nan
        first = stack.on_rows(np.arange(len(table)))[lost.argmax()]
        warn(
            f"The data cannot estimate {lost.sum():,} of these predictions, the first in "
            f"{table.where(int(first))}, so they are NaN. They need a combination of "
            "levels that no fitted row has, or columns that were dropped as collinear."
        )
    fixed = design.to_coefficients.T @ x[design.fixed.kept]
    targets = Targets(stack.index(table.index), offset, fixed, traits=stack.traits)
    if not (random or observation):
        return targets
    for (t, term), (coding, chosen) in zip(design.numbered.items(), recipe.terms, strict=True):
        values = term.transform.T @ stack.on_own_rows(coding.recode(table)[chosen], term.owners)
        offset[np.isnan(values).any(axis=0)] = np.nan
        if not random:
            _add_stranger(targets, t, design.grouping(t), np.nan_to_num(values))
            continue
        levels, missing = design.grouping(t).locate(table)
        if new_groups == "error":
            _check_seen(design.grouping(t), (levels < 0) & ~missing, table)
        offset[stack.on_rows(missing)] = np.nan
        _add_term(targets, t, design.grouping(t), stack.on_rows(levels), np.nan_to_num(values))
    if design.residual.forecasts:
        return _with_correlated_residual(targets, design, table, new_groups, random, observation)
    if observation:
        _add_residual(targets, design, design.residual.new_row_parts(table))
    return targets


def _add_residual(targets: Targets, design: Design, parts: Array) -> None:
    """Give the targets a new residual, whose variance is σ times these `parts` (J_R, n)."""
    layout = design.layout
    targets.unseen.update({t: parts[layout.slices[t]] for t in range(layout.residuals)})


def _with_correlated_residual(
    targets: Targets, design: Design, table: Table, new_groups: str, random: bool, observation: bool
) -> Targets:
    """The targets, with a carry if `random`, and with a new residual for an `observation`."""
    residual, subjects = design.residual, np.full(len(table), -1)
    dependence = residual.dependence
    assert dependence is not None
    if random:
        subjects, missing = dependence.grouping.locate(table)
        if new_groups == "error":
            _check_seen(dependence.grouping, (subjects < 0) & ~missing, table)
        targets.offset[missing] = np.nan
    new = NewRows(subjects, dependence.read_times(table))
    parts = residual.variance_parts(residual.new_row_parts(table), new)
    targets.offset[(lacking := np.isnan(new.times) | np.isnan(parts).any(axis=0))] = np.nan
    new, parts = (
        NewRows(np.where(lacking, -1, subjects), np.nan_to_num(new.times)),
        np.nan_to_num(parts),
    )
    if observation:
        _add_residual(targets, design, parts)
    if count := np.count_nonzero(dependence.is_observed(new)):
        warn(
            f"{count:,} row(s) to predict are at a time for which their subject or series already "
            "has a residual, so they are predicted as observed. For the model's own values there, "
            "see fitted, or pass random=False."
        )
    return replace(targets, carry=Carry(residual, new, parts)) if random else targets


def _check_seen(grouping: Grouping, unseen: Array, table: Table) -> None:
    """Refuse the first of the rows marked `unseen`, naming its new level."""
    if unseen.any():
        row = int(unseen.argmax())
        parts = (repr(table.raw(name).iloc[row : row + 1].tolist()[0]) for name in grouping.columns)
        raise PoquimError(
            f"'{':'.join(grouping.columns)}' has the new level {':'.join(parts)} in "
            f'{table.where(row)}. Pass new_groups="zero" to give new levels an effect of zero.'
        )


def _add_stranger(targets: Targets, t: int, grouping: Grouping, values: Array) -> None:
    """Give the targets the variance of a new level of term t, for rows with `values` (k, n)."""
    targets.unseen[t] = stranger_weights(grouping, values)


def stranger_weights(grouping: Grouping, values: Array) -> Array:
    """The weights (m, n) on σ that give a new level's variance, in rows with `values` (k, n)."""
    return pack_levels(values[:, None] * values) * _stranger(grouping)


def _stranger(grouping: Grouping) -> float:
    """A new level's relationship to itself. In a kinship matrix it is an average member's."""
    relatives = grouping.relatives
    return 1.0 if relatives is None or relatives.loadings is None else relatives.diagonal.mean()


def _add_term(targets: Targets, t: int, grouping: Grouping, levels: Array, values: Array) -> None:
    """Give the targets term t's loadings, for rows in these `levels` with `values` (k, n).

    A level of −1 is unseen, and adds its variance instead.
    """
    seen, levels, relatives = levels >= 0, np.maximum(levels, 0), grouping.relatives
    unseen = _stranger(grouping) * ~seen
    if relatives is not None and relatives.loadings is not None:
        rank = relatives.loadings.shape[1]
        check_memory(
            8 * LOADING_COPIES * values.size * rank,
            f"Predicting {len(levels):,} rows from a kinship matrix of rank {rank:,}",
            "Take fewer rows at a time.",
        )
        loadings, rest = member_loadings(relatives, levels)
        targets.loadings[t] = np.hstack([loadings * own[:, None] for own in values * seen])
        unseen = np.where(seen, rest, unseen)
    else:
        targets.loadings[t] = level_matrix(levels, values * seen, grouping.levels)
    targets.unseen[t] = pack_levels(values[:, None] * values) * unseen
