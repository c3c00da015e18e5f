"""The inverse C between the members of the terms. See "Kinship matrices" on the method page."""

from collections.abc import Sequence

import numpy as np

from poquim._common.arrays import Array
from poquim._common.stacks import flip, times_real
from poquim._design.term import Term
from poquim._solver.elimination.equations import Equations
from poquim._solver.planning.links import Link


def on_member_links(factor: Equations, on_links: Sequence[Array]) -> list[Array]:
    """FCF' (k_t, k_u, pairs) for each member link, from C on each link between levels."""
    plan, out = factor.structure.kinship, []
    inverse = {link.key: each for link, each in zip(plan.links, on_links, strict=True)}
    for link in plan.member_links:
        left, right = plan.terms[link.t], plan.terms[link.u]
        if not plan.has_kinship(link):
            out.append(inverse[link.key])
        elif link.t != link.u:
            whole = inverse[link.key].reshape(left.width, right.width, left.levels, right.levels)
            out.append(_at_members(whole, link, left, right))
        elif link.t in plan.orthogonal:
            out.append(_of_orthogonal(factor, link.t, on_links))
        else:
            whole = _symmetric(inverse[link.t, link.t, True], inverse[link.t, link.t, False])
            out.append(_at_members(whole, link, left, right))
    return out


def _symmetric(own: Array, pairs: Array) -> Array:
    """A term's whole matrix (k, k, L, L), from its levels' `own` entries and all their `pairs`."""
    levels = np.arange(own.shape[-1])
    first, second = np.triu_indices(len(levels), 1)
    out = np.empty((*own.shape, len(levels)), dtype=own.dtype)
    out[..., levels, levels] = own
    out[..., first, second], out[..., second, first] = pairs, flip(pairs)
    return out


def _at_members(whole: Array, link: Link, left: Term, right: Term) -> Array:
    """FCF' (k_t, k_u, pairs) on a member link, from C (k_t, k_u, L_t, L_u) between all levels."""
    out = np.empty((left.width, right.width, len(link.first)), dtype=whole.dtype)
    for a, b in np.ndindex(left.width, right.width):
        if link.own and b < a:
            out[a, b] = out[b, a]
            continue
        half = left.to_members(whole[a, b].T).T
        if link.own:
            out[a, b] = (half * right.loadings).sum(axis=1)
        else:
            out[a, b] = right.to_members(half)[link.first, link.second]
    return out


def _of_orthogonal(factor: Equations, t: int, on_links: Sequence[Array]) -> Array:
    """Each member's own FCF' (k, k, members), for a kinship term whose levels share no entry.

    C is not stored between those levels. By MC = I it is W − W Σ_u M_tu C_ut, over the other terms
    u, where W is the inverse of the term's own part of M.
    """
    structure = factor.structure
    term, gamma = structure.terms[t], structure.layout.matrix(factor.ratios, t)
    own = np.moveaxis(factor.gram[list(structure.terms).index(t)], -1, 0)
    w = np.moveaxis(np.linalg.solve(np.eye(term.width) + gamma @ own, gamma[None]), 0, -1)
    out = times_real(w, term.squared_loadings.T)
    for link, *stacks in zip(structure.links, factor.gram, on_links, strict=True):
        if link.t != link.u and t in (link.t, link.u):
            shape = structure.terms[link.t].levels, structure.terms[link.u].levels
            # Each becomes (k, k_u, L_u, L).
            gram, inverse = (each.reshape(*each.shape[:2], *shape) for each in stacks)
            gram, inverse = (m.mT if link.t == t else m.swapaxes(0, 1) for m in (gram, inverse))
            pull = term.to_members(np.einsum("abl,bcnl->acnl", w, gram))
            out = out - np.einsum("acnm,bcnm->abm", pull, term.to_members(inverse))
    return out
