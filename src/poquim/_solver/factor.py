"""The blocked factorisation of V = I + ZΓZ' at one Γ, and the solves that it gives.

The residual variance is 1 here. With V_s the covariance of the residual and of the stages before s,

    V_(s+1)⁻¹ = V_s⁻¹ − V_s⁻¹Z_s W_s Z_s'V_s⁻¹,    W = FΓ,  F = (I + ΓA)⁻¹,  A = Z_s'V_s⁻¹Z_s,

level by level. The crossed block is the last such step, and X follows it. Γ is never inverted, so
a zero or negative variance and a correlation of ±1 are ordinary points.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from poquim._arrays import Array, Matrix, slices
from poquim._machine import in_threads
from poquim._solver.algebra import (
    NotPositiveDefinite,
    block_matrix,
    block_times,
    compact,
    dense,
    flip,
    is_ones,
    product,
    shrinkage,
    stacked,
    sum_by,
    times,
    total,
    unstacked,
)
from poquim._solver.crossed import Crossed, NudgedCrossed, inverse
from poquim._solver.structure import Problem, Stage


@dataclass(frozen=True, slots=True)
class Step:
    """One eliminated stage: Γ (k, k), and A, F and W (k, k, L).

    `upper[u]` (k, k_u, L), `wide` (kL, q) and `xy` (k, p + 1, L) are Z_s'V_s⁻¹ times the columns
    of later stage u, the crossed block, and [X, y].
    """

    stage: Stage
    gamma: Array
    gram: Array
    shrink: Array
    covariance: Array
    upper: dict[int, Array]
    wide: Matrix | None
    xy: Array


@dataclass(frozen=True, slots=True)
class Solution:
    """V⁻¹[X, y] by level: Z'V⁻¹[X, y] of each term, (k, p + 1, L), and Γ times that.

    The effects are by stage, and (q, p + 1) for the crossed block.
    """

    scores: dict[int, Array]
    effects: dict[int, Array]
    crossed_effects: Array


class Factor:
    """V factored at `gammas`, each term's covariance over the residual variance.

    One of them may carry an imaginary step; `base` is then the factor without it.
    """

    def __init__(self, problem: Problem, gammas: list[Array], base: "Factor | None" = None) -> None:
        self.problem, self.structure, self.gammas = problem, problem.structure, gammas
        structure, p = self.structure, self.structure.rank
        self.nudged = base is not None
        self.steps: list[Step] = []
        self.logdet = 0.0
        self._grams = list(problem.grams)
        self._wides = [stage.wide for stage in structure.stages]
        self.z_xy, xy_gram = problem.z_xy, problem.xy_gram
        for s, stage in enumerate(structure.stages):
            step = self._eliminate(s, stage)
            effects = times(step.covariance, step.xy)
            xy_gram = xy_gram - total(step.xy, effects)
            if step.wide is not None:
                self.z_xy = self.z_xy - step.wide.T @ stacked(effects)
            self.steps.append(step)
        self.crossed = self._crossed(base) if structure.crossed else None
        self._crossed_solution = (self.z_xy, self.z_xy)
        if self.crossed is not None:
            self.logdet += self.crossed.logdet
            self._crossed_solution = self.crossed.solve(self.z_xy)
            xy_gram = xy_gram - self.z_xy.T @ self._crossed_solution[1]
        self.x_gram = xy_gram[:p, :p]
        self.x_covariance, x_logdet = inverse(self.x_gram.copy())
        self.logdet += x_logdet * problem.reml
        self.beta = self.x_covariance @ xy_gram[:p, p]
        self.squares = float((xy_gram[p, p] - xy_gram[p, :p] @ self.beta).real)
        if not (self.squares > 0 and np.isfinite(self.logdet)):
            raise NotPositiveDefinite

    def _eliminate(self, s: int, stage: Stage) -> Step:
        k, gram, wide = stage.width, self._grams[s], self._wides[s]
        gamma = np.zeros((k, k), dtype=np.result_type(*(self.gammas[t] for t in stage.terms)))
        for t, part in stage.terms.items():
            gamma[part, part] = self.gammas[t]
        shrink, covariance, logdet = shrinkage(gamma, gram[:, :k])
        self.logdet += logdet
        upper, start = {}, k
        for u, parent in stage.parents.items():
            later = self.structure.stages[u]
            upper[u] = gram[:, start : start + later.width]
            pull = flip(times(covariance, upper[u]))
            update = sum_by(parent, later.levels, times(pull, gram[:, start:]))
            self._grams[u] = self._grams[u] - update
            if wide is not None:
                lift = block_matrix(flip(pull), parent, later.levels).T
                self._wides[u] = compact(self._wides[u] - lift @ wide)
            start += later.width
        return Step(stage, gamma, gram[:, :k], shrink, covariance, upper, wide, gram[:, start:])

    def _crossed(self, base: "Factor | None") -> Crossed:
        structure = self.structure
        gammas = {t: self.gammas[t] for t in structure.crossed}
        if base is None:
            return Crossed(dense(structure.z_gram) - self._absorbed(), gammas, structure.crossed)
        assert base.crossed is not None
        moved = any(step.covariance.dtype.kind == "c" for step in self.steps)
        return NudgedCrossed(
            base.crossed, -np.asarray(self._absorbed()).imag if moved else None, gammas
        )

    def _absorbed(self) -> Array | float:
        """What the chain takes from the crossed block's Z'Z."""
        out: Array | float = 0.0
        for step in self.steps:
            assert step.wide is not None
            out = out + dense(step.wide.T @ block_times(step.covariance, step.wide))
        return out

    @cached_property
    def solution(self) -> Solution:
        crossed_scores, crossed_effects = self._crossed_solution
        scores = {
            t: unstacked(crossed_scores[part], len(self.gammas[t]))
            for t, part in self.structure.crossed.items()
        }
        effects: dict[int, Array] = {}
        for s, step in reversed(list(enumerate(self.steps))):
            rest = step.xy
            for u, parent in step.stage.parents.items():
                rest = rest - times(step.upper[u], effects[u].take(parent, axis=2))
            if step.wide is not None:
                rest = rest - unstacked(step.wide @ crossed_effects, step.stage.width)
            score = times(flip(step.shrink), rest)
            effects[s] = times(step.gamma[:, :, None], score)
            scores.update({t: score[part] for t, part in step.stage.terms.items()})
        return Solution(scores, effects, crossed_effects)

    @cached_property
    def wide_scores(self) -> dict[int, Matrix]:
        """Z_s'V₁⁻¹Z_crossed (kL, q) for each stage, where V₁ holds the whole chain."""
        scores: dict[int, Matrix] = {}
        for s, step in reversed(list(enumerate(self.steps))):
            rest = step.wide
            for u, parent in step.stage.parents.items():
                later = self.steps[u]
                pull = times(step.upper[u], later.gamma[:, :, None])
                rest = compact(rest - block_matrix(pull, parent, later.stage.levels) @ scores[u])
            scores[s] = block_times(flip(step.shrink), rest)
        return scores

    def rows_solved(self, rows: Array | slice, with_y: bool = True) -> Array:
        """The chosen rows of V⁻¹[X, y], (p + 1, n), or of V⁻¹X alone."""
        structure, solution, p = self.structure, self.solution, self.structure.rank
        y, columns = self.problem.y[rows], slice(p + with_y)
        out = np.empty((p + with_y, len(y)), dtype=self.x_gram.dtype)
        out[:p], out[p:] = structure.x[:, rows], y
        for s, stage in enumerate(structure.stages):
            for effects, values in zip(solution.effects[s], stage.values, strict=True):
                chosen = effects[columns].take(stage.codes[rows], axis=1)
                if not is_ones(values):
                    chosen *= values[rows]
                out -= chosen
        if structure.z is not None:
            whole = isinstance(rows, slice) and len(y) == structure.rows
            z = structure.z if whole else structure.z[rows]
            out -= product(z, solution.crossed_effects).T[columns]
        return out

    @cached_property
    def all_rows_solved(self) -> Array:
        out = np.empty((self.structure.rank + 1, self.structure.rows))
        parts = slices(self.structure.rows, self.structure.rows_at_once)
        in_threads(lambda part: np.copyto(out[:, part], self.rows_solved(part)), parts)
        return out

    def residual_part(self, solved: Array) -> Array:
        """From products with [X, y] along the last axis but one, the product with y − Xβ."""
        out: Array = solved[..., -1, :] - self.beta @ solved[..., :-1, :]
        return out

    def quadratic(self, effects: dict[int, Array], columns: dict[int, slice], size: int) -> Array:
        """w'Pw with X projected out, (size, size), for w = Zv.

        Term t's `columns` of v hold `effects[t]` (k, c, L) and are otherwise zero.
        """
        out = np.zeros((size, size))
        carried = [np.zeros((s.stage.width, size, s.stage.levels)) for s in self.steps]
        on_crossed = np.zeros((self.structure.crossed_size, size))
        on_x = np.zeros((self.structure.rank, size))
        for step, below in zip(self.steps, carried, strict=True):
            v = np.zeros(below.shape)
            for t, part in step.stage.terms.items():
                v[part, columns[t]] = effects[t]
            shrunk = times(step.shrink, v)
            left = shrunk - times(step.covariance, below)
            out += total(shrunk, times(step.gram, v) + below) + total(below, left)
            for u, parent in step.stage.parents.items():
                carried[u] += sum_by(parent, carried[u].shape[2], times(flip(step.upper[u]), left))
            on_x += total(step.xy[:, :-1], left)
            if step.wide is not None:
                on_crossed += step.wide.T @ stacked(left)
        if self.crossed is not None:
            v = np.zeros(on_crossed.shape)
            for t, part in self.structure.crossed.items():
                v[part, columns[t]] = stacked(effects[t])
            shrunk = self.crossed.transposed.T @ v
            left = shrunk - self.crossed.solve(on_crossed)[1]
            out += shrunk.T @ (self.crossed.gram @ v + on_crossed) + on_crossed.T @ left
            on_x += self.z_xy[:, :-1].T @ left
        out -= on_x.T @ self.x_covariance @ on_x
        return out
