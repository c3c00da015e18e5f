"""Build a design from a formula and a table."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from poquim._common.arrays import ALL, Array, Index
from poquim._common.errors import PoquimError
from poquim._common.phrases import listing
from poquim._design.building.outcomes import from_counts, from_value, total_cautions
from poquim._design.building.stacking import Trait, stacked
from poquim._design.checks.label_checks import (
    dependence_cautions,
    grouping_cautions,
    lookalike_caution,
)
from poquim._design.checks.terms import check_width
from poquim._design.design import Design, grouped_term
from poquim._design.groups import Grouping, group_rows
from poquim._design.model import Model, Recipe, Response
from poquim._design.relatives.kinship import Kinship
from poquim._design.relatives.related import Relationship, merged_as_relatives, relate
from poquim._design.residuals.choices import choose_residual, read_residual
from poquim._design.residuals.protocol import Residual, ResidualArguments
from poquim._design.scaling import orthogonalise
from poquim._design.term import INTERCEPT, Term
from poquim._formula.coding import Coding
from poquim._formula.formula import Formula, RandomPart, check_term_count
from poquim._formula.frame import Frame, ResponseForm
from poquim._formula.values import LABELLED
from poquim._reading.table import RowNames, Table


@dataclass(frozen=True, eq=False)
class Options:
    """What a model has besides its formula."""

    residual: ResidualArguments = field(default_factory=ResidualArguments)
    related: Mapping[str, Relationship] = field(default_factory=dict)

    @property
    def structure(self) -> type[Residual]:
        """The residual structure that the arguments ask for."""
        return choose_residual(self.residual)

    @property
    def response_form(self) -> ResponseForm:
        """What the formula's left side may be."""
        return self.structure.response_form(self.residual)

    @property
    def kinship_size(self) -> int:
        """The side of the largest matrix to decompose."""
        return max((len(k.ids) for k in self.related.values() if isinstance(k, Kinship)), default=0)


