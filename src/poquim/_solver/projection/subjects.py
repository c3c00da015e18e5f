"""What P says within each subject, where σ[0] is 1. See "Correlated residuals".

A subject's part of P is its R⁻¹ less a matrix of low rank, Σ_c left_c right_c'. There is a c for
each column of Z that it touches, and under REML one for each column of X.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from poquim._common.arrays import Array
from poquim._common.memo import lazy
from poquim._design.dependence.covariance import PanelCovariance
from poquim._design.dependence.subjects import Panel
from poquim._solver.elimination.factor import Factor
from poquim._solver.planning.subjects import subject_products, subject_sums
from poquim._solver.projection.inverse import Inverse


class _OnPanel(NamedTuple):
    """A `panel` with its `part` of R, the vectors `left` and `right` (c, S, n), and V⁻¹û as `r`."""

    panel: Panel
    part: PanelCovariance
    left: Array
    right: Array
    r: Array


class WithinSubjects:
    """The entries of P between the rows of one subject. `rows` is V⁻¹[X, û], (p + 1, N)."""

    def __init__(self, factor: Factor, inverse: Inverse, rows: Array) -> None:
        assert factor.products.residual is not None
        self.factor, self.residual, self.rows = factor, factor.products.residual, rows
        self.covariance, self.subjects = self.residual.covariance, self.residual.covariance.subjects
        self._inverses = _subject_inverses(inverse)

    def _panels(self) -> Iterator[_OnPanel]:
        """Each panel's vectors in turn. They are large, and so are not kept."""
        for panel, part, solved, inverse in zip(
            self.subjects.panels,
            self.covariance.parts,
            self.residual.times_z,
            self._inverses,
            strict=True,
        ):
            cells = panel.take(self.rows)
            left, right = _low_rank(self.factor, inverse, solved, cells)
            yield _OnPanel(panel, part, left, right, cells[-1:])

    @lazy
    def diagonal(self) -> Array:
        """The diagonal (N,) of P."""
        low_rank = ((own.left * own.right).sum(axis=0) for own in self._panels())
        return np.asarray(self.covariance.inverse_diagonal - self.subjects.on_rows(low_rank))

    def matrices(self) -> Array:
        """Each subject's part (n, n, S) of P, where one panel holds all the subjects."""
        (own,) = self._panels()
        identity = np.eye(own.panel.rows.shape[1])[:, None] * own.panel.present
        inverses = self.residual.on_panel(own.part, identity).mT
        return np.asarray(inverses - np.einsum("csa,csb->abs", own.left, own.right))

    @lazy
    def innovations(self) -> Array:
        """L'V⁻¹[X, û], (p + 1, N), where LL' = R: each column's whitened residuals."""
        return self.covariance.each(_root_times, self.rows)

    @lazy
    def innovation_precision(self) -> Array:
        """The diagonal (N,) of L'PL, which is the variance of each whitened residual."""
        low_rank = (
            (_root_times(own.part, own.left) * _root_times(own.part, own.right)).sum(axis=0)
            for own in self._panels()
        )
        return np.asarray(1 - self.subjects.on_rows(low_rank))

    def x_products(self) -> Array:
        """X'V⁻¹R_jV⁻¹X (p, p, J_R − 1), for each of the residual's parameters after the first."""
        rank = self.factor.structure.rank
        out = np.zeros((rank, rank, self.covariance.size - 1))
        for panel, part in zip(self.subjects.panels, self.covariance.parts, strict=True):
            cells = panel.take(self.rows[:-1])
            for j in range(1, part.size):
                out[..., j - 1] += np.tensordot(cells, part.part_times(j, cells), ((1, 2), (1, 2)))
        return out

    def score_halves(self) -> tuple[Array, Array]:
        """Each row's parts (J_R, N) of r'R_jr and of tr(PR_j), where r = V⁻¹û."""
        halves = self.subjects.on_rows(
            np.array(
                [
                    own.part.row_products(own.r, own.r),
                    own.part.row_traces - own.part.row_products(own.left, own.right),
                ]
            )
            for own in self._panels()
        )
        return halves[0], halves[1]

    def deletion_halves(self) -> tuple[Array, Array]:
        """c'R_jr and c'R_jc, (J_R, N), where c is each row's column of P within its subject."""
        halves = self.subjects.on_rows(map(_deletion_halves, self._panels()))
        return halves[0], halves[1]

    @property
    def row_information(self) -> Array:
        """In proportion, what each row says of each of the residual's terms, (terms, N)."""
        own = self.subjects.on_rows(part.row_information for part in self.covariance.parts)
        return np.asarray(own * self.innovation_precision**2)


def later_traces(factor: Factor, inverse: Inverse, less_effects: Array) -> Array:
    """tr(PR_j) for each of the residual's parameters after the first.

    `less_effects` (p + 1, N) is RV⁻¹[X, û]. Each iteration comes here, and R⁻¹ is left to the end
    since R⁻¹R_jR⁻¹ may be much cheaper than R_j.
    """
    residual = factor.products.residual
    assert residual is not None
    out, covariance = residual.traces[1:], residual.covariance
    for panel, part, touched, own in zip(
        covariance.subjects.panels,
        covariance.parts,
        residual.columns.touched,
        _subject_inverses(inverse),
        strict=True,
    ):
        z, x = (residual.stepped(part, v) for v in (touched.values, panel.take(less_effects[:-1])))
        out = out - part.later_sandwiches(*_low_rank(factor, own, z, x))
    return np.asarray(out)


def _subject_inverses(inverse: Inverse) -> list[Array]:
    """For each panel, the equations' inverse (S, K, K) on the columns that a subject touches."""
    structure = inverse.factor.structure
    assert structure.subjects is not None
    return structure.subjects.by_subject(inverse.on_member_links())


def _low_rank(factor: Factor, inverse: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """`left` and `right` (c, S, n), from `_subject_inverses` and the cells of Z and X."""
    count = factor.structure.rank * factor.problem.reml
    left, right = x[:count], np.tensordot(factor.x_covariance[:count, :count], x[:count], 1)
    if not len(z):
        return left, right
    return np.concatenate([z, left]), np.concatenate([subject_sums(inverse, z), right])


def _root_times(part: PanelCovariance, vectors: Array) -> Array:
    """L' times the vectors (..., S, n), where LL' is this part of R."""
    return part.whiten(part.times(vectors)) if len(vectors) else vectors


def _deletion_halves(own: _OnPanel) -> Array:
    """c'R_jr and c'R_jc on a panel, (2, J_R, S, n). Row i's c is R⁻¹e_i − Σ left right[i]."""
    part, left, right = own.part, own.left, own.right
    out = np.zeros((2, part.size, *own.panel.rows.shape))
    out[1] = part.sandwich_diagonals
    for j in range(part.size):
        pulled, moved = part.part_times(j, own.r), part.part_times(j, left)
        out[0, j] = (part.solve(pulled) - subject_sums(subject_products(pulled, left), right))[0]
        twice = subject_sums(subject_products(left, moved), right) - 2 * part.solve(moved)
        out[1, j] += (twice * right).sum(axis=0)
    return out
