"""The type III hypothesis of each fixed term, as rows L on the coefficients.

A term is tested on the cell means: orthonormal contrasts of its own factors, averaged with equal
weights over other factors, with other covariates at zero. That is so whatever coding X has.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.linalg import helmert

from poquim._common.arrays import Array
from poquim._design.model import Model
from poquim._design.scaling import ESTIMABLE, Basis
from poquim._formula.coding import INTERCEPT, Coding
from poquim._formula.terms import Piece


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """`rows` (q, p) are those that the data can test, of the `wanted` number."""

    term: str
    rows: Array
    wanted: int


def type_three(model: Model) -> Iterator[Hypothesis]:
    """The hypothesis of each fixed term but the intercept, or with no formula of each column."""
    basis, names = model.design.fixed, model.design.all_fixed_names
    if model.recipe is None:
        for i in range(int(basis.constant), len(names)):
            yield Hypothesis(names[i], _estimable(np.eye(len(names))[[i]], basis), 1)
        return
    coding = model.recipe.fixed
    for term in (term for term in coding.terms if coding.label(term) != INTERCEPT and term.pieces):
        rows = np.block(
            [[_submatrix(coding, own, each) for each in coding.pieces] for own in term.pieces]
        )
        testable = _estimable(rows, basis)
        # Part of an interaction is still an interaction, but part of an average is no main effect.
        if any(set(term.variables) < set(other.variables) for other in coding.terms):
            testable = testable if len(testable) == len(rows) else testable[:0]
        yield Hypothesis(coding.label(term), testable, len(rows))


def _submatrix(coding: Coding, tested: Piece, other: Piece) -> Array:
    """What the tested piece's contrasts make of the columns of another piece."""
    ours, theirs, parts = dict(tested), dict(other), list[Array]([np.ones((1, 1))])
    # The other piece's first variable changes fastest. The order of the rows must be one for all.
    for i in sorted(ours.keys() | theirs.keys()):
        variable, size = coding.variables[i], coding.variables[i].size
        absent = np.full((size, 1), float(variable.is_factor))
        columns = variable.coding(theirs[i]) if i in theirs else absent
        if i not in ours:
            weights = absent.T / size
        elif variable.is_factor and ours[i]:
            weights = helmert(size)
        else:
            weights = np.eye(size) if variable.is_factor else variable.coding(ours[i]).T
        parts.append(weights @ columns)
    numbers = sorted(ours.keys() | theirs.keys())
    submatrix = reduce(np.kron, parts).reshape(-1, *(part.shape[1] for part in parts[1:]))
    order = [*(i for i in numbers if i not in theirs), *reversed(theirs)]
    out: Array = submatrix.transpose(0, *(1 + numbers.index(i) for i in order))
    return out.reshape(len(out), -1)


def _estimable(rows: Array, basis: Basis) -> Array:
    """The estimable combinations of the rows (q, all columns), on the kept columns."""
    kept = rows[:, basis.kept]
    if not basis.dropped:
        return kept
    sizes = np.where(basis.sizes > 0, basis.sizes, 1.0)
    missed = (rows[:, basis.dropped] - kept @ basis.aliases.T) / sizes[basis.dropped]
    axes, lengths, _ = np.linalg.svd(missed)
    lost = np.count_nonzero(lengths > ESTIMABLE * np.abs(rows / sizes).max())
    out: Array = axes[:, lost:].T @ kept if lost else kept
    return out
