"""Cullis's heritability: 1 − (mean prediction error variance of a difference) / 2 var(g).

The errors' covariance is σI − σ²Z'PZ, so this is var(g) over the variance of a level's mean,
(L − 1) / (tr Z'PZ − 1'Z'PZ1/L). That is nearly linear in the components.
"""

from collections.abc import Callable

import numpy as np

from poquim._common.arrays import Array
from poquim._common.memo import lazy
from poquim._design.design import Design
from poquim._quantities.quantity import Program
from poquim._solver import NotPositiveDefinite, Solution, Structure, without_response

# The gradient is by differences, with steps of this share of each component plus the smallest.
# The second figure is long enough that the tolerance of conjugate gradients does not show.
STEP, ITERATIVE_STEP = 1e-6, 1e-3
# The ratio of two variances is held below this, past which rounding would decide the result.
MOST_RATIO = 1e9

_NO_TERM = (
    "it needs a grouping factor with one independent effect for each level, as in (1 | variety). "
    "For related effects, see the accuracies in random_effects."
)


def reliability_words(
    design: Design, structure: Structure
) -> tuple[dict[str, Program], dict[str, str]]:
    """The program of each term's reliability by name, and why other terms have none."""
    if not design.residual.is_additive:
        return {}, {"reliability": "it belongs to the linear model. See icc, on the latent scale."}
    if design.residual.traits:
        return {}, {"reliability": "it belongs to one response. Fit that trait alone."}
    words: dict[str, Program] = {}
    undefined: dict[str, str] = {}
    for i, component in enumerate(design.components, structure.rank):
        term = design.numbered.get(component.term)
        if term is not None and term.is_factor and term.width == 1:
            spread = MeanVariance(design, structure, component.term)
            words[f"reliability({component.subject})"] = ((i,), spread, "/")
        else:
            undefined[f"reliability({component.subject})"] = _NO_TERM
    return words, undefined if words else {"reliability": _NO_TERM}


class MeanVariance:
    """The variance of the mean of a level of term t, its own effect included."""

    def __init__(self, design: Design, structure: Structure, t: int) -> None:
        self.design, self.structure, self.t = design, structure, t
        self.uses = range(structure.rank, structure.rank + len(design.components))

    @lazy
    def _solve(self) -> Callable[[Array], Solution]:
        """The function from σ to a solution. P does not depend on the response."""
        return without_response(self.structure)

    def _value(self, components: Array) -> float:
        """The variance of a level's mean at the user's components, or NaN if V is singular."""
        design, layout, t = self.design, self.design.layout, self.t
        sigma = design.held_values.copy()
        sigma[design.layout.estimated] = np.linalg.solve(
            design.to_components[:, design.layout.estimated], components
        )
        if not (np.isfinite(sigma).all() and sigma.any()):
            return np.nan
        own = sigma[layout.slices[t].start]
        if own > MOST_RATIO * np.delete(sigma, layout.slices[t].start).max():
            return float(own * design.transform(t)[0, 0] ** 2)
        own_rows, least = layout.is_row_variance, sigma[layout.is_variance].max() / MOST_RATIO
        sigma[own_rows] = np.maximum(sigma[own_rows], least)
        try:
            solution, levels = self._solve(sigma), self.structure.units[t]
        except NotPositiveDefinite:
            return np.nan
        contrasts = solution.precision(t).sum() - solution.total_precision(t) / levels
        return float(max((levels - 1) / contrasts, own) * design.transform(t)[0, 0] ** 2)

    def jet(self, parameters: Array, slopes: bool) -> Array:
        return np.apply_along_axis(self._jet_at_one, -1, parameters, slopes)

    def _jet_at_one(self, parameters: Array, slopes: bool) -> Array:
        """The value at one point, and if `slopes` its gradient by forward differences."""
        components, out = parameters[self.uses], np.zeros(len(parameters) + 1)
        out[0] = self._value(components)
        sizes = np.abs(self.design.to_components).max(axis=1)
        is_z = self.design.layout.is_correlation[self.design.layout.estimated]
        least = np.where(is_z, 1.0, np.max(np.abs(components) / sizes * ~is_z) * sizes / 100)
        share = ITERATIVE_STEP if self.structure.is_iterative else STEP
        for j, step in enumerate(share * (np.abs(components) + least) if slopes else ()):
            moved = components + step * (np.arange(len(components)) == j)
            out[1 + self.uses[j]] = (self._value(moved) - out[0]) / step
        return out
