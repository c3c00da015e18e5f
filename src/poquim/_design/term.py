"""A random term."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from poquim._common.arrays import Array, Matrix, index_type, slices
from poquim._common.memo import lazy
from poquim._common.stacks import is_ones, times_real
from poquim._formula.coding import INTERCEPT as INTERCEPT


@dataclass(frozen=True, eq=False)
class Term:
    """Effects with k entries each, one for every level.

    A grouped term has the level `codes` (N,) and column `values` (k, N) of its rows. A term from a
    matrix may have `general` (N, L) instead, with k = 1. Both are scaled: the user's effect is
    `transform` (k, k) times the effect on these columns.

    The levels are independent, except in a pedigree. There `mendelian` (L, L) is the triangular
    matrix that takes them to independent sampling terms. A kinship term's levels are eigenvectors,
    whose effects are taken to be normal. Its `codes` are those of the members that have rows, to
    whom `loadings` (members, L) takes the effects. In a term that is not `complete`, some rows
    belong to no level: they have a value of 0, and an arbitrary code.

    With several traits, `owners` has the trait of each effect, and `source` the term as the formula
    has it.
    """

    group: str
    effects: tuple[str, ...]
    levels: int
    transform: Array
    codes: Array
    values: Array
    general: Matrix | None = None
    mendelian: Matrix | None = None
    loadings: Array | None = None
    complete: bool = True
    owners: tuple[int, ...] = ()
    source: str = ""

    @property
    def width(self) -> int:
        """The number k of effects in a level."""
        return len(self.effects)

    @property
    def grouped(self) -> bool:
        """Whether each row is in one level, so that there is no general Z or kinship matrix."""
        return self.general is None and self.loadings is None

    @property
    def kinship(self) -> bool:
        """Whether the levels are the eigenvectors of a kinship matrix."""
        return self.loadings is not None

    @property
    def related(self) -> bool:
        """Whether the levels are relatives, by a pedigree or a kinship matrix."""
        return self.kinship or self.mendelian is not None

    @property
    def is_factor(self) -> bool:
        """Whether the levels split the rows into groups whose effects are independent."""
        return self.grouped and not self.related

    @lazy
    def plain(self) -> bool:
        """Whether this is an unweighted random intercept."""
        scalar = self.is_factor and self.width == 1
        return scalar and (is_ones(self.values) or bool((self.values == 1).all()))

    @property
    def label(self) -> str:
        """The term as a formula would spell it."""
        if self.source or not (self.grouped or self.kinship):
            return self.source or self.group
        slopes = [effect for effect in self.effects if effect != INTERCEPT]
        return (
            f"({' + '.join(['1' if INTERCEPT in self.effects else '0', *slopes])} | {self.group})"
        )

    def to_units(self, scores: Array) -> Array:
        """The r_l of the independent units, from Σ_t⁻¹ times each level's effects, (..., k, L).

        They differ only in a pedigree, whose units are the Mendelian sampling terms.
        """
        if self.mendelian is None:
            return scores
        return np.asarray(self.mendelian @ scores.reshape(-1, self.levels).T).T.reshape(
            scores.shape
        )

    def to_levels(self, scores: Array) -> Array:
        """Each level's Z_l'V⁻¹û, from Σ_t⁻¹ times its effects, (..., k, L)."""
        if self.mendelian is None:
            return scores
        return np.asarray(self.to_units(scores).reshape(-1, self.levels) @ self.mendelian).reshape(
            scores.shape
        )

    # The members, which differ from the levels only in a kinship term

    @property
    def members(self) -> int:
        """The number of members, which is what the `codes` count."""
        return self.levels if self.loadings is None else len(self.loadings)

    @property
    def on_members(self) -> "Term":
        """The term with its members as its levels."""
        return self if self.loadings is None else replace(self, levels=self.members, loadings=None)

    def to_members(self, effects: Array) -> Array:
        """The members' effects (..., members), from the levels' (..., L)."""
        return effects if self.loadings is None else times_real(effects, self.loadings.T)

    def from_members(self, sums: Array) -> Array:
        """Z'v for the levels (..., L), from that for the members (..., members)."""
        return sums if self.loadings is None else times_real(sums, self.loadings)

    def from_member_columns(self, matrix: Matrix) -> Matrix:
        """Combinations (n, kL) of the levels' effects, from those of the members' effects."""
        if self.loadings is None:
            return matrix
        parts = slices(matrix.shape[1], self.members)
        return np.hstack([matrix[:, part] @ self.loadings for part in parts])

    @lazy
    def squared_loadings(self) -> Array:
        """The square of each of a kinship term's `loadings`."""
        assert self.loadings is not None
        return np.square(self.loadings)

    # The levels that the rows show

    def levels_with(self, effect: int) -> int:
        """The number of members that have a row for this effect."""
        return int(np.count_nonzero(np.bincount(self.codes, self.values[effect] != 0)))

    @property
    def effects_for_a_trait(self) -> int:
        """The most effects, of all its levels, that the rows of one trait can have."""
        width = self.width // max(len(set(self.owners)), 1)
        return width * (int(np.count_nonzero(self.sizes)) if self.grouped else self.levels)

    # The matrix Z

    @lazy
    def sizes(self) -> Array:
        """The number of rows in each level."""
        index = self.codes if self.grouped else self.incidence.indices
        return np.bincount(index, minlength=self.levels)

    @lazy
    def matrix(self) -> Matrix:
        """Z (N, kL), in which entry a of level l is column aL + l."""
        if self.general is not None:
            return self.general
        return self.from_member_columns(level_matrix(self.codes, self.values, self.members))

    @lazy
    def incidence(self) -> Matrix:
        """Which rows touch which levels, (N, L)."""
        if self.general is not None:
            return sparse.csr_array(self.general.astype(bool))
        if self.loadings is not None:
            return sparse.csr_array(self.loadings.astype(bool)[self.codes])
        return level_matrix(self.codes, np.ones((1, len(self.codes)), dtype=bool), self.levels)


def plain_factor(group: str, codes: Array, levels: int) -> Term:
    """The term with an intercept for each level of the `codes` (N,), which stands for a factor."""
    ones = np.broadcast_to(1.0, (1, len(codes)))
    return Term(group, (INTERCEPT,), levels, np.eye(1), codes, ones)


def level_matrix(codes: Array, values: Array, levels: int) -> Matrix:
    """The sparse (n, kL) matrix whose rows have `values` (k, n) in the levels `codes`."""
    k, n = values.shape
    kind = index_type(max(k * n + 1, k * levels))
    columns = (codes[:, None] + levels * np.arange(k)).astype(kind)
    parts = (values.T.flatten(), columns.ravel(), np.arange(0, k * n + 1, k, dtype=kind))
    return sparse.csr_array(parts, shape=(n, k * levels))
