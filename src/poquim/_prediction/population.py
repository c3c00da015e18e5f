"""Means over the whole population of groups, for a model with a link. See "Scales"."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.memo import remembered
from poquim._design.model import Model
from poquim._inference.analysis import Analysis
from poquim._inference.distributions import critical_value
from poquim._prediction.targets import Targets, fitted_rows, stranger_weights

# A slope's column is one of the fixed effects if they leave less than this share of its squares.
FITTED = 1e-10
# The population's mean is far from the data's if they differ by more than this factor.
FAR = 2.0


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

    A slope's column follows the fixed effects if it is among them, and otherwise varies as it does
    over the rows.
    """
    design, x, out = analysis.design, analysis.design.fixed.columns, {}
    for t in design.numbered:
        columns = design.plain_values(t)
        along = columns @ x.T / x.shape[1]
        squares = np.mean(columns**2, axis=1)
        follows = squares - np.vecdot(along, along) < FITTED * squares
        values = np.where(follows[:, None], along @ fixed, columns.mean(axis=1, keepdims=True))
        # The other columns add their covariance, as further rows along its axes would.
        apart = (columns - columns.mean(axis=1, keepdims=True)) * ~follows[:, None]
        roots, axes = np.linalg.eigh(apart @ apart.T / x.shape[1])
        own, further = (
            stranger_weights(design.grouping(t), design.transform(t).T @ each)
            for each in (values, axes * np.sqrt(np.abs(roots)))
        )
        out[t] = own + further.sum(axis=1, keepdims=True)
    return out


@remembered
def population_cautions(analysis: Analysis, model: Model) -> list[str]:
    """A caution if the population means of the fitted rows do not average to about the data's."""
    link, targets = analysis.method.link, fitted_rows(model, analysis, False, True)
    assert link is not None
    means, _ = link.back_transform(
        averaged(analysis, targets.estimates(analysis), targets.unseen).values
    )
    fitted, seen = (
        np.average(y, weights=model.frequencies) for y in (means, model.response.values)
    )
    if seen / FAR <= fitted <= seen * FAR:
        return []
    return [
        f"The fitted rows' mean, averaged over normal effects, is {fitted:.4g}. That is far from "
        f"the data's {seen:.4g}, so the effects do not look normal, and no mean on the "
        "population's scale should be trusted."
    ]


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
