"""The links of a kinship term's eigenvectors, from those of its members. See "Kinship matrices".

Rows belong to *members*, so all that passes over the rows takes the term as a grouping factor. Its
levels are eigenvectors, which the loadings F take to the members. So a product S between members is
F'SF between levels, and a covariance C between levels is FCF' between members.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from scipy import sparse

from poquim._common.arrays import Array, Matrix
from poquim._common.linear import diagonal
from poquim._common.stacks import times_real
from poquim._design.term import Term
from poquim._solver.planning.links import Link, LinkKey, every_pair, own_links

# Members whose products are in proportion to within this share leave the eigenvectors orthogonal.
ALIKE = 1e-11


class KinshipLinks:
    """The `links` between the levels of the `terms`, from the `member_links` between their members.

    The levels of an `orthogonal` kinship term have no link with each other. Any other term's
    members are its levels, so a link between two such terms is in both lists.
    """

    def __init__(
        self, terms: Mapping[int, Term], member_links: Sequence[Link], orthogonal: Collection[int]
    ) -> None:
        self.terms, self.member_links, self.orthogonal = terms, member_links, orthogonal
        self.links = own_links(terms)
        for t, term in terms.items():
            if term.kinship and t not in orthogonal:
                self.links.append(Link(t, t, *every_pair(term), None))
        for link in member_links[len(terms) :]:
            if not self.has_kinship(link):
                self.links.append(link)
            elif link.t != link.u:
                pairs = every_pair(terms[link.t], terms[link.u])
                self.links.append(Link(link.t, link.u, *pairs, None))

    def has_kinship(self, link: Link) -> bool:
        """Whether either of a link's terms is a kinship term."""
        return self.terms[link.t].kinship or self.terms[link.u].kinship

    def own_to_levels(self, products: Sequence[Array]) -> list[Array]:
        """Each level's own Z'WZ (k, k, L) by term, from its members' `products`. W is diagonal."""
        return [
            times_real(own, term.squared_loadings) if term.kinship else own
            for term, own in zip(self.terms.values(), products, strict=False)
        ]

    def to_levels(self, products: Sequence[Array]) -> list[Array]:
        """Z'R⁻¹Z (k_t, k_u, pairs) for each link, from the `products` on each member link."""
        found = dict(zip((link.key for link in self.member_links), products, strict=True))
        out = self.own_to_levels(products)
        for link in self.links[len(out) :]:
            if not self.has_kinship(link):
                out.append(found[link.key])
                continue
            whole = self._between_levels(link.t, link.u, found)
            out.append(whole[..., link.first, link.second])
            if link.t == link.u:
                # Members that share a subject add to the levels' own entries too.
                out[list(self.terms).index(link.t)] = diagonal(whole).copy()
        return out

    def _between_levels(self, t: int, u: int, products: Mapping[LinkKey, Array]) -> Array:
        """F'SF (k_t, k_u, L_t, L_u), from the members' `products` S by their link's key."""
        left, right = self.terms[t], self.terms[u]
        sources = [each for each in self.member_links if (each.t, each.u) == (t, u)]
        shape = left.width, right.width, left.levels, right.levels
        out = np.empty(shape, dtype=products[sources[0].key].dtype)
        for a, b in np.ndindex(left.width, right.width):
            if t == u and b < a:
                out[a, b] = out[b, a].T
                continue
            matrix: Matrix = sum(
                self._as_matrix(each, products[each.key], a, b) for each in sources
            )
            if right.loadings is None:
                out[a, b] = (matrix.T @ left.loadings).T
            else:
                out[a, b] = left.from_members((matrix @ right.loadings).T).T
        return out

    def _as_matrix(self, link: Link, stack: Array, a: int, b: int) -> Matrix:
        """Effects a and b of a member link's `stack`, as a sparse matrix between the members."""
        shape = self.terms[link.t].members, self.terms[link.u].members
        out = sparse.csr_array((stack[a, b], (link.first, link.second)), shape)
        if link.own or link.t != link.u:
            return out
        return out + sparse.csr_array((stack[b, a], (link.second, link.first)), shape)


def orthogonal_terms(
    terms: Mapping[int, Term], member_links: Sequence[Link], products: Sequence[Array]
) -> list[int]:
    """The kinship terms whose eigenvectors stay orthogonal under R⁻¹, and so share no entry.

    They do if no two members are linked, and each member's own matrix is in proportion to its sum
    of squares, as with complete traits. `products` has each member link's Z'R⁻¹Z at an ordinary R.
    """
    joined = {link.t for link in member_links if link.t == link.u and not link.own}
    out = []
    for (t, term), own in zip(terms.items(), products, strict=False):
        if term.kinship and t not in joined:
            shapes = own / np.bincount(term.codes, (term.values**2).sum(axis=0), term.members)
            if np.ptp(shapes, axis=-1).max() < ALIKE * np.abs(shapes).max():
                out.append(t)
    return out
