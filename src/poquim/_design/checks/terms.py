"""Refuse, by name, random terms whose variances the data cannot tell apart."""

from collections.abc import Sequence

import numpy as np

from poquim._common.arrays import ALL, Array, Index, dense
from poquim._common.errors import PoquimError
from poquim._common.linear import eigen
from poquim._common.partitions import enclosing
from poquim._common.phrases import listing
from poquim._design.checks.identifiability import covariance_parts_times, random_vectors
from poquim._design.components import list_components
from poquim._design.layout import layout_of
from poquim._design.residuals.protocol import Residual
from poquim._design.scaling import orthogonalise
from poquim._design.term import Term

MOST_WIDTH = 12
# Larger designs are first tried on about this many rows: what these identify, all rows do.
SAMPLE = 2500
# With fewer rows than this, a few vectors could be alike by chance, so more are used.
FEW_ROWS = 500
MORE_VECTORS = 8
# A V_j is lost if projecting out X leaves less than this share of it. Several are tied if their
# correlation matrix has an eigenvalue below the second figure, and a part above the third in it.
LOST = 1e-9
TIED = 1e-12
INVOLVED = 1e-4


def check_width(source: str, width: int) -> None:
    if width > MOST_WIDTH:
        raise PoquimError(
            f"{source} has {width} correlated effects; the limit is {MOST_WIDTH}. For a factor f "
            "with many levels, (1 | g) + (1 | g:f) is the usual model."
        )


def check_terms(x: Array, terms: Sequence[Term], residual: Residual) -> None:
    rows = x.shape[1]
    if rows <= len(x) + (not residual.known):
        raise PoquimError(
            f"{rows} rows are too few for {len(x)} fixed effect(s) and the variances."
        )
    for i, term in enumerate(terms):
        if term.is_factor:
            _check_factor(term, terms[:i], rows, residual.known)
    if rows > 4 * SAMPLE:
        chosen = _sample(terms, rows)
        if not _confounded(orthogonalise(x[:, chosen], None).columns, terms, residual, chosen):
            return
    if tied := _confounded(x, terms, residual, ALL):
        numbered = dict(enumerate(terms, residual.count))
        involved = [numbered[t] for t in tied if t in numbered]
        if not involved or any(term.related for term in involved):
            names = [c.name for c in list_components(residual, numbered) if c.term in tied]
            raise PoquimError(_explain_components(names, related=bool(involved)))
        raise PoquimError(_explain(involved, len(involved) < len(tied), x))


def _check_factor(term: Term, earlier: Sequence[Term], rows: int, known: bool) -> None:
    if term.levels < 2:
        raise PoquimError(f"{term.label} cannot be estimated: '{term.group}' has only one level.")
    if term.levels == rows and not known and (term.plain or term.width > 1):
        raise PoquimError(
            f"{term.label} cannot be told from the residual: '{term.group}' has one row in each "
            "level. If the rows have known sampling variances, name them with known_variance."
        )
    for other in earlier:
        if _same_partition(term, other) and np.array_equal(term.values[0], other.values[0]):
            raise PoquimError(
                f"{other.label} and {term.label} cannot be told apart: '{other.group}' and "
                f"'{term.group}' divide the rows into the same groups. Keep one of them."
            )


def _same_partition(a: Term, b: Term) -> bool:
    alike = a.is_factor and b.is_factor and a.levels == b.levels
    return alike and enclosing(a.codes, a.levels, b.codes) is not None


def _sample(terms: Sequence[Term], rows: int) -> Array:
    finest = max(terms, key=lambda term: term.levels * term.grouped)
    if not finest.is_factor:
        return np.arange(rows - SAMPLE, rows)
    # A run of levels takes in siblings, and a scatter of them many outer levels.
    kept, step = np.zeros(finest.levels, dtype=bool), 2 * rows // SAMPLE
    kept[: finest.levels // step + 2] = kept[::step] = True
    chosen = np.flatnonzero(kept.take(finest.codes))
    return chosen[:: len(chosen) // (2 * SAMPLE) + 1]


def _confounded(x: Array, terms: Sequence[Term], residual: Residual, rows: Index) -> list[int]:
    """The terms in a combination of the V_j that vanishes once X is projected out, if one does.

    X's rows are orthogonal, with a mean square of 1.
    """
    layout, n = layout_of(tuple(term.width for term in terms), residual.count), x.shape[1]
    free, count = slice(int(residual.known), None), max(layout.widths)
    count += MORE_VECTORS * (n <= FEW_ROWS)

    def projected(vectors: Array) -> Array:
        # A second pass removes what X's own rounding lets through.
        for _ in range(2):
            vectors = vectors - (vectors @ x.T / n) @ x
        return vectors

    vectors = random_vectors(count, n)
    both = covariance_parts_times(terms, residual, rows, np.vstack([vectors, projected(vectors)]))[
        free
    ]
    plain, found = both[:, :count].reshape(len(both), -1), projected(both[:, count:].reshape(-1, n))
    found, term_of = found.reshape(len(both), -1), layout.term_of[free]
    gram = found @ found.T
    reach = np.bincount(term_of, np.vecdot(plain, plain))[term_of]
    if (lost := gram.diagonal() <= LOST**2 * reach).any():
        return [int(term_of[lost.argmax()])]
    sizes = np.sqrt(gram.diagonal())
    roots, axes = eigen(gram / sizes / sizes[:, None])
    return [] if roots[0] > TIED else sorted(set(term_of[np.abs(axes[:, 0]) > INVOLVED].tolist()))


def _explain_components(names: list[str], related: bool) -> str:
    if len(names) == 1:
        return f"{names[0]} cannot be estimated: the fixed effects already fit all that it would."
    why = ": the records hold too few kinds of relatives to separate them" if related else ""
    return f"The components {listing(names)} cannot be told apart in these data{why}. Drop a term."


def _explain(terms: list[Term], with_residual: bool, x: Array) -> str:
    names = " and ".join(term.label for term in terms)
    if len(terms) == 1 and not with_residual:
        term = terms[0]
        if term.levels <= len(x) and _absorbed(term, x):
            return (
                f"{names} cannot be estimated: the fixed effects already fit each level of "
                f"'{term.group}'. Make it fixed or random, not both."
            )
        return (
            f"{names} cannot be estimated: its effects vary too little within the levels of "
            f"'{term.group}', or there are too few levels. Drop a slope, or write || for |."
        )
    if with_residual and len(terms) == 1 and terms[0].width > 1:
        return (
            f"{names} cannot be told from the residual: the levels of '{terms[0].group}' have too "
            "few rows for these effects, as when everyone has the same two time points. Drop a "
            "slope, or write || for |."
        )
    rest = " and the residual" if with_residual else ""
    return f"The variances of {names}{rest} cannot be told apart in these data. Drop a term."


def _absorbed(term: Term, x: Array) -> bool:
    """Whether some combination of the term's effects lies in the span of X at every level."""
    z = term.matrix
    explained = (z.T @ x.T).reshape(term.width, -1)
    whole = np.einsum("albl->ab", dense(z.T @ z).reshape((term.width, term.levels) * 2))
    left = whole - explained @ explained.T / x.shape[1]
    return bool(np.linalg.eigvalsh(left)[0] < 1e-8 * np.trace(whole))
