"""A random term."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from poquim._common.arrays import Array, Matrix, index_type
from poquim._common.memo import lazy
from poquim._common.stacks import is_ones
from poquim._formula.coding import INTERCEPT as INTERCEPT


@dataclass(frozen=True, eq=False)
class Term:
    """Effects with k entries each, one for every level.

    A grouped term has the level `codes` (N,) and column `values` (k, N) of its rows. Any other term
    has `general` (N, L), with k = 1. Both are scaled: the user's effect is `transform` (k, k) times
    the effect on these columns.

    The effects are independent, except in a pedigree. There `mendelian` (L, L) is the triangular
    matrix that takes them to independent sampling terms. A `kinship` term's columns are orthogonal
    eigenvectors, whose effects are taken to be normal. In a term that is not `complete`, some rows
    belong to no level: they have a value of 0, and an arbitrary code.
    """

    group: str
    effects: tuple[str, ...]
    levels: int
    transform: Array
    codes: Array
    values: Array
    general: Matrix | None = None
    mendelian: Matrix | None = None
    kinship: bool = False
    complete: bool = True

    @property
    def width(self) -> int:
        """The number k of effects in a level."""
        return len(self.effects)

    @property
    def grouped(self) -> bool:
        """Whether each row is in one level, so that there is no general Z."""
        return self.general is None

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
        if not (self.grouped or self.kinship):
            return self.group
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
        return np.asarray((self.mendelian @ scores[..., 0, :].T).T[..., None, :])

    def to_levels(self, scores: Array) -> Array:
        """Each level's Z_l'V⁻¹û, from Σ_t⁻¹ times its effects, (..., k, L)."""
        if self.mendelian is None:
            return scores
        return np.asarray(self.to_units(scores)[..., 0, :] @ self.mendelian)[..., None, :]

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
        return level_matrix(self.codes, self.values, self.levels)

    @lazy
    def incidence(self) -> Matrix:
        """Which rows touch which levels, (N, L)."""
        if self.general is not None:
            return sparse.csr_array(self.general.astype(bool))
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