class Columns:
    """The columns that a model uses, read once, and which rows have them all."""

    def __init__(self, formula: Formula, table: Table, options: Options | None = None) -> None:
        if not len(table):
            raise PoquimError("The data have no rows.")
        self.formula, self.options = formula, options or Options()
        self.frame = Frame(formula, table, self.options.response_form)
        if self.frame.traits:
            _check_suits_traits(self.options.residual)
        self.table = table.without_columns()
        names = dict.fromkeys(name for random in formula.random for name in random.group)
        self.groups = {name: table.labels(name) for name in names}
        # So that ide(animal) has the same animals as the related term.
        for name in self.groups.keys() & self.options.related.keys():
            codes, labels = self.groups[name]
            self.groups[name] = (
                merged_as_relatives(codes, labels, self.options.related[name]),
                labels,
            )
        self.residual = read_residual(self.options.residual, table)
        absent = [
            *((n, codes < 0) for n, (codes, _) in self.groups.items()),
            *self.frame.absent.items(),
            *self.residual.absent,
        ]
        if self.frame.traits:
            absent.append(("every trait", self._lacking_every_trait()))
        elif len(self.frame.response) == 2:
            successes, failures = (self.frame.numbers[each].data for each in self.frame.response)
            absent.append(("no trials", (successes == 0) & (failures == 0)))
        self._find_complete(absent)

    def _lacking_every_trait(self) -> Array:
        """Which rows have no trait at all. A trait that no row has is refused."""
        for name, rows in zip(self.frame.traits, self.frame.lacking, strict=True):
            if rows.all():
                raise PoquimError(
                    f"The trait '{name}' has no values: all {len(rows):,} are missing."
                )
        return np.asarray(np.all(self.frame.lacking, axis=0))

    def _find_complete(self, absent: list[tuple[str, Array]]) -> None:
        """Set `complete` and `missing`, from each column's name and the rows that lack it."""
        count = len(self.table)
        self.missing = {name: int(rows.sum()) for name, rows in absent if rows.any()}
        self.complete = np.ones(count, dtype=bool)
        for name, rows in absent:
            if self.missing.get(name) == count:
                raise PoquimError(f"Column '{name}' has no values: all {count:,} are missing.")
            self.complete &= ~rows
        if not self.complete.any():
            raise PoquimError(f"No row is complete: each lacks one of {listing(self.missing)}.")

    def build(
        self,
        keep: Array | None = None,
        coded_as: Recipe | None = None,
        weights: Array | None = None,
    ) -> Model:
        """The model on the complete rows, or on those of them in `keep`.

        Factors are coded by the levels that those rows have, or else `coded_as` in another model.
        Columns that the rows then cannot tell apart are dropped, from random terms too.
        `weights` (all rows) take the place of the residual's own.
        """
        keep, frame = self.complete if keep is None else keep & self.complete, self.frame
        rows: Index = ALL if keep.all() else keep
        index = self.table.index if isinstance(rows, slice) else self.table.index[rows]
        frame.check_finite(keep, self.table)
        notes = list(self._notes(rows))
        residual = self.residual.on_rows(rows)
        if weights is not None:
            residual = residual.with_weights(weights[rows])
        notes += residual.cautions + dependence_cautions(residual)
        fixed, x = frame.coded(frame.fixed, rows, len(index), coded_as.fixed if coded_as else None)
        basis = orthogonalise(x, residual.root_weights)
        # Traits need the raw columns again. Otherwise their memory can go.
        x = x if frame.traits else x[:0, :0].copy()
        for i, variable in fixed.variables.items():
            notes += filter(None, [variable.date_caution(frame.values[frame.fixed][i])])
        built = list(self._terms(rows, len(index), residual, notes, coded_as))
        terms, groupings, recipes, is_split = zip(*built, strict=True) if built else [()] * 4
        offset = sum((frame.numbers[each].data[rows] for each in frame.offsets), 0.0)
        where = RowNames(self.table, None if isinstance(rows, slice) else keep)
        spelled = " + ".join(each.node.source for each in frame.offsets)
        blank = Response("", np.zeros(0), offset, offset_name=spelled, where=where)
        response = self._response(blank, rows, notes)
        omitted, said = len(self.table) - len(index), tuple(dict.fromkeys(notes))
        design = Design(
            basis, fixed.names, terms, groupings, residual, index, omitted, said, offset
        )
        # With a family the left side is the response itself, and has no transform to undo.
        left_side = frame.left_side(rows) if residual.is_additive and not frame.traits else None
        for_means = frame.typical(fixed, rows), frame.levels(fixed, rows), left_side
        recipe = Recipe(fixed, tuple(frame.offsets), recipes, *for_means, is_split)
        model = Model(self.formula.text, design, response, recipe)
        return stacked(model, x, self._traits(keep)) if frame.traits else model

    def _traits(self, keep: Array) -> list[Trait]:
        """Each trait, on the records that are marked in `keep`."""
        frame, out = self.frame, []
        for a, (name, each) in enumerate(zip(frame.traits, frame.response, strict=True)):
            values = np.where(frame.lacking[a], np.nan, frame.numbers[each].data)[keep]
            out.append(Trait(name, each.node, values, frame.left_side(keep & ~frame.lacking[a], a)))
        return out

    def _response(self, blank: Response, rows: Index, notes: list[str]) -> Response:
        """The `blank` response, filled in from the formula's left side if there is one."""
        frame = self.frame
        if frame.left is None:
            return blank
        named, values = replace(blank, name=frame.left.source), frame.numbers
        if frame.traits:
            return named
        if len(frame.response) == 1:
            return from_value(named, values[frame.response[0]], rows)
        successes, failures = (values[each].data[rows] for each in frame.response)
        notes += total_cautions(frame.left, successes, failures)
        return from_counts(named, successes, failures)

    def _terms(
        self, rows: Index, count: int, residual: Residual, notes: list[str], coded_as: Recipe | None
    ) -> Iterator[tuple[Term, Grouping, tuple[Coding, list[int]], bool]]:
        """Each random term, its grouping, its coding for new rows, and whether it is from a ||."""
        read = {name: (codes[rows], labels) for name, (codes, labels) in self.groups.items()}
        seen: set[tuple[frozenset[str], str]] = set()
        codings = list(dict.fromkeys(coding for coding, _ in coded_as.terms)) if coded_as else []
        for random, effects, given in itertools.zip_longest(
            self.formula.random, self.frame.effects, codings
        ):
            coding, z = self.frame.coded(effects, rows, count, given)
            kept = _distinct_effects(random, z) if given else list(range(len(z)))
            names, z = [coding.names[i] for i in kept], z if len(kept) == len(z) else z[kept]
            _check_effects(random, names, z, seen)
            grouping, codes = group_rows(random.group, read)
            related = self.options.related.get(random.name)
            if related is None:
                notes += grouping_cautions(grouping, count, residual)
            parts = [slice(i, i + 1) for i in range(len(z))] if random.independent else [ALL]
            for part in parts:
                term = grouped_term(
                    random.name, names[part], z[part], codes, grouping.levels, residual
                )
                own = (
                    (term, grouping) if related is None else relate(term, grouping, related, notes)
                )
                yield *own, (coding, kept[part]), random.independent

    def _notes(self, rows: Index) -> Iterator[str]:
        """The cautions about the table and its columns, on the rows that are used."""
        yield from self.table.notes
        if self.missing:
            counts = ", ".join(f"{name}: {count:,}" for name, count in self.missing.items())
            yield (
                f"{np.count_nonzero(~self.complete):,} of {len(self.table):,} rows were left out "
                f"for missing values ({counts})."
            )
        yield from self.frame.cautions
        # Where levels are matched to relatives, it is those who say which labels are the same.
        plain = (part for part in self.formula.random if part.name not in self.options.related)
        labelled = {name: self.groups[name] for part in plain for name in part.group}
        for (name, _), value in self.frame.read.items():
            if value.kind in LABELLED:
                labelled[name] = value.data, value.labels
        for name, (codes, labels) in labelled.items():
            if caution := lookalike_caution(name, codes[rows], labels):
                yield caution


