"""The effects' conditional modes, by Newton's method. See "The modes"."""

from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array
from poquim._likelihood.generalised.line_search import line_search
from poquim._likelihood.generalised.rows import Density, Rows
from poquim._solver import ByTerm, NotPositiveDefinite, Reweighted, Structure

MOST_STEPS, MOST_SEARCHES = 100, 3
# The search ends with a step that moves no row's η by more than this.
TOLERANCE = 1e-9
# A step this short is lost in rounding if it is not much shorter than the last.
ROUNDING = 1e-6
# After a step that moves some η by more than this, the curvature is another.
FAR = 1.0
# Equations that were factored at an earlier step serve while each step is below this share of the
# last. With a dense block of the given size they cost more to factor, so the second share holds.
QUICK, QUICK_IF_DENSE, DENSE = 0.03, 0.3, 200
# The scores sum the steps, and so keep the rounding of the heaviest weights on the way. The search
# begins again where it ended if those were this many times the final ones.
HEAVIER = 1e3


@dataclass(frozen=True, eq=False)
class Effects:
    """Each term's effects α (1, k, L), their `scores` Σ_t⁻¹α, and the rows' `density` there."""

    alpha: ByTerm
    scores: ByTerm
    density: Density

    def objective(self, structure: Structure) -> float:
        """Σ log f − ½ α'Σ⁻¹α, without the parts of log f that are free of η."""
        terms = structure.terms.items()
        penalty = sum(np.vdot(self.alpha[t], term.to_levels(self.scores[t])) for t, term in terms)
        return float(self.density.value.sum() - penalty / 2)

    def gap(self, structure: Structure, slopes: Array) -> ByTerm:
        """Z's − Σ⁻¹α (1, k, L) of each term, for rows with the `slopes` s (N,)."""
        sums = structure.products_with(slopes[None])
        return {t: sums[t] - term.to_levels(self.scores[t]) for t, term in structure.terms.items()}


def find_modes(
    rows: Rows,
    structure: Structure,
    sigma: Array,
    fixed: Array,
    near: Density,
    equations: Reweighted | None = None,
) -> tuple[Effects, Reweighted]:
    """The modes at σ, where Xβ and the offset are `fixed` (N,), and the equations factored there.

    The first step is taken from the densities `near` them, whose `equations` may be at hand.
    NotPositiveDefinite is raised if no modes are found.
    """
    equations = equations or _factored(structure, sigma, near)
    for _ in range(MOST_SEARCHES):
        modes, heaviest = _search(rows, structure, sigma, fixed, near, equations)
        near = modes.density
        equations = Reweighted(structure, sigma, near.curvature)
        if heaviest <= HEAVIER * max(near.curvature.max(), 1.0):
            return modes, equations
    raise NotPositiveDefinite


def _search(
    rows: Rows,
    structure: Structure,
    sigma: Array,
    fixed: Array,
    near: Density,
    equations: Reweighted,
) -> tuple[Effects, float]:
    """Where Newton's steps from the densities `near` end, and the heaviest weight in any step."""
    target = equations.weights * (near.eta - fixed) + near.slope
    alpha, scores = equations.solve(structure.products_with(target[None]))
    here = Effects(alpha, scores, rows.at(fixed + on_rows(structure, alpha), sigma[0]))
    quick = QUICK_IF_DENSE if structure.block_size > DENSE else QUICK
    last, is_fresh = _largest(here.density.eta - near.eta), False
    heaviest = equations.weights.max()
    for _ in range(MOST_STEPS):
        step = equations.solve(here.gap(structure, here.density.slope))
        size = _largest(change := on_rows(structure, step[0]))
        if size < TOLERANCE or (is_fresh and last / 2 < size < ROUNDING):
            # A variance of zero moves no η, and yet its scores need this last step.
            return _stepped(rows, structure, here, step, change, size), heaviest
        if not is_fresh and size > min(quick * last, FAR):
            equations, is_fresh = _factored(structure, sigma, here.density), True
            heaviest = max(heaviest, equations.weights.max())
            continue
        here, last, is_fresh = _stepped(rows, structure, here, step, change, size), size, False
    raise NotPositiveDefinite


def on_rows(structure: Structure, alpha: ByTerm) -> Array:
    """Zα (N,), from one set of effects (1, k, L) for each term."""
    return structure.on_rows({t: each[0] for t, each in alpha.items()})


def _largest(change: Array) -> float:
    """The largest size of a change in η, or NotPositiveDefinite if one is not finite."""
    if not np.isfinite(size := max(change.max(), -change.min())):
        raise NotPositiveDefinite
    return float(size)


def _factored(structure: Structure, sigma: Array, density: Density) -> Reweighted:
    """Newton's equations, or Fisher's where the rows' curvature gives no maximum."""
    try:
        return Reweighted(structure, sigma, density.curvature)
    except NotPositiveDefinite:
        return Reweighted(structure, sigma, density.expected_curvature)


def _stepped(
    rows: Rows,
    structure: Structure,
    here: Effects,
    step: tuple[ByTerm, ByTerm],
    change: Array,
    size: float,
) -> Effects:
    """The effects after a `step` in α and its scores, which makes this `change` (N,) in η."""

    def after(share: float) -> Effects:
        alpha, scores = (
            {t: own[t] + share * move[t] for t in own}
            for own, move in zip((here.alpha, here.scores), step, strict=True)
        )
        eta = here.density.eta + (change if share == 1 else share * change)
        return Effects(alpha, scores, rows.at(eta, here.density.dispersion))

    return line_search(here, after, lambda each: each.objective(structure), size)
