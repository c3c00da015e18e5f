"""The linear mixed model solved at one σ, as later stages see it."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from poquim._common.arrays import EPSILON, Array, Matrix
from poquim._common.batches import either
from poquim._common.linear import apply, eigen, outer, pseudo_inverse
from poquim._common.memo import lazy
from poquim._common.progress import report
from poquim._common.stacks import on_rows, total
from poquim._common.symmetric import congruence, pack_levels
from poquim._design.checks.identifiability import random_vectors
from poquim._solver.elimination.factor import Factor
from poquim._solver.elimination.inversion import NotPositiveDefinite
from poquim._solver.iterative.block import IterativeBlock
from poquim._solver.iterative.determinant import Bounded
from poquim._solver.iterative.refining import finer, finer_for_effects
from poquim._solver.problem import Problem
from poquim._solver.projection.derivatives import (
    Entries,
    differentiate,
    expected_information,
    information_along,
)
from poquim._solver.projection.gradient import Derivatives, derivatives_at, gram_times
from poquim._solver.projection.noise import as_divisors, effects_error, row_error, unit_error
from poquim._solver.projection.projection import Projection
from poquim._solver.projection.subject_units import SubjectProjection
from poquim._solver.projection.subjects import WithinSubjects
from poquim._solver.structure import Structure

# G is not taken where a residual variance makes less than this share of its rows' variance, and
# also has fewer than the second figure's degrees of freedom.
LEAST_SHARE, LEAST_DEGREES = 1e-3, 0.1
# Up to this many parameters, all of G costs no more than one direction of it for each term.
FEW_PARAMETERS = 4
# The most relative error that probes should leave in the standard deviations of single effects.
MOST_EFFECTS_ERROR = 0.02
# Up to this many conditional variances are each solved for, and owe nothing to probes.
FEW_TARGETS = 32


class Solution:
    """The linear mixed model at σ (..., J), with β at its best there.

    Where `rescale` (...) is true, `sigma` is the multiple of σ with the highest likelihood. `scale`
    (...) is its first entry, and `ratios` is σ over that, but for a correlation's z. The symbols
    are those of "Model" on the method page. Members whose shapes start with ... also take a batch
    of responses.
    """

    def __init__(self, problem: Problem, sigma: Array, rescale: Array | bool = False) -> None:
        self.response, self.structure = problem.y, problem.structure
        self.layout = self.structure.layout
        if not (sigma[..., self.layout.is_row_variance] > 0).all():
            raise NotPositiveDefinite
        self.ratios: Array = sigma / self.layout.multiples(sigma[..., 0])
        self._factor = factor = Factor(problem, self.ratios)
        self._projection = Projection(factor)
        self._precision_slopes: list[Entries] = []
        # The first residual variance, (...).
        self.scale = either(rescale, factor.squares / problem.degrees, sigma[..., 0][()])
        self.sigma = either(rescale, self.ratios * self._multiples, sigma)
        self.beta: Array = factor.beta

    def _over_scale(self, values: Array, power: int = 1) -> Array:
        """A new array of the values over a power of `scale`. The factor works where that is 1."""
        axes = (None,) * (values.ndim - self.scale.ndim)
        out: Array = values * (self.scale**-power)[..., *axes]
        return out

    @lazy
    def _multiples(self) -> Array:
        """σ over the `ratios`, (..., J), which is the `scale` for all but a correlation's z."""
        return self.layout.multiples(self.scale)

    def at(self, sigma: Array) -> "Solution":
        """The solution of the same problem at another σ (..., J)."""
        return Solution(self._factor.problem, sigma)

    def roughly_at(self, sigma: Array) -> "Solution":
        """`at`, with only the first probes of an iterative block, which are enough for slopes."""
        return Solution(self._factor.problem.under(self.structure.with_first_probes), sigma)

    @property
    def column_squares(self) -> dict[int, Array]:
        """For each term, the weighted sum of squares (..., k, L) in each of its columns of Z."""
        return self._factor.problem.column_squares

    # The likelihood

    @lazy
    def loglik(self) -> Array:
        """The log-likelihood (...). With probes, only differences between nearby σ are close."""
        return self._unprobed_loglik - self._factor.probed_logdet / 2

    def loglik_within(self, error: float) -> Bounded:
        """The log-likelihood of one response, within this error if work allows."""
        logdet = self._factor.probed_logdet_within(2 * error)
        return Bounded(float(self._unprobed_loglik) - logdet.value / 2, logdet.error / 2)

    @property
    def _unprobed_loglik(self) -> Array:
        """The log-likelihood (...) without the part that an iterative block must estimate."""
        factor, degrees = self._factor, self._factor.problem.degrees
        deviance = degrees * np.log(2 * math.pi * self.scale) + factor.squares / self.scale
        out: Array = -(deviance + factor.logdet) / 2
        return out

    @lazy
    def rounding(self) -> Array:
        """The relative error (...) to expect in sums, which grows with the variance ratios."""
        out: Array = EPSILON * (8 + np.abs(self.ratios) @ self.structure.largest_level)
        inverse = self._factor.products.residual
        return out if inverse is None else out * inverse.covariance.inflation

    @lazy
    def derivatives(self) -> Derivatives:
        """The gradient of the log-likelihood in σ, and the average information."""
        return derivatives_at(self._projection, self.scale)

    @property
    def residual_axes(self) -> Array:
        """The columns (J, J) along which σ has an unstructured residual's eigenvalues as variances.

        For any other residual they are σ's own axes.
        """
        out, own = np.eye(self.layout.size), self.layout.slices[0]
        if self.layout.widths[0] > 1:
            out[own, own] = congruence(eigen(self.layout.matrix(self.sigma, 0))[1])
        return out

    @lazy
    def _off_zero(self) -> "Solution | None":
        """The solution with any residual variance that is all but zero raised, or else None.

        Such a variance has σ_j tr(PV_j), its degrees of freedom, near zero. P is smooth there, but
        its derivatives divide by σ_j three times, and would lose every digit. See "Derivatives".
        """
        layout, axes = self.layout, self.residual_axes
        variances, traces = apply(axes.mT, self.sigma), apply(axes.mT, self.derivatives.expected)
        degrees = variances * traces
        least = np.minimum(LEAST_SHARE * self.structure.parameter_units, LEAST_DEGREES)
        low = layout.is_row_variance & ~layout.is_held & (degrees > 0) & (degrees < least / 2)
        if not np.count_nonzero(low):
            return None
        factors = np.divide(least, degrees, out=np.ones_like(degrees), where=low)
        return self.at(apply(axes, variances * factors))

    @lazy
    def information(self) -> Array:
        """The expected information G (..., J, J), with zeros for a held entry."""
        if self._off_zero is not None:
            return self._off_zero.information
        if (thinned := self.structure.for_information) is not None:
            return self.under(thinned).information
        whole = expected_information(self._projection, self.derivatives.expected * self._multiples)
        per_unit = ~self.layout.is_held / self._multiples
        return np.asarray(whole * outer(per_unit, per_unit))

    def information_along(self, direction: Array) -> float:
        """d'Gd for a `direction` d (J,), without the rest of G if that would cost more."""
        if self.layout.size <= FEW_PARAMETERS:
            return float(direction @ self.information @ direction)
        if self._off_zero is not None:
            return self._off_zero.information_along(direction)
        return information_along(
            self._projection, direction * ~self.layout.is_held / self._multiples
        )

    @lazy
    def inverse_information(self) -> Array:
        """G⁻¹ (..., J, J), with zeros for a held entry."""
        return pseudo_inverse(self.information)

    # The probes of an iterative block

    def redrawn_gradient(self, draw: int) -> Array:
        """The gradient (J,) with one more draw of the probes' noise in it."""
        traces = self._projection.redrawn(draw).traces() / self._multiples
        return np.asarray((self.derivatives.observed - traces) / 2)

    @lazy
    def unit_error(self) -> float:
        """The relative error that probes leave in the units' H_l, in the term where it is most."""
        return unit_error(self._projection) if self.structure.has_noise else 0.0

    @lazy
    def row_error(self) -> float:
        """The relative error that probes leave in the rows' P_ii, if clusters will delete rows."""
        structure = self.structure
        has_clusters = all(term.is_factor for term in structure.terms.values())
        return row_error(self._projection) if structure.has_noise and has_clusters else 0.0

    def finer_structure(self, excess: float, evaluations: int) -> Structure | None:
        """The structure whose probes have an error less by the factor `excess`, if work allows.

        It has a dense block instead, if that costs less than so many `evaluations` with those.
        """
        return finer(self.structure, self._iterative_block, excess, evaluations)

    @property
    def _iterative_block(self) -> IterativeBlock:
        """The last block, which must be iterative."""
        assert self._factor.iterative_block is not None
        return self._factor.iterative_block

    def under(self, structure: Structure) -> "Solution":
        """The solution at this σ, by another plan of the same design."""
        return Solution(self._factor.problem.under(structure), self.sigma)

    @lazy
    def effects_error(self) -> float:
        """The relative error that probes leave in the effects' conditional standard deviations."""
        return effects_error(self._projection) if self.structure.has_noise else 0.0

    @lazy
    def for_effects(self) -> "Solution":
        """The solution with enough probes for the errors of single effects, if work allows."""
        if (excess := self.effects_error / MOST_EFFECTS_ERROR) <= 1:
            return self
        report("more probes, for the errors of the effects")
        structure = finer_for_effects(self.structure, self._iterative_block, excess)
        if structure is None:
            return self
        return self.under(structure).for_effects

    # The coefficients

    @lazy
    def beta_information(self) -> Array:
        """A = X'V⁻¹X, (..., p, p)."""
        return self._over_scale(self._factor.x_gram)

    @lazy
    def beta_covariance(self) -> Array:
        """A⁻¹, the model's covariance of β̂, (..., p, p)."""
        return self._over_scale(self._factor.x_covariance, -1)

    @lazy
    def beta_information_slopes(self) -> Array:
        """The derivative of A in each σ_j, (..., p, p, J)."""
        gram, layout = self._factor.x_gram, self.layout
        out = np.zeros((*gram.shape, layout.size))
        if (within := self._projection.within) is not None:
            out[..., 1 : layout.residual_size] = -within.x_products()
        for t in range(1 if within is None else layout.residuals, len(layout.widths)):
            out[..., layout.slices[t]] = -self._projection.x_score_products(t)
        out[..., 0] = -gram - np.vecdot(out, self._factor.shares[..., None, None, :])
        return self._over_scale(out / self._multiples[..., None, None, :])

    @property
    def ml_score_mean(self) -> Array:
        """The mean (J,) that estimating β gives ML's score for σ: ½ tr(A⁻¹ ∂A/∂σ_j)."""
        return np.asarray(np.tensordot(self.beta_covariance, self.beta_information_slopes) / 2)

    # The units of a term

    @property
    def units(self) -> tuple[int, ...]:
        """The number of units in each term."""
        return self._projection.units

    def with_independent_units(self) -> "Solution":
        """The solution with whole subjects as the units of an unstructured residual, if it has one.

        Its members for units then give a vector for each subject, with an entry for each visit.
        """
        if self.layout.widths[0] == 1:
            return self
        out = copy.copy(self)
        out._projection, out._precision_slopes = SubjectProjection(self._factor), []
        out._off_zero = self._off_zero and self._off_zero.with_independent_units()
        return out

    def unit_covariance(self, t: int) -> Array:
        """The covariance (..., k, k) of each of term t's units.

        Correlated residuals have their whitened rows as the units of term 0, with the variance
        σ[0]. Their other terms have no units, and k = 0.
        """
        if self.structure.subjects and t < self.layout.residuals:
            return self.scale * np.eye(int(t == 0))
        return self.layout.matrix(self.sigma, t)

    def scores(self, t: int) -> Array:
        """r_l = Z_l'V⁻¹û for each unit of term t, in a new array (..., k, L)."""
        return self._over_scale(self._projection.scores(t))

    def x_scores(self, t: int, left: Array | None = None) -> Array:
        """X'V⁻¹Z_l for each unit of term t, (..., p, k, L), or `left` (..., q, p) times it."""
        if left is None:
            return self._over_scale(self._projection.x_scores(t))
        return on_rows(self._over_scale(left), self._projection.x_scores(t))

    def precision(self, t: int) -> Array:
        """H_l = Z_l'PZ_l for each unit of term t, in a new array (..., k, k, L)."""
        return self._over_scale(self._projection.diagonal(t))

    @property
    def precision_slopes(self) -> list[Entries]:
        """For each term, the coordinates of H_l (m, L) and of b_jl (J, m, L)."""
        if self._off_zero is not None:
            return self._off_zero.precision_slopes
        if not self._precision_slopes:
            self._differentiated(lambda _: [])
        return self._precision_slopes

    def pairs(self, t: int, u: int, a: Array, b: Array) -> Array:
        """Z_a'PZ_b (k_t, k_u, n) between units a[i] of term t and b[i] of term u."""
        return self._over_scale(self._projection.pairs(t, u, a, b))

    def with_all_units(self, t: int, u: int, a: Array) -> Array:
        """Z_a'PZ_b (k_t, k_u, n, L_u) between the units a (n,) of term t and every unit of u."""
        return self._over_scale(self._projection.with_all_units(t, u, a))

    def total_precision(self, t: int) -> float:
        """1'Z_t'PZ_t1 for a factor with one effect, with X projected out under ML too."""
        factor, ones = self._factor, np.ones((1, 1, self.structure.units[t]))
        scores = factor.by_term(factor.solve(factor.joined(gram_times(factor, {t: ones})))[0])[t]
        fixed = total(self._projection.x_scores(t), ones)[:, 0]
        return float((scores.sum() - fixed @ factor.x_covariance @ fixed) / self.scale)

    # The rows

    @property
    def row_scores(self) -> Array:
        """V⁻¹û (..., N), where û = y − Xβ̂."""
        return self._over_scale(self._projection.rows[..., -1, :])

    @property
    def row_precision(self) -> Array:
        """The diagonal of P, (..., N). It is divided by, so none is below its noise from probes."""
        own = self._projection.row_diagonal
        return self._over_scale(as_divisors(self._projection) if self.structure.has_noise else own)

    def residual_times(self, vectors: Array) -> Array:
        """R times the vectors (N,). For V⁻¹û that gives the residuals."""
        if (inverse := self._factor.products.residual) is None:
            return np.asarray(vectors * self.structure.residual.variances(self.sigma))
        return np.asarray(self.scale * inverse.covariance.times(vectors))

    def coloured(self, noise: Array) -> Array:
        """Residuals (N,) with the covariance R, from independent `noise` of variance 1."""
        if (inverse := self._factor.products.residual) is None:
            return np.asarray(noise * np.sqrt(self.structure.residual.variances(self.sigma)))
        return np.asarray(np.sqrt(self.scale) * inverse.covariance.coloured(noise))

    @property
    def standardised_rows(self) -> tuple[Array, Array]:
        """Each row's residual (N,), whitened if they are correlated, and its variance (N,)."""
        if self.structure.subjects is None:
            return self.row_scores, self.row_precision
        return self.scores(0)[0], self.precision(0)[0, 0]

    # Correlated residuals, whose J_R parameters are taken together

    @property
    def _within(self) -> WithinSubjects:
        """P within each subject, where σ[0] is 1."""
        assert self._projection.within is not None
        return self._projection.within

    @property
    def _per_residual_unit(self) -> Array:
        """The step (J_R, 1) in each of the residual's ratios that a step of 1 in its σ_j makes."""
        return np.asarray(1 / self._multiples[: self.layout.residual_size, None])

    def subject_scores(self) -> tuple[Array, Array]:
        """Each row's part (J_R, N) of its subject's score, and of the information (terms, N)."""
        observed, expected = self._within.score_halves()
        scores = (observed / self.scale - expected) * (self._per_residual_unit / 2)
        return scores, self._within.row_information

    def subject_deletions(self) -> tuple[Array, Array]:
        """c'R_jV⁻¹û and c'R_jc, (J_R, N), where c is each row's column of P within its subject."""
        with_scores, with_itself = self._within.deletion_halves()
        per_unit = self._per_residual_unit / self.scale
        return with_scores * per_unit, with_itself * per_unit

    # Pairs of rows, and rows with their levels

    def with_own_level(self, t: int) -> Array:
        """Z_l'P at each row of level l, (..., k, N). Every term must be a grouping factor."""
        return self._over_scale(self._projection.with_own_level(t))

    def row_pair_slopes(self, a: Array, b: Array) -> Array:
        """B_j (J, n) between the rows a[i] and b[i], where there is one residual variance."""
        return self._differentiated(lambda each: [each.pairs(0, 0, a, b)[0, 0]])[0][1]

    def cell_slopes(self, partitions: Sequence[Matrix]) -> list[Array]:
        """1_c'B_j1_c (J, cells) for each matrix (cells, N) that marks the rows of some cells."""
        found = self._differentiated(lambda each: [each.cells(cells) for cells in partitions])
        return [slopes for _, slopes in found]

    def _differentiated(self, read: Callable[[Projection], list[Array]]) -> list[Entries]:
        """For each array of entries of P that `read` returns: it, and those of every B_j.

        B_j is PV_jP/2. The first call finds `precision_slopes` too, in the same passes.
        """
        if self._off_zero is not None:
            return self._off_zero._differentiated(read)
        terms = range(0 if self._precision_slopes else len(self.layout.widths))

        def both(projection: Projection) -> list[Array]:
            return [*(pack_levels(projection.diagonal(t)) for t in terms), *read(projection)]

        found = [
            (values / self.scale, np.divide(slopes, self.scale**2, out=slopes))
            for values, slopes in differentiate(self._projection, both)
        ]
        self._precision_slopes = self._precision_slopes or found[: len(terms)]
        return found[len(terms) :]

    # The effects

    def effects(self, t: int) -> Array:
        """The best linear predictions of term t's effects, (k, L)."""
        out: Array = self._factor.effects[t][-1] * self.layout.matrix(self.sigma, t).any()
        return out

    def effects_of_x(self, t: int) -> Array:
        """Term t's predicted effects (p, k, L) with each column of X as the response."""
        out: Array = self._factor.effects[t][:-1] * self.layout.matrix(self.sigma, t).any()
        return out

    def conditional_covariances(self, t: int) -> Array:
        """The covariance (k, k, L) of each of t's effects given the data, with β taken as known."""
        own = self._projection.inverse.on_link(list(self.structure.terms).index(t))
        return self._over_scale(own, -1) * (self.layout.matrix(self.sigma, t).any())

    def error_covariances(self, t: int) -> Array:
        """The prediction error covariance (k, k, L) of each of t's effects, allowing for β̂."""
        fixed = self.effects_of_x(t)
        layer = np.einsum("pal,pbl->abl", on_rows(self.beta_covariance, fixed), fixed)
        out: Array = self.conditional_covariances(t) + layer
        return out

    def conditional_variances(self, loadings: Mapping[int, Matrix]) -> Array:
        """The variance (n,) of Σ_t loadings[t] α_t given the data, each matrix being (n, kL)."""
        vectors = self._projection.vectors.placed(loadings)
        by_solves = self.structure.is_iterative and vectors.shape[0] <= FEW_TARGETS
        return self._over_scale(self._projection.forms.between(vectors, vectors, by_solves), -1)


def without_response(structure: Structure) -> Callable[[Array], Solution]:
    """The function from σ to a solution under REML, for the members that need no response."""
    problem = Problem(structure, random_vectors(1, structure.rows)[0], reml=True)
    return partial(Solution, problem)
