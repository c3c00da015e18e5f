"""All that the solver works out from a design, whatever the response."""

import copy
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy import sparse

from poquim._common.arrays import Array, Matrix, compact
from poquim._common.memo import lazy
from poquim._common.stacks import scaled
from poquim._common.threads import in_threads
from poquim._design.checks.identifiability import ordinary_sigma
from poquim._design.residuals.independent import Independent
from poquim._design.residuals.protocol import Residual
from poquim._design.term import Term, plain_factor
from poquim._solver.correlated import ResidualInverse
from poquim._solver.iterative.conjugate import TOGETHER
from poquim._solver.iterative.probes import FIRST_COUNT, Probes
from poquim._solver.planning.choice import (
    exact_pattern,
    iterative_pattern,
    required_pattern,
    usual_budget,
)
from poquim._solver.planning.graph import Edges
from poquim._solver.planning.kinship import KinshipLinks, orthogonal_terms
from poquim._solver.planning.links import find_links, link_products, term_products
from poquim._solver.planning.pattern import Part, Pattern, SparsePattern
from poquim._solver.planning.pedigree import InverseRelationship
from poquim._solver.planning.subjects import SubjectColumns

# Over a step of fewer standard errors than this, the tolerance of conjugate gradients would show.
ITERATIVE_STEP = 0.02
# With fewer rows than this, starting threads costs more than they save.
THREAD_ROWS = 200_000


