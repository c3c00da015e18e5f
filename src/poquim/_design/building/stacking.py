"""The model of several traits, from that of their records. See "Several traits"."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.memory import check_memory
from poquim._common.phrases import listing
from poquim._design.checks.terms import MOST_WIDTH
from poquim._design.design import Design
from poquim._design.model import Model
from poquim._design.residuals.of_family import is_whole
from poquim._design.residuals.of_traits import OfTraits
from poquim._design.scaling import LARGEST, Basis, orthogonalise
from poquim._design.term import INTERCEPT, Term
from poquim._design.traits import Stack, Traits, owners_of, trait_column
from poquim._formula.coding import matrix_bytes
from poquim._formula.left_side import LeftSide
from poquim._formula.syntax import Node
from poquim._reading.table import RowNames

_BINOMIAL = 'If they are successes and failures, fit with family="binomial".'


@dataclass(frozen=True, eq=False)
class Trait:
    """A trait's `name` and expression, and its `values` (records,), with NaN for a missing one."""

    name: str
    node: Node
    values: Array
    left_side: LeftSide | None


def stacked(records: Model, x: Array, traits: Sequence[Trait]) -> Model:
    """The model of the `traits`, from that of the `records`, whose raw fixed columns are `x`."""
    design, recipe, names = records.design, records.recipe, tuple(each.name for each in traits)
    assert recipe is not None
    values = np.array([each.values for each in traits])
    stack = Stack.of(names, ~np.isnan(values.T))
    check_memory(
        matrix_bytes(len(names) * len(x), len(stack.records)),
        f"{len(x):,} fixed effects for each of {len(names)} traits",
        "A factor with many levels is better as a random term, such as (1 | f).",
    )
    roots = design.residual.weighted(np.ones(len(design.index)))
    bases, scales = zip(*(_alone(each, x, design.offset, roots) for each in traits), strict=True)
    _check_distinct(names, values - design.offset, x)
    column = trait_column(recipe.typical)
    left_sides = tuple(each.left_side for each in traits)
    of_model = Traits(stack, left_sides, design.index, records.frequencies, column)
    residual = OfTraits.of(design.residual, of_model, np.array(scales))
    terms, groupings, codings = [], [], []
    notes = [*design.notes, *residual.dependence.cautions, *_count_cautions(traits, values)]
    for term, grouping, (coding, chosen), is_split in zip(
        design.terms, design.groupings, recipe.terms, recipe.is_split, strict=True
    ):
        for owners in _owners(term, stack, is_split, notes):
            terms.append(_stacked_term(term, coding.names, owners, stack, residual.scales))
            groupings.append(grouping)
            codings.append((coding, chosen * (len(owners) // term.width)))
    offset = stack.on_rows(design.offset + np.zeros(len(design.index)))
    whole = Design(
        _stacked_basis(bases, stack, residual.scales),
        tuple(f"{name}:{column}" for name in names for column in design.all_fixed_names),
        tuple(terms),
        tuple(groupings),
        residual,
        stack.index(design.index),
        design.omitted,
        tuple(notes),
        offset,
    )
    y = values[stack.traits, stack.records]
    response = replace(records.response, values=y, offset=offset, where=RowNames())
    recipe = replace(recipe, terms=tuple(codings))
    return Model(records.description, whole, response, recipe, of_model)


def _alone(trait: Trait, x: Array, offset: Array | float, roots: Array) -> tuple[Basis, float]:
    """The basis of X on one trait's records, and the size of its least-squares residuals there.

    `roots` has the square root of each record's weight.
    """
    rows, y = ~np.isnan(trait.values), trait.values - offset
    subject, count = f"The trait '{trait.name}'", np.count_nonzero(rows)
    if not count:
        raise PoquimError(f"{subject} has no value in any record that is complete otherwise.")
    basis = orthogonalise(x[:, rows], roots[rows])
    if count <= len(basis.kept) + 1:
        raise PoquimError(
            f"{subject} has {count} value(s), too few for {len(basis.kept)} fixed effect(s) and "
            "its variances."
        )
    if not np.ptp(y[rows]):
        raise PoquimError(f"{subject} is constant, so it has no variance to explain.")
    if not 1 / LARGEST < np.abs(y[rows]).max() < LARGEST:
        raise PoquimError(f"{subject} is beyond 1e±60 in size. Change its units.")
    with_y = orthogonalise(np.vstack([x[basis.kept], y])[:, rows], roots[rows])
    if with_y.dropped:
        raise PoquimError(f"The fixed effects fit the trait '{trait.name}' perfectly.")
    return basis, float(with_y.root[-1, -1])


def _check_distinct(names: Sequence[str], values: Array, x: Array) -> None:
    """Refuse a trait that X and the others fit exactly, in enough records to rule out chance."""
    # Partial records would hide two traits that agree, so each pair is tried on its own too.
    every = list(range(len(names)))
    for chosen in [*([a, b] for a, b in itertools.combinations(every, 2)), every]:
        rows = ~np.isnan(values[chosen]).any(axis=0)
        if not rows.any():
            continue
        basis = orthogonalise(np.vstack([x[:, rows], values[chosen][:, rows]]), None)
        lost = [chosen[i - len(x)] for i in basis.dropped if i >= len(x)]
        if lost and np.count_nonzero(rows) > len(basis.kept) + len(lost):
            others = listing(names[i] for i in chosen if i != lost[0])
            raise PoquimError(
                f"The trait '{names[lost[0]]}' follows exactly from {others} and the fixed "
                "effects, so the traits' covariance has no estimate. Drop one."
                + f" {_BINOMIAL}"
                * _are_counts(values)
            )


def _are_counts(values: Array) -> bool:
    """Whether the traits' values (k, records) are two columns of counts."""
    seen = values[~np.isnan(values)]
    return len(values) == 2 and bool((is_whole(seen) & (seen >= 0)).all())


def _count_cautions(traits: Sequence[Trait], values: Array) -> list[str]:
    """A caution for what looks like cbind(successes, failures) with no family.

    `values` (k, records) are the traits'. Scores are whole numbers too, but seldom have a zero.
    """
    first, second, *_ = (each.node for each in traits)
    is_rest = (second.kind, second.text) == ("call", "-") and second.arguments[1] == first
    if not (_are_counts(values) and (is_rest or values.min() == 0)):
        return []
    return [f"'{first.source}' and '{second.source}' are fitted as two traits. {_BINOMIAL}"]


def _stacked_basis(bases: Sequence[Basis], stack: Stack, scales: Array) -> Basis:
    """The block-diagonal basis of the stacked rows, from each trait's on its own records."""
    width, gains = len(bases[0].sizes), _gains(stack)
    columns = np.zeros((sum(len(each.kept) for each in bases), len(stack.traits)))
    start, kept, dropped = 0, [], []
    for a, each in enumerate(bases):
        columns[start : start + len(each.kept), stack.traits == a] = each.columns * gains[a]
        start += len(each.kept)
        kept += [a * width + i for i in each.kept]
        dropped += [a * width + i for i in each.dropped]
    root = linalg.block_diag(*(each.root / gains[a] / scales[a] for a, each in enumerate(bases)))
    aliases = linalg.block_diag(*(each.aliases for each in bases))
    sizes = np.concatenate([each.sizes for each in bases])
    return Basis(columns, root, kept, dropped, aliases, sizes, constant=False)


def _gains(stack: Stack) -> Array:
    """For each trait, the factor that keeps a column's mean square, with zeros in other rows."""
    return np.asarray(np.sqrt(len(stack.traits) / np.bincount(stack.traits)))


def _owners(term: Term, stack: Stack, is_split: bool, notes: list[str]) -> list[tuple[int, ...]]:
    """The trait of each effect, for each term that stands for this one: one, or with || several.

    An intercept from || leaves out a trait that no level has twice, and the `notes` say so.
    """
    count = len(stack.names)
    if not is_split:
        if count * term.width > MOST_WIDTH:
            raise PoquimError(
                f"{term.label} has {term.width} effects for each of {count} traits, all "
                f"correlated; the limit is {MOST_WIDTH} in all. Drop a slope or a trait, or write "
                "|| for |."
            )
        return [owners_of(count, term.width)]
    apart: list[tuple[int, ...]] = [(a,) for a in range(count)]
    if term.related or term.effects != (INTERCEPT,):
        return apart
    codes = stack.on_rows(term.codes)
    once = [a for a in range(count) if np.bincount(codes[stack.traits == a]).max() == 1]
    if len(once) in (0, count):
        return apart
    notes.append(
        f"No level of '{term.group}' has {listing(stack.names[a] for a in once)} more than once, "
        "so there the term is left out, and its variance is part of the residual's."
    )
    return [(a,) for a in range(count) if a not in once]


def _stacked_term(
    term: Term, columns: Sequence[str], owners: tuple[int, ...], stack: Stack, scales: Array
) -> Term:
    """A term of the records on the stacked rows, with its effects for each of their `owners`.

    `columns` names all that the formula has before the term's bar.
    """
    distinct, gains = list(dict.fromkeys(owners)), _gains(stack)
    suffixes = [""] if tuple(columns) == (INTERCEPT,) else [f":{each}" for each in term.effects]
    values = np.kron(gains[distinct, None], term.values)
    return replace(
        term,
        effects=tuple(stack.names[a] + suffix for a in distinct for suffix in suffixes),
        transform=np.kron(np.diag((gains * scales)[distinct]), term.transform),
        codes=stack.on_rows(term.codes),
        values=stack.on_own_rows(values, owners),
        owners=owners,
        source=term.label,
    )
