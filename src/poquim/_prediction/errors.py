"""The mean squared error of predictions, g₁ + g₂ + 2g₃.

g₃ is −½ Σ G⁻¹[j,k] ∂²g₁/∂σ_j∂σ_k, found by differences along the axes of G⁻¹. Each costs one
factorisation and one pass over the targets.
"""

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.linear import inverse_root
from poquim._common.symmetric import pack
from poquim._design.checks.identifiability import random_vectors
from poquim._inference.analysis import Analysis
from poquim._inference.distributions import critical_value
from poquim._likelihood import Evaluation
from poquim._prediction.effects import with_close_effects
from poquim._prediction.targets import Targets
from poquim._solver import FEW_TARGETS, Solution

# The step of the differences, in standard errors: its square still leaves ten digits.
STEP = 1e-3
# An interval that is widened to its mean's gets this share more, so rounding leaves it outside.
MARGIN = 1e-9


def prediction_table(analysis: Analysis, targets: Targets, level: float, cov: str) -> pd.DataFrame:
    """Each target's estimate, root mean squared error and limits. See "Errors of prediction"."""
    point, estimates = analysis.point, targets.estimates(analysis)
    axes = inverse_root(point.information).T
    needs_probes = targets.loadings and len(targets.index) > FEW_TARGETS
    working = with_close_effects(point.working) if needs_probes else point.working
    g1, along, unseen = _given_sigma(working, targets.without_carry(working))
    slopes, model_slopes, unseen_slopes, g3 = _differences(point, targets, along, axes)
    mse = g1 + np.vecdot(along @ analysis.covariance(cov).coefficients, along) + 2 * g3
    # A score whose mean is not zero, as under ML, biases σ̂ and so g₁.
    mse -= axes @ point.score_mean @ slopes
    half = _half_widths(point, mse, model_slopes, level)
    # Satterthwaite's df rise with each variance that is added, which can outweigh that variance.
    # So the interval is kept outside those of the same target with less of them.
    inner, inner_slopes = mse, model_slopes
    for added, own in zip(unseen, unseen_slopes, strict=True):
        if added.any() or own.any():
            inner, inner_slopes = inner - added + axes @ point.score_mean @ own, inner_slopes - own
            half = np.maximum(half, _half_widths(point, inner, inner_slopes, level))
    half = _outside_the_mean(analysis, targets, half, level, cov) * analysis.units.unit
    se = analysis.units.unit * np.sqrt(np.maximum(mse, 0))
    lost = ~np.isfinite(estimates)
    se[lost] = half[lost] = np.nan
    columns = {
        "estimate": estimates,
        "se": se,
        "lower": estimates - half,
        "upper": estimates + half,
    }
    return pd.DataFrame(columns, targets.index)


def _half_widths(point: Evaluation, mse: Array, slopes: Array, level: float) -> Array:
    """The half widths (n,) of t intervals, from each error's `slopes` (J, n) along σ̂'s axes."""
    # Satterthwaite's rule breaks down at a variance near zero, so the fewest levels are its floor.
    noise = np.maximum((slopes**2).sum(axis=0), 1e-300)
    structure = point.structure
    terms = structure.factors if structure.residual.forecasts else structure.terms
    fewest = min((term.levels for term in terms.values()), default=1)
    degrees = np.maximum(2 * np.minimum(mse**2, 1e15 * noise) / noise, max(fewest - 1, 1))
    return np.asarray(_critical_values(level, degrees) * np.sqrt(np.maximum(mse, 0)))


def _unseen_variances(working: Solution, targets: Targets) -> Array:
    """The variances (2, n) of each target's new residual, and of its unseen effects."""
    layout, out = working.layout, np.zeros((2, len(targets.index)))
    for t, weights in targets.unseen.items():
        out[int(t >= layout.residuals)] += working.sigma[layout.slices[t]] @ weights
    return out


def _outside_the_mean(
    analysis: Analysis, targets: Targets, half: Array, level: float, cov: str
) -> Array:
    """The half widths (n,), raised to that of l'β's own interval in rows with no fitted effect."""
    without = np.flatnonzero(~targets.has_seen_effects)
    rows = targets.fixed.T[without]
    most = np.vecdot(rows @ analysis.covariance(cov).coefficients, rows)
    # The mean's degrees of freedom are costly, and matter only if the fewest possible would.
    doubtful = without[critical_value(level, 1.0) ** 2 * most > half[without] ** 2]
    if not len(doubtful):
        return half
    # Rows often repeat, and only equal ones have the same product with a random vector.
    rows, out = targets.fixed.T[doubtful], half.copy()
    keys = rows @ random_vectors(1, rows.shape[1])[0]
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    errors = analysis.combinations(cov).errors(rows[first])
    own = _critical_values(level, errors.degrees) * errors.se * (1 + MARGIN)
    out[doubtful] = np.maximum(half[doubtful], own[which])
    return out