def _check_suits_traits(arguments: ResidualArguments) -> None:
    """Refuse any argument for the residual, but weights, in a model of several traits."""
    for name, value in vars(arguments).items():
        if value is not None and name != "weights":
            raise PoquimError(
                f"{name} cannot be used with several traits in cbind(), whose residuals already "
                "have a full matrix. Fit each trait alone, or stack them in one column."
            )


def _distinct_effects(random: RandomPart, z: Array) -> list[int]:
    """The effects that a term's columns z (k, N) leave a variance to estimate, or else all."""
    kept = (
        np.flatnonzero(z.any(axis=1)).tolist()
        if random.independent
        else orthogonalise(z, None).kept
    )
    return kept or list(range(len(z)))


def _check_effects(
    random: RandomPart, names: list[str], z: Array, seen: set[tuple[frozenset[str], str]]
) -> None:
    """Refuse a term with no effect, too many, a constant slope, or one already `seen`."""
    if not names:
        raise PoquimError(f"{random.source} has no effects. Write (1 | g) for an intercept.")
    if random.independent:
        check_term_count(len(z))
    else:
        check_width(random.source, len(z))
    group = frozenset([random.name] if len(random.group) == 1 else random.group)
    for name, values in zip(names, z, strict=True):
        if name != INTERCEPT and (values == values[0]).all():
            raise PoquimError(
                f"The slope in {random.source} cannot be estimated: '{name}' is constant."
            )
        if (group, name) in seen:
            what = "intercept" if name == INTERCEPT else f"slope on '{name}'"
            raise PoquimError(
                f"The formula has a repeated term: the {what} for '{random.name}' comes again in "
                f"{random.source}. For a slope with no intercept, write (0 + x | g). For a "
                "permanent-environment term beside a genetic one, write (1 | ide(g))."
            )
        seen.add((group, name))
