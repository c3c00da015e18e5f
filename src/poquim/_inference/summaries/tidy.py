"""A row of numbers for each coefficient and component, for one response or a batch of them."""

from collections.abc import Sequence

import numpy as np

from poquim._common.arrays import Array
from poquim._common.errors import warn
from poquim._design.design import Design
from poquim._inference.analysis import Analysis
from poquim._inference.distributions import critical_value, upper_tail
from poquim._inference.intervals.table import interval_table

COLUMNS = ("estimate", "se", "lower", "upper", "df", "statistic", "p_value")


def row_labels(design: Design) -> dict[str, list[str]]:
    """Each parameter's name as `term`, and as `kind` whether it is a coefficient or a component."""
    kinds = ["coefficient"] * len(design.fixed_names) + ["component"] * len(design.components)
    return {"term": [*design.fixed_names, *design.component_names], "kind": kinds}


def component_errors(analysis: Analysis, cov: str) -> Array:
    """The components' standard errors (..., J), with a warning for each negative variance."""
    rows = analysis.to_components
    variances = np.vecdot(rows @ analysis.covariance(cov).components, rows)
    negative = (variances < 0) & (analysis.covariance(cov).can_be_negative)
    for j in np.flatnonzero(negative):
        warn(analysis.covariance(cov).negative_variance(analysis.design.component_names[j]))
    slopes = np.abs(analysis.shown_slopes[..., analysis.rank :])
    return np.where(negative, np.nan, slopes * np.sqrt(np.maximum(variances, 0.0)))


def t_columns(estimates: Array, se: Array, degrees: Array, level: float) -> Array:
    """The COLUMNS, along a new last axis, for estimates that follow Student's t."""
    half = critical_value(level, degrees) * se
    with np.errstate(divide="ignore", invalid="ignore"):
        t = estimates / se
    p_values = 2 * upper_tail(np.abs(t), degrees)
    return np.stack([estimates, se, estimates - half, estimates + half, degrees, t, p_values], -1)


def tidy_analysis(
    analysis: Analysis, cov: str, level: float, limits: bool, quantities: Sequence[str] = ()
) -> Array:
    """The table (..., rows, COLUMNS) of the parameters, and then of any `quantities`.

    The quantities have limits, and the components have them if `limits`.
    """
    parameters, fixed, p = analysis.shown, analysis.coefficient_errors(cov), analysis.rank
    size, names = parameters.shape[-1], [*analysis.design.component_names * limits, *quantities]
    out = np.full((*parameters.shape[:-1], size + len(quantities), len(COLUMNS)), np.nan)
    out[..., :p, :] = t_columns(parameters[..., :p], fixed.se, fixed.degrees, level)
    out[..., p:size, 0], out[..., p:size, 1] = parameters[..., p:], component_errors(analysis, cov)
    out[..., p if limits else size :, :4] = interval_table(analysis, names, level, cov)
    return out