def _given_sigma(working: Solution, targets: Targets) -> tuple[Array, Array, Array]:
    """g₁ (n,), the combinations u (n, p) of β̂ whose variance is g₂, and g₁'s unseen variances."""
    unseen = _unseen_variances(working, targets)
    g1, along = unseen.sum(axis=0), targets.fixed.T
    if targets.loadings and len(g1):
        g1 += working.conditional_variances(targets.loadings)
    for t, loadings in targets.loadings.items():
        along = along - loadings @ working.effects_of_x(t).reshape(-1, loadings.shape[1]).T
    return g1, along, unseen


def _differences(
    point: Evaluation, targets: Targets, u: Array, axes: Array
) -> tuple[Array, Array, Array, Array]:
    """The slopes along the axes of g₁, g₁ + g₂ (J, n) and the unseen variances (2, J, n); and g₃.

    With correlated residuals V may be curved in σ, and g₃ is then no second derivative of g₁. It is
    taken from the slopes of the prediction itself, less those that it has from β̂ by way of `u`.
    """
    is_correlated = point.structure.residual.forecasts

    def read(sigma: Array) -> Array:
        moved = point.working_at(sigma)
        g1, along, unseen = _given_sigma(moved, targets.without_carry(moved))
        g2 = np.vecdot(along @ moved.beta_covariance, along)
        out = [g1, g1 + g2, *unseen]
        if is_correlated:
            out.append(targets.random_part(moved) + (targets.fixed.T - u) @ moved.beta)
        return np.array(out)

    # A correlation's z may be so poorly known that a step must be a smaller share of its error.
    steps = max(STEP, point.structure.least_step) / np.maximum(
        np.abs(axes @ point.layout.is_correlation), 1.0
    )
    centre = _inside(point, steps[:, None] * axes)
    middle, slopes = read(centre)[0], np.zeros((4, len(axes), len(targets.index)))
    g3 = np.zeros(len(targets.index))
    for j in np.flatnonzero(axes.any(axis=1)):
        above, below = read(centre + steps[j] * axes[j]), read(centre - steps[j] * axes[j])
        changes = (above - below) / (2 * steps[j])
        slopes[:, j] = changes[:4]
        if is_correlated:
            g3 += changes[4] ** 2
        else:
            g3 -= (above[0] - 2 * middle + below[0]) / (2 * steps[j] ** 2)
    return slopes[0], slopes[1], slopes[2:], np.maximum(g3, 0.0)


def _inside(point: Evaluation, steps: Array) -> Array:
    """σ, moved off the boundary just far enough that no step (J, J) leaves the space."""
    layout, sigma = point.layout, point.sigma.copy()
    for t, part in enumerate(layout.slices):
        matrix = layout.matrix(sigma, t)
        # Visits may be on very different scales, so each is measured by its own variance.
        sizes = matrix.diagonal() if t == 0 else np.ones(len(matrix))
        units = np.sqrt(np.outer(sizes, sizes))
        room = 2 * np.linalg.norm(layout.matrix(steps, t) / units, axis=(1, 2)).max()
        least = point.likelihood.space.lowest_z if layout.is_correlation[part.start] else 0.0
        lacking = least + room - np.linalg.eigvalsh(matrix / units)[0]
        sigma[part] += max(lacking, 0.0) * pack(np.diag(sizes))
    return sigma


def _critical_values(level: float, degrees: Array) -> Array:
    """The two-sided quantile of t (n,) for each of the degrees of freedom, by interpolation.

    The quantile is slow and is smooth in 1/ν, so a million rows share a few hundred. It is convex
    too, so they are never too low.
    """
    inverses = 1 / np.nan_to_num(degrees, nan=np.inf)
    nodes = np.linspace(1e-16, inverses.max(initial=2e-16), 257)
    out: Array = np.interp(inverses, nodes, critical_value(level, 1 / nodes))
    return out
