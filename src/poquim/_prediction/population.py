"""Means over the whole population of groups, for a model with a link. See "Scales"."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._inference.analysis import Analysis
from poquim._inference.distributions import critical_value
from poquim._prediction.targets import Targets, stranger_weights

# A slope's column is one of the fixed effects if they leave less than this share of its squares.
FITTED = 1e-10


@dataclass(frozen=True, eq=False)
class Averaged:
    """The link of each population mean, `values` (n,), with its slopes in η (n,) and σ (n, J)."""

    values: Array
    in_eta: Array
    in_sigma: Array


def averaged(analysis: Analysis, eta: Array, weights: Mapping[int, Array]) -> Averaged:
    """The population means at η (n,), where each term's `weights` (m, n) on σ give its variance."""
    point, link = analysis.point, analysis.method.link
    assert link is not None
    on_sigma = np.zeros((len(eta), point.layout.size))
    for t in point.structure.terms:
        on_sigma[:, point.layout.slices[t]] = weights[t].T
    values, in_eta, in_variance = link.averaged(eta, np.maximum(on_sigma @ point.sigma, 0.0))
    return Averaged(values, in_eta, in_variance[:, None] * on_sigma)


def grid_weights(analysis: Analysis, fixed: Array) -> dict[int, Array]:
    """Each term's weights (m, n) on σ, for means whose rows of X are `fixed` (p, n), orthogonal.

    A slope's column follows the fixed effects if it is among them, and otherwise has its mean.
    """
    design, x, out = analysis.design, analysis.design.fixed.columns, {}
    for t in design.numbered:
        columns = design.plain_values(t)
        along = columns @ x.T / x.shape[1]
        squares = np.mean(columns**2, axis=1)
        follows = squares - np.vecdot(along, along) < FITTED * squares
        values = np.where(follows[:, None], along @ fixed, columns.mean(axis=1, keepdims=True))
        out[t] = stranger_weights(design.grouping(t), design.transform(t).T @ values)
    return out


def population_table(analysis: Analysis, targets: Targets, level: float, cov: str) -> pd.DataFrame:
    """The link of each target's population mean, with its standard error and limits."""
    found = averaged(analysis, targets.estimates(analysis), targets.unseen)
    errors = analysis.combinations(cov).joint_errors(
        (targets.fixed * found.in_eta).T, found.in_sigma
    )
    se = np.where(np.isfinite(found.values), errors.se, np.nan)
    half = critical_value(level, errors.degrees) * se
    columns = {"estimate": found.values, "se": se}
    limits = {"lower": found.values - half, "upper": found.values + half}
    return pd.DataFrame(columns | limits, targets.index)
