"""Refuse, by name, random terms whose variances the data cannot tell apart."""

from collections.abc import Sequence

import numpy as np

from poquim._arrays import Array, basis
from poquim._design.scaling import orthogonalise
from poquim._design.term import Layout, Term, enclosing
from poquim._errors import PoquimError

MOST_WIDTH = 12
# Larger designs are first tried on about this many rows: what these identify, all rows do.
SAMPLE = 2500
# The probes must be unrelated to the data, which a user may well have drawn with a seed such as 0.
SEED = 0x9F2C51D7A34E8B06C1F5


def check_width(source: str, width: int) -> None:
    if width > MOST_WIDTH:
        raise PoquimError(
            f"{source} has {width} correlated effects; the limit is {MOST_WIDTH}. For a factor f "
            "with many levels, (1 | g) + (1 | g:f) is the usual model."
        )


def check_terms(x: Array, terms: Sequence[Term]) -> None:
    rows = x.shape[1]
    if rows <= len(x) + 1:
        raise PoquimError(
            f"{rows} rows are too few for {len(x)} fixed effect(s) and the variances."
        )
    for i, term in enumerate(terms):
        if term.levels < 2 and term.grouped:
            raise PoquimError(
                f"{term.label} cannot be estimated: '{term.group}' has only one level."
            )
        if term.levels == rows and (term.plain or (term.grouped and term.width > 1)):
            raise PoquimError(
                f"{term.label} cannot be told from the residual: '{term.group}' has one row in "
                "each level."
            )
        for other in terms[:i]:
            if _same_partition(term, other) and np.array_equal(term.values[0], other.values[0]):
                raise PoquimError(
                    f"{other.label} and {term.label} cannot be told apart: '{other.group}' and "
                    f"'{term.group}' divide the rows into the same groups. Keep one of them."
                )
    if rows > 4 * SAMPLE:
        finest = max(terms, key=lambda term: term.levels * term.grouped)
        chosen = np.arange(SAMPLE)
        if finest.grouped:
            # A run of levels takes in siblings, and a scatter of them many outer levels.
            kept, step = np.zeros(finest.levels, dtype=bool), 2 * rows // SAMPLE
            kept[: finest.levels // step + 2] = kept[::step] = True
            chosen = np.flatnonzero(kept[finest.codes])
            chosen = chosen[:: len(chosen) // (2 * SAMPLE) + 1]
        if not _confounded(orthogonalise(x[:, chosen], None).columns, terms, chosen):
            return
    if tied := _confounded(x, terms, slice(None)):
        raise PoquimError(_explain([terms[t - 1] for t in tied if t], 0 in tied, x))


def _same_partition(a: Term, b: Term) -> bool:
    alike = a.grouped and b.grouped and a.levels == b.levels
    return alike and enclosing(a.codes, a.levels, b.codes) is not None


def _spread(term: Term, rows: Array | slice, probes: Array) -> Array:
    """V_j times each of the probes (c, n), for the term's parameters j: (m, c, n)."""
    if term.general is not None:
        z = term.general[rows]
        return np.asarray(z @ (probes @ z).T).T[None]
    codes, values = term.codes[rows], term.values[:, rows]
    sums = np.array([[np.bincount(codes, v * probe)[codes] for probe in probes] for v in values])
    out: Array = np.einsum("an,jacn->jcn", values, np.tensordot(basis(term.width), sums, 1))
    return out


def _confounded(x: Array, terms: Sequence[Term], rows: Array | slice) -> list[int]:
    """The terms in a combination of the V_j that vanishes once X is projected out, if one does.

    A combination that is not zero is not zero on random vectors either.
    """
    layout, n = Layout([term.width for term in terms]), x.shape[1]
    gram = x @ x.T
    count = max(layout.widths) if n > 500 else 8 + max(layout.widths)

    def projected(vectors: Array) -> Array:
        out: Array = vectors - np.linalg.solve(gram, x @ vectors.T).T @ x
        return out

    probes = np.random.default_rng(SEED).uniform(-1, 1, (count, n))
    contrasts = projected(probes)
    images = np.concatenate([contrasts[None], *(_spread(term, rows, contrasts) for term in terms)])
    images = projected(images.reshape(-1, n)).reshape(layout.size, -1)
    reach = [np.linalg.norm(probes), *(np.linalg.norm(_spread(t, rows, probes)) for t in terms)]
    sizes = np.linalg.norm(images, axis=1)
    lost = sizes <= 1e-9 * np.array(reach)[layout.term_of]
    if lost.any():
        return [int(layout.term_of[lost.argmax()])]
    images /= sizes[:, None]
    roots, axes = np.linalg.eigh(images @ images.T)
    return (
        [] if roots[0] > 1e-12 else sorted(set(layout.term_of[np.abs(axes[:, 0]) > 1e-4].tolist()))
    )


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
    whole = np.einsum("albl->ab", (z.T @ z).toarray().reshape((term.width, term.levels) * 2))
    left = whole - explained @ explained.T / x.shape[1]
    return bool(np.linalg.eigvalsh(left)[0] < 1e-8 * np.trace(whole))
