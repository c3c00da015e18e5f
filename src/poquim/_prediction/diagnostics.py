"""Residuals and standardised effects, with what normal laws would make of them."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from poquim._common.arrays import Array
from poquim._design.checks.identifiability import SEED
from poquim._design.components import RESIDUAL
from poquim._design.design import Design
from poquim._inference.analysis import Analysis
from poquim._likelihood import Evaluation
from poquim._solver import Solution

SIMULATIONS = 199
# Beyond this many rows, or this size of dense block, the effects are too nearly independent for
# simulations to differ from the law of independent order statistics.
MOST_ROWS = 20_000
MOST_DENSE = 300
# A unit with less than this share of the most information has none.
UNINFORMED = 1e-10


@dataclass(frozen=True, eq=False)
class Quantiles:
    """Sorted standardised `values`, with the limits of each under normal laws."""

    values: Array
    lower: Array
    upper: Array


def residuals(analysis: Analysis) -> Array:
    """The response less its fitted values."""
    return analysis.design.residual.unweighted(analysis.point.residuals * analysis.units.unit)


def standardised_residuals(analysis: Analysis, y: Array) -> tuple[Array, Array]:
    """Each row's fitted value and its residual as a standard normal, (N,), for the response y.

    A row that is fitted exactly has NaN. With a link, the fitted values are on its scale.
    """
    if (found := analysis.point.quantile_residuals()) is not None:
        return found
    return y - residuals(analysis), as_standard_normal(analysis.point.working)


def as_standard_normal(working: Solution) -> Array:
    """Each row's residual (N,) over its standard deviation, whitened if they are correlated."""
    values, variances = working.standardised_rows
    return np.asarray(
        values / np.sqrt(np.where(variances > UNINFORMED * variances.max(), variances, np.nan))
    )


def quantiles(analysis: Analysis, level: float) -> dict[str, Quantiles]:
    """The sorted standardised values of the residual and each effect, with pointwise envelopes."""
    point, design, out = analysis.point, analysis.design, {}
    rng, ends = np.random.default_rng(SEED), [(1 - level) / 2, (1 + level) / 2]
    small = point.structure.rows <= MOST_ROWS and point.structure.block_size <= MOST_DENSE
    axes = _effect_axes(design, point)
    if (found := point.quantile_residuals()) is not None:
        del axes[RESIDUAL]
        values = np.sort(found[1][np.isfinite(found[1])])
        out["quantile residual"] = Quantiles(values, *_independent_limits(len(values), ends))
    draws = [_standardised(point.simulated(rng), axes) for _ in range(SIMULATIONS * small)]
    for name, values in _standardised(point.working, axes).items():
        if draws:
            # The variances were fitted to the values, so each draw is given the same spread.
            samples = np.array([draw[name] for draw in draws])
            sizes = np.linalg.norm(samples, axis=1, keepdims=True)
            samples *= np.linalg.norm(values) / np.maximum(sizes, 1e-100)
            limits = np.quantile(samples, ends, axis=0)
        else:
            limits = _independent_limits(len(values), ends)
        out[name] = Quantiles(values, *limits)
    return out


def _independent_limits(count: int, ends: list[float]) -> Array:
    """The quantiles (2, count) at these `ends` of each of so many sorted independent normals."""
    ranks = np.arange(1, count + 1)
    return np.asarray(
        special.ndtri(special.betaincinv(ranks, ranks[::-1], np.array(ends)[:, None]))
    )


def _effect_axes(design: Design, point: Evaluation) -> dict[str, tuple[int, Array, Array]]:
    """For each effect: its term, the combination (k,) of scores, and their standard deviations."""
    chosen = [c for c in design.components if c.is_variance]
    rows = [(RESIDUAL, int(t), np.ones(1)) for t in design.layout.term_of[design.layout.is_held]]
    if design.residual.dependence is not None:
        chosen = [c for c in chosen if c.term in design.numbered]
        rows = [(f"whitened {RESIDUAL}", 0, np.ones(1))]
    out = {}
    for name, t, effect in rows + [(c.subject, c.term, design.along(c)) for c in chosen]:
        # Along the predicted effect; where its variance is zero, along the effect itself.
        along = effect @ point.working.unit_covariance(t)
        along = along if along.any() else effect
        spread = np.einsum("a,abl,b->l", along, point.working.precision(t), along)
        out[name] = t, along, np.sqrt(np.where(spread > UNINFORMED * spread.max(), spread, 0.0))
    return out


def _standardised(working: Solution, axes: dict[str, tuple[int, Array, Array]]) -> dict[str, Array]:
    """For each effect in `axes`, its units' scores over their standard deviations, sorted."""
    return {
        name: np.sort((along @ working.scores(t))[spread > 0] / spread[spread > 0])
        for name, (t, along, spread) in axes.items()
    }
