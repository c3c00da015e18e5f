"""Refuse, by name, random terms whose variances the data cannot tell apart."""

from collections.abc import Sequence

import numpy as np

from poquim._common.arrays import ALL, Array, dense
from poquim._common.errors import PoquimError
from poquim._common.partitions import enclosing
from poquim._common.phrases import listing
from poquim._design.checks.identifiability import (
    confounded,
)
from poquim._design.components import Component, list_components
from poquim._design.dependence.protocol import Dependence
from poquim._design.residuals.protocol import Residual
from poquim._design.residuals.weights import MOST_WEIGHT
from poquim._design.scaling import orthogonalise
from poquim._design.term import INTERCEPT, Term

MOST_WIDTH = 12
# Larger designs are first tried on about this many rows: what these identify, all rows do.
SAMPLE = 2500


def check_width(source: str, width: int) -> None:
    """Refuse a term with too many correlated effects."""
    if width > MOST_WIDTH:
        raise PoquimError(
            f"{source} has {width} correlated effects; the limit is {MOST_WIDTH}. For a factor f "
            "with many levels, (1 | g) + (1 | g:f) is the usual model."
        )


def check_terms(x: Array, terms: Sequence[Term], residual: Residual) -> None:
    """Refuse a design whose variances cannot all be estimated, naming the terms at fault."""
    rows, known = x.shape[1], all(residual.held)
    fewest = len(residual.layout(terms).estimated) if residual.has_dependent_part else not known
    if rows <= len(x) + fewest:
        raise PoquimError(
            f"{rows} rows are too few for {len(x)} fixed effect(s) and the variances."
        )
    for i, term in enumerate(terms):
        # The terms of several traits have been checked on their records.
        if term.is_factor and not residual.traits:
            _check_factor(term, terms[:i], rows, residual)
    if not (tied := tied_components(x, terms, residual)):
        return
    if residual.traits:
        raise PoquimError(_explain_traits([c.name for c in tied]))
    _check_weights(residual)
    numbered = dict(enumerate(terms, residual.layout(terms).residuals))
    involved = [term for t, term in numbered.items() if any(c.term == t for c in tied)]
    of_residual = [c.name for c in tied if c.term not in numbered]
    if of_residual and residual.dependence is not None:
        raise PoquimError(_explain_dependence(residual.dependence, of_residual, involved))
    if not involved or any(term.related for term in involved):
        raise PoquimError(_explain_components([c.name for c in tied], related=bool(involved)))
    raise PoquimError(_explain(involved, bool(of_residual), x))


def tied_components(x: Array, terms: Sequence[Term], residual: Residual) -> list[Component]:
    """The components that cannot be estimated, or cannot be told from each other."""
    if not terms and all(residual.held):
        return []
    if x.shape[1] > 4 * SAMPLE and residual.dependence is None:
        chosen = _sample(terms, x.shape[1])
        if not confounded(orthogonalise(x[:, chosen], None).columns, terms, residual, chosen):
            return []
    every = list_components(residual, dict(enumerate(terms, residual.layout(terms).residuals)))
    return [every[j] for j in confounded(x, terms, residual, ALL)]


def _check_weights(residual: Residual) -> None:
    """Refuse weights whose range alone could hide a term, for a design in which one is hidden."""
    roots = residual.root_weights
    if roots is not None and (span := (roots.max() / roots.min()) ** 2) > MOST_WEIGHT:
        raise PoquimError(
            f"The {residual.noun} differ by a factor of {span:.1g}, so some rows are lost in "
            "rounding beside the others, and the variances cannot be estimated. Check for slips."
        )


def _check_factor(term: Term, earlier: Sequence[Term], rows: int, residual: Residual) -> None:
    """Refuse a factor with one level, with one row in each, or that repeats an earlier term."""
    if term.levels < 2:
        raise PoquimError(f"{term.label} cannot be estimated: '{term.group}' has only one level.")
    is_like_residual = not all(residual.held) and residual.dependence is None
    if term.levels == rows and is_like_residual and (term.plain or term.width > 1):
        raise PoquimError(
            f"{term.label} cannot be told from the residual: '{term.group}' has one row in each "
            f"level. {residual.one_row_advice}"
        )
    for other in earlier:
        if _same_partition(term, other) and np.array_equal(term.values[0], other.values[0]):
            raise PoquimError(
                f"{other.label} and {term.label} cannot be told apart: '{other.group}' and "
                f"'{term.group}' divide the rows into the same groups. Keep one of them."
            )


def _same_partition(a: Term, b: Term) -> bool:
    """Whether two terms are factors that divide the rows into the same groups."""
    alike = a.is_factor and b.is_factor and a.levels == b.levels
    return alike and enclosing(a.codes, a.levels, b.codes) is not None


def _sample(terms: Sequence[Term], rows: int) -> Array:
    """The places of a few thousand rows, chosen to keep whole levels together."""
    finest = max(terms, key=lambda term: term.levels * term.grouped, default=None)
    if finest is None or not finest.is_factor:
        return np.arange(rows - SAMPLE, rows)
    # A run of levels takes in siblings, and a scatter of them many outer levels.
    kept, step = np.zeros(finest.levels, dtype=bool), 2 * rows // SAMPLE
    kept[: finest.levels // step + 2] = kept[::step] = True
    chosen = np.flatnonzero(kept.take(finest.codes))
    return chosen[:: len(chosen) // (2 * SAMPLE) + 1]


def _explain_components(names: list[str], related: bool) -> str:
    """The message for components, by name, that cannot be told apart."""
    if len(names) == 1:
        return f"{names[0]} cannot be estimated: the fixed effects already fit all that it would."
    why = ": the records hold too few kinds of relatives to separate them" if related else ""
    return f"The components {listing(names)} cannot be told apart in these data{why}. Drop a term."


def _explain_traits(names: list[str]) -> str:
    """The message for components of several traits, by name, though one trait's are estimable."""
    fault = "cannot be estimated" if len(names) == 1 else "cannot be told apart"
    return (
        f"{listing(names)} {fault} in these data. A term needs levels that have each trait more "
        "than once, and levels that have each pair. Write || for | to make a term's traits "
        "independent, or drop a term or a trait."
    )


def _explain_dependence(dependence: Dependence, names: list[str], terms: list[Term]) -> str:
    """The message for the residual's components by their `names`, and any terms tied to them."""
    if terms:
        return (
            f"{' and '.join(term.label for term in terms)} cannot be told from {dependence.text}: "
            f"within the levels of '{dependence.group}', they give the rows the same covariances. "
            "Drop the term, or the correlation."
        )
    return (
        f"In {dependence.text}, {listing(names)} cannot be estimated: too few levels of "
        f"'{dependence.group}' have those rows, or the fixed effects already fit them. "
        + "Drop or pool rare visits, or take fixed effects out." * bool(dependence.visits)
        + "Take fixed effects out, or drop the correlation." * (not dependence.visits)
    )


def _explain(terms: list[Term], with_residual: bool, x: Array) -> str:
    """The message for terms that cannot be told from each other, the residual, or X."""
    names = " and ".join(term.label for term in terms)
    if len(terms) == 1 and not with_residual:
        term = terms[0]
        if term.levels <= len(x) and _absorbed(term, x):
            return (
                f"{names} cannot be estimated: the fixed effects already fit each level of "
                f"'{term.group}'. Make it fixed or random, not both."
            )
        if term.effects == (INTERCEPT,):
            return f"{names} cannot be estimated: the fixed effects already fit all that it would."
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
