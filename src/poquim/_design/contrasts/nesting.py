"""Whether one model is a special case of another, and by which constraints."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from poquim._common.arrays import ALL, Array
from poquim._design.checks.identifiability import (
    covariance_parts_times,
    probing_vectors,
    residual_parts_times,
)
from poquim._design.design import Design
from poquim._design.model import Model
from poquim._design.residuals.protocol import Residual

# A vector lies in a span if less than this share of it is left over.
INSIDE = 1e-7


@dataclass(frozen=True, eq=False)
class Nesting:
    """The larger model's constraints.

    The `rows` (q, p) times its coefficients on the orthogonal columns equal the `values`. The
    variances in `zeros` vanish, with their covariances. The `sums` (r, components) equal the
    `totals`. Those are components of `design`: the larger model, with its correlated effects coded
    as the smaller's.
    """

    design: Design
    rows: Array
    values: Array
    zeros: list[int]
    sums: Array
    totals: Array


def same_fixed_effects(a: Model, b: Model) -> bool:
    """Whether their restricted likelihoods are of the same contrasts, with the same constant."""
    if len(a.design.fixed_names) != len(b.design.fixed_names):
        return False
    x, other = (_plain_columns(each.design) for each in (a, b))
    shift = np.broadcast_to(a.response.offset - b.response.offset, x.shape[1])
    found = _coordinates(np.vstack([other, shift]), x)
    return found is not None and abs(np.linalg.slogdet(found[:-1])[1]) < INSIDE


def nesting(small: Model, large: Model, estimate: Array) -> Nesting | None:
    """The constraints that turn the large model into the small one, or None if none do.

    Where V is curved in σ, they are those of the tangent at the small model's `estimate` (J,).
    """
    if not _same_weights(small.design, large.design):
        return None
    design, rows = large.design, len(large.response.values)
    shift = design.residual.weighted(
        np.broadcast_to(small.response.offset - large.response.offset, rows)
    )
    fixed = _coordinates(np.vstack([small.design.fixed.columns, shift]), design.fixed.columns)
    vectors = probing_vectors(design.layout, rows)
    own = estimate[: small.design.layout.residual_size]
    alike = _tangent_point(design.residual, small.design.residual, own, rows)
    if design.residual.is_known and not _same_known_part(small.design, design, vectors):
        return None
    ours = covariance_parts_times(small.design.terms, small.design.residual, ALL, vectors, own)
    theirs = covariance_parts_times(design.terms, design.residual, ALL, vectors, alike)
    random = _coordinates(*(each.reshape(len(each), vectors.size) for each in (ours, theirs)))
    if fixed is None or random is None:
        return None
    # A term with a level for each row has the dispersion's V_j, but is another model.
    if (
        design.layout.has_scale > small.design.layout.has_scale
        and np.abs(random[:, 0]).max(initial=0.0) > INSIDE
    ):
        return None
    constraints = _orthogonal_to(fixed[:-1])
    design = _recoded(design, _variance_directions(small.design) @ random)
    zeros, sums = _on_components(design, random)
    # Only a correlation can be constrained to a value other than zero.
    totals = sums @ (design.layout.is_correlation[design.layout.estimated] * alike[-1])
    return Nesting(design, constraints, constraints @ fixed[-1], zeros, sums, totals)


def _tangent_point(large: Residual, small: Residual, sigma: Array, rows: int) -> Array:
    """The large residual's entries (J_R,) of σ that are most like the small one's, `sigma`."""
    groups = large.parts_times(np.ones(rows))
    variances = groups @ (sigma @ small.weighted_parts(rows)) / groups.sum(axis=1)
    if large.dependence is None:
        return np.asarray(variances)
    return large.dependence.tangent_point(variances, small.dependence, sigma)


def _same_known_part(a: Design, b: Design, vectors: Array) -> bool:
    """Whether two designs' sampling errors have the same correlations, as the `vectors` show."""
    first, second = (
        residual_parts_times(each.residual, ALL, vectors, np.ones(1)) for each in (a, b)
    )
    return np.allclose(first, second, rtol=0.0, atol=INSIDE)


