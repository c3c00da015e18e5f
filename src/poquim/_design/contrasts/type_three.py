"""The type III hypothesis of each fixed term, as rows L on the coefficients.

A term is tested on the cell means: orthonormal contrasts of its own factors, averaged with equal
weights over other factors, with other covariates at zero. That is so whatever coding X has. A
nested factor's levels are averaged, and contrasted, within those of its parents.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from poquim._common.arrays import ALL, Array
from poquim._design.contrasts.cells import Averages, Axis, Cells, find_nests
from poquim._design.model import Model, Recipe
from poquim._design.scaling import ESTIMABLE, Basis
from poquim._formula.coding import INTERCEPT, Coding
from poquim._formula.terms import FixedTerm, Piece
from poquim._formula.values import MATRIX, Value

# A singular value below this share of the largest is rounding error on a zero.
NULL = 1e-9


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """`rows` (q, p) are those that the data can test, of the `wanted` number."""

    term: str
    rows: Array
    wanted: int


def type_three(model: Model) -> Iterator[Hypothesis]:
    """The hypothesis of each fixed term but the intercept, or with no formula of each column.

    With several traits, each has its own.
    """
    basis, names = model.design.fixed, model.design.all_fixed_names
    if model.recipe is None:
        for i in range(int(basis.constant), len(names)):
            yield Hypothesis(names[i], _estimable(np.eye(len(names))[[i]], basis), 1)
        return
    coding = model.recipe.fixed
    terms = [term for term in coding.terms if coding.label(term) != INTERCEPT and term.pieces]
    hypotheses = [_rows(model.recipe, term, has_gaps=bool(basis.dropped)) for term in terms]
    prefixes = [f"{name}:" for name in model.trait_names] or [""]
    for prefix, own in zip(prefixes, np.eye(len(prefixes)), strict=True):
        for term, rows in zip(terms, hypotheses, strict=True):
            testable = _estimable(np.kron(own, rows), basis)
            # Part of an interaction is still one, but part of an average is no main effect.
            if any(set(term.variables) < set(other.variables) for other in coding.terms):
                testable = testable if len(testable) == len(rows) else testable[:0]
            yield Hypothesis(prefix + coding.label(term), testable, len(rows))


def _rows(recipe: Recipe, term: FixedTerm, has_gaps: bool) -> Array:
    """A term's hypothesis (q, all columns): the contrasts of each of its pieces, on the means.

    Nesting matters only to a design that `has_gaps`, as columns that were dropped.
    """
    coding, out = recipe.fixed, []
    for piece in term.pieces:
        # With the other covariates at zero, only pieces that have this one's are left.
        alike = [p for p in coding.pieces if _covariates(coding, p) == _covariates(coding, piece)]
        axes: dict[Hashable, Axis] = {
            i: Axis(coding.variables[i].size, recipe.levels.get(i)) for p in alike for i, _ in p
        }
        terms = [each.variables for each in coding.terms if set(each.pieces) & set(alike)]
        own = [i for i, _ in piece]
        nests = find_nests(axes, terms, own) if has_gaps else {}
        # A parent that the piece lacks, as in a + b, has its own test.
        outer = [k for i, reduced in piece if reduced and i in nests for k in nests[i].levels]
        averages = Averages(axes, nests, list(dict.fromkeys([*own, *outer])))
        means = [
            _means(coding, averages, each)
            if each in alike
            else np.zeros((len(averages.cells), coding.width(each)))
            for each in coding.pieces
        ]
        out.append(_contrasts(coding, averages.cells, piece) @ np.hstack(means))
    rows = np.vstack(out)
    if has_gaps and len(out) > 1:  # Pieces can then overlap.
        turn, lengths, _ = np.linalg.svd(rows, full_matrices=False)
        rows = turn[:, lengths > NULL * lengths.max(initial=0.0)].T @ rows
    return rows


def _covariates(coding: Coding, piece: Piece) -> set[int]:
    return {i for i, _ in piece if not coding.variables[i].is_factor}


def _means(coding: Coding, averages: Averages, piece: Piece) -> Array:
    """The mean (shown cells, columns) of a piece's columns. A covariate's levels are its units."""
    cells, weights, wanted = averages.over([i for i, _ in piece])
    values = {}
    for i, _ in piece:
        variable, levels = coding.variables[i], cells.levels[i]
        if variable.is_factor:
            values[i] = variable.at_levels(levels)
        else:
            values[i] = Value(MATRIX, np.eye(variable.size)[:, levels])
    return np.asarray(weights @ coding.matrix(values, ALL, len(cells), [piece]).T)[wanted]


def _contrasts(coding: Coding, cells: Cells, piece: Piece) -> Array:
    """Orthonormal rows (q, cells) that sum to zero over each factor that gives up a column."""
    excluded = [np.zeros((0, len(cells)))]
    for i in (i for i, reduced in piece if reduced):
        if coding.variables[i].is_factor:
            others = cells.numbered([key for key in cells.levels if key != i])
            excluded.append(others == np.arange(others.max() + 1)[:, None])
        else:
            excluded.append(np.eye(len(cells))[cells.levels[i] == 0])
    return np.asarray(linalg.null_space(np.vstack(excluded), NULL).T)


def _estimable(rows: Array, basis: Basis) -> Array:
    """The estimable combinations of the rows (q, all columns), on the kept columns."""
    kept = rows[:, basis.kept]
    if not basis.dropped or not len(rows):
        return kept
    sizes = np.where(basis.sizes > 0, basis.sizes, 1.0)
    missed = (rows[:, basis.dropped] - kept @ basis.aliases.T) / sizes[basis.dropped]
    axes, lengths, _ = np.linalg.svd(missed)
    lost = np.count_nonzero(lengths > ESTIMABLE * np.abs(rows / sizes).max())
    out: Array = axes[:, lost:].T @ kept if lost else kept
    return out