class Structure:
    """The plan for solving the mixed-model equations of one design, whatever the response.

    It holds X (p, N), the random `terms` by number, and each term's number of `units`. `gram` has
    Z'Z by link, `z_x` has Z'X by term, and `x_gram` is X'X. `link_places` and `pedigree_places` say
    where those entries go in the `pattern`. With `many`, the plan suits a batch of responses.
    The `solver` chooses the last block, and an iterative one has `probes` for each of its parts.

    If the residuals are correlated, `subjects` has the columns of Z that each subject touches. The
    links are then those of Z'R⁻¹Z, and `gram` has only each term's own. Passes over the rows use
    the `member_terms` and their `member_links`, and `kinship` takes the results to the levels.
    """

    def __init__(
        self,
        x: Array,
        terms: Sequence[Term],
        residual: Residual | None = None,
        many: bool = False,
        solver: str = "auto",
    ) -> None:
        self.x, self.residual = x, residual or Independent()
        self.rank, self.rows = x.shape
        self.layout = self.residual.layout(terms)
        self.terms = dict(enumerate(terms, self.layout.residuals))
        sizes = [self.rows if isinstance(m, slice) else len(m) for m in self.residual.members]
        self.units = (
            *sizes,
            *[self.rows] * self.layout.has_correlation,
            *(term.levels for term in terms),
        )
        self.member_terms = members = {t: term.on_members for t, term in self.terms.items()}
        dependence = self.residual.dependence
        self.subjects = None if dependence is None else SubjectColumns(members, dependence)
        self.member_links = self.subjects.links if self.subjects else find_links(members)
        self.kinship = KinshipLinks(self.terms, self.member_links, self._orthogonal_terms())
        self.links = self.kinship.links
        self.pedigrees = {
            t: InverseRelationship.of(term.mendelian)
            for t, term in self.terms.items()
            if term.mendelian is not None
        }
        self.solver = solver
        self._lay_out(self._first_pattern(many))
        self.gram = self.link_values(None)
        self.z_x, self.x_gram = self.products_with(x), x @ x.T

    def _orthogonal_terms(self) -> list[int]:
        """The kinship terms whose levels share no entry of Z'R⁻¹Z, at any σ."""
        residual = self.residual
        if not residual.is_additive or not any(term.kinship for term in self.terms.values()):
            return []
        sigma = ordinary_sigma(residual, self.rows)
        if self.subjects is None:
            products = self._member_products(residual.inverse_diagonal(sigma))
        else:
            inverse = ResidualInverse(residual.covariance(sigma), self.subjects, 0 * sigma)
            products = self.subjects.link_values(inverse.times_z)
        return orthogonal_terms(self.terms, self.member_links, products)

    def _edges(self) -> list[Edges]:
        """The pairs of different levels that the equations join: by a row, or as relatives."""
        out = [(link.t, link.u, link.first, link.second) for link in self.links if not link.own]
        for t, pedigree in self.pedigrees.items():
            apart = pedigree.first != pedigree.second
            out.append((t, t, pedigree.first[apart], pedigree.second[apart]))
        return out

    # The last block

    def _first_pattern(self, many: bool) -> Pattern:
        """The pattern for the `solver` that was asked for."""
        terms, edges = self.terms, self._edges()
        if self.solver == "exact":
            advice = "The default solver does without it."
            return required_pattern(terms, edges, many, "The exact solver", advice)
        if self.solver == "auto" and (
            exact := exact_pattern(terms, edges, many, usual_budget(terms, edges))
        ):
            return exact
        return iterative_pattern(terms, edges)

    def _lay_out(self, pattern: Pattern) -> None:
        """Take this pattern, and set the places of the entries in it and any first `probes`."""
        self.pattern, columns, locate = pattern, pattern.columns, pattern.locate
        self.link_places = [
            locate(columns[link.t][:, None, link.first], columns[link.u][:, link.second])
            for link in self.links
        ]
        self.pedigree_places = {
            t: locate(columns[t][:, None, pedigree.first], columns[t][:, pedigree.second])
            for t, pedigree in self.pedigrees.items()
        }
        self.probes: dict[Part, Probes] = {}
        if isinstance(pattern, SparsePattern):
            degrees = self._degrees()
            self.probes = {
                part: Probes.of(degrees[part.term][part.levels]) for part in pattern.block
            }

    def _degrees(self) -> dict[int, Array]:
        """For each term, the number (L,) of levels to which each of its own is joined."""
        out = {t: np.zeros(term.levels, dtype=int) for t, term in self.terms.items()}
        for t, u, first, second in self._edges():
            out[t] += np.bincount(first, minlength=len(out[t]))
            out[u] += np.bincount(second, minlength=len(out[u]))
        return out

    @property
    def is_iterative(self) -> bool:
        """Whether the last block is solved by conjugate gradients."""
        return bool(self.probes)

    @property
    def has_noise(self) -> bool:
        """Whether the probes leave anything to chance."""
        return not all(each.is_exact for each in self.probes.values())

    @property
    def probe_count(self) -> int:
        """The number of probes of the last block, for all its effects, with any slow directions."""
        return sum(part.width * each.solves for part, each in self.probes.items())

    @property
    def least_step(self) -> float:
        """The shortest step in σ, in standard errors, over which a difference can be trusted."""
        return ITERATIVE_STEP if self.is_iterative else 0.0

    @property
    def least_solves(self) -> int:
        """The fewest vectors that are worth solving for at once."""
        return TOGETHER if self.is_iterative else 1

    def with_probes(self, probes: dict[Part, Probes]) -> "Structure":
        """This structure, with other probes."""
        out = copy.copy(self)
        out.probes = probes
        return out

    @property
    def with_first_probes(self) -> "Structure":
        """This structure, with no more probes than it had at first."""
        probes = {part: each.resized(FIRST_COUNT) for part, each in self.probes.items()}
        return self.with_probes(probes) if probes else self

    @property
    def for_information(self) -> "Structure | None":
        """This structure with the fewer probes that the information needs, or None if it has few.

        The information needs only a small relative error, and the gradient a small absolute one.
        """
        probes = {part: each.thinned() for part, each in self.probes.items()}
        is_same = all(each.count == self.probes[part].count for part, each in probes.items())
        return None if is_same else self.with_probes(probes)

    def exact_within(self, seconds: float) -> "Structure | None":
        """This structure with a dense block, if the `solver`, memory and these seconds allow."""
        if self.solver != "auto":
            return None
        pattern = exact_pattern(self.terms, self._edges(), False, seconds)
        return None if pattern is None else self._with_pattern(pattern)

    def exact_for(self, purpose: str, advice: str) -> "Structure":
        """This structure with a dense block, or PoquimError that names what it was needed for."""
        return self._with_pattern(
            required_pattern(self.terms, self._edges(), False, purpose, advice)
        )

    def _with_pattern(self, pattern: Pattern) -> "Structure":
        """This structure, laid out by another pattern."""
        out = copy.copy(self)
        out._lay_out(pattern)
        return out

    # The rows

    def link_values(self, weights: Array | None) -> list[Array]:
        """Z'WZ as (..., k_t, k_u, pairs) for each link. W has the `weights` (..., N), or is I."""
        products = self._member_products(weights)
        return (self.kinship.own_to_levels if self.subjects else self.kinship.to_levels)(products)

    def _member_products(self, weights: Array | None) -> list[Array]:
        """`link_values` on the member links, before any kinship term is turned to its levels."""
        terms = self.member_terms
        links = self.member_links[: len(terms)] if self.subjects else self.member_links
        if self.rows < THREAD_ROWS:
            return [link_products(link, terms, weights) for link in links]
        return in_threads(lambda link: link_products(link, terms, weights), links)

    def products_with(self, vectors: Array) -> dict[int, Array]:
        """Z' times each of the vectors (..., N), as (..., k, L) for each term."""
        return {t: term_products(term, vectors) for t, term in self.terms.items()}

    def on_rows(self, effects: Mapping[int, Array]) -> Array:
        """Zα (N,), from the `effects` (k, L) of any of the terms."""
        out = np.zeros(self.rows)
        for t, own in effects.items():
            if (term := self.terms[t]).general is not None:
                out += term.general @ own[0]
                continue
            for effect, values in zip(term.to_members(own), term.values, strict=True):
                out += scaled(effect.take(term.codes), values)
        return out

    @lazy
    def factors(self) -> dict[int, Term]:
        """The terms whose levels group the rows.

        Term 0 is the factor within which the residuals depend. With no other, each row is a level.
        """
        if self.residual.dependence is not None:
            return self.terms | {0: self.residual.dependence.factor[0]}
        return self.terms or {0: plain_factor("row", np.arange(self.rows), self.rows)}

    @property
    def block_size(self) -> int:
        """The number of columns in the last block."""
        return self.pattern.block_size

    @property
    def dense_size(self) -> int:
        """The number of columns in the dense block, which is 0 if the last block is iterative."""
        return 0 if self.is_iterative else self.block_size

    @property
    def is_saturated(self) -> bool:
        """Whether the effects could fit all the rows of some residual variance."""
        if (dependence := self.residual.dependence) is None or self.layout.widths[0] == 1:
            effects = sum(term.width * term.levels for term in self.terms.values())
            return bool(effects + self.rank >= min(self.units[: self.layout.residuals]))
        # Effects for each subject can be told from an unstructured residual only by relatives.
        if not any(term.related for term in self.terms.values()):
            return False
        # The matrix may be singular along any mix of visits, which has a row in complete subjects.
        complete = dependence.subjects.panels[0].present.all(axis=1).sum()
        effects = sum(term.effects_for_a_trait for term in self.terms.values())
        return bool(effects + self.rank >= complete)

    @property
    def takes_batches(self) -> bool:
        """Whether a `Problem` may have a batch of responses."""
        simple = self.residual.count == 1 and all(term.is_factor for term in self.terms.values())
        simple = simple and not self.is_iterative
        return simple and not self.subjects and not any(each.wide for each in self.pattern.rounds)

    @property
    def work(self) -> int:
        """About how many numbers the fit of one response holds at once."""
        pairs = sum(len(each.listed.first) for each in self.pattern.rounds)
        return int(self.pattern.length + pairs + self.rows * (self.rank + self.layout.size))

    @lazy
    def loadings(self) -> Matrix:
        """Z (N, q) of all the terms, side by side."""
        return _side_by_side(self.terms.values(), self.rows)

    @lazy
    def member_loadings(self) -> Matrix:
        """`loadings`, but with a column for each member of a kinship term."""
        return _side_by_side(self.member_terms.values(), self.rows)

    @lazy
    def parameter_units(self) -> Array:
        """The number of units in each parameter's term, (J,)."""
        return np.array(self.units).take(self.layout.term_of)

    @lazy
    def largest_level(self) -> Array:
        """For each parameter (J,), the largest sum of squares in any column of its term."""
        sizes = np.zeros(len(self.units))
        sizes[list(self.terms)] = [
            np.einsum("aal->al", own).max() for own in self.gram[: len(self.terms)]
        ]
        return sizes.take(self.layout.term_of)

    @lazy
    def pedigree_logdet(self) -> float:
        """The log determinant of each pedigree's relationship matrix, summed over its effects."""
        return -2 * sum(
            self.terms[t].width * float(np.log(pedigree.mendelian.diagonal()).sum())
            for t, pedigree in self.pedigrees.items()
        )

    def related_scale(self, ratios: Array) -> float:
        """The variance beside which a pedigree's is small: the residual's largest ratio."""
        layout = self.layout
        return float(ratios.real[layout.is_row_variance].max()) if layout.residual_size > 1 else 1.0


def _side_by_side(terms: Iterable[Term], rows: int) -> Matrix:
    """Z (rows, q) of these terms."""
    matrices = [term.matrix for term in terms]
    if not matrices:
        return sparse.csr_array((rows, 0))
    if len(matrices) == 1:
        return compact(matrices[0])
    return compact(sparse.hstack([sparse.csr_array(m) for m in matrices], format="csr"))