def _plain_columns(design: Design) -> Array:
    """The kept columns (p, N) of the user's X, unweighted."""
    return design.residual.unweighted(design.fixed.root.T @ design.fixed.columns)


def _same_weights(a: Design, b: Design) -> bool:
    """Whether two designs weight their rows alike, and hold the same residual variance if any."""
    if not a.residual.is_additive:
        return True
    # Traits' own scales may differ, since each has its own effects and variances.
    first, second = (
        each.residual.frequencies(len(each.index))
        if each.residual.traits
        else each.residual.weighted(np.ones(len(each.index)))
        for each in (a, b)
    )
    if not a.layout.has_scale:
        first, second = first * a.residual.mean_weight, second * b.residual.mean_weight
    return a.layout.has_scale == b.layout.has_scale and np.allclose(first, second, INSIDE, 0.0)


def _coordinates(vectors: Array, span: Array) -> Array | None:
    """C such that the vectors (m, n) are C times the span's (k, n), if there is one."""
    sizes = np.linalg.norm(span, axis=1)
    found: Array = np.linalg.lstsq((span / sizes[:, None]).T, vectors.T)[0].T / sizes
    left = np.linalg.norm(vectors - found @ span, axis=1)
    return found if (left <= INSIDE * np.linalg.norm(vectors, axis=1)).all() else None


def _orthogonal_to(rows: Array) -> Array:
    """An orthonormal basis, as rows, of the vectors orthogonal to these rows."""
    out: Array = linalg.null_space(rows, INSIDE).T if rows.size else np.eye(rows.shape[1])
    return out


def _variance_directions(design: Design) -> Array:
    """The change in σ (variances, components) that raises each of the user's variances alone."""
    return np.linalg.inv(design.to_components[:, design.layout.estimated]).T[design.is_variance]


def _recoded(design: Design, variances: Array) -> Design:
    """The same model, with correlated effects coded after a smaller model's `variances` (n, J).

    A term's first effects are those of the smaller model. Any that it lacks come last, and are then
    variances of zero, whatever coding the user chose.
    """
    layout, terms = design.layout, dict(design.numbered)
    sigma = np.zeros((len(variances), layout.size))
    sigma[:, layout.estimated] = variances / np.abs(variances).max(
        axis=1, keepdims=True, initial=0.0
    )
    for t in (t for t in layout.correlated_terms if t in terms):
        matrices, effects = layout.matrix(sigma, t), np.zeros((0, layout.widths[t]))
        # The variance of one effect v adds vv' to the term's matrix, which has rank one.
        for values, axes in zip(*np.linalg.eigh(matrices), strict=True):
            more = np.vstack([effects, axes[:, -1]])
            is_one_effect = np.abs(values[:-1]).max() < INSIDE < values[-1]
            if is_one_effect and np.linalg.matrix_rank(more, INSIDE) == len(more):
                effects = more
        # The other directions are turned so that those which no variance reaches come last.
        rest = _orthogonal_to(effects)
        rest = np.linalg.eigh(rest @ matrices.sum(axis=0) @ rest.T)[1].T[::-1] @ rest
        terms[t] = replace(terms[t], transform=np.linalg.inv(np.vstack([effects, rest]).T))
    return replace(design, terms=tuple(terms.values())) if layout.correlated_terms else design


def _on_components(design: Design, directions: Array) -> tuple[list[int], Array]:
    """The constraints that keep σ among the `directions`: zero variances, and other sums."""
    to_components = design.to_components[:, design.layout.estimated]
    sizes = np.linalg.norm(to_components, axis=1)
    reached = directions @ (to_components / sizes[:, None]).T
    reached /= np.abs(reached).max(axis=1, keepdims=True, initial=0.0)
    vanishes = design.is_variance & (np.abs(reached).max(axis=0, initial=0.0) < INSIDE)
    rest = ~vanishes[design.variances_of].any(axis=1)
    found = _orthogonal_to(reached[:, rest])
    sums = np.zeros((len(found), len(rest)))
    sums[:, rest] = np.where(np.abs(found) > INSIDE, found, 0.0)
    return np.flatnonzero(vanishes).tolist(), sums / sizes
