"""A row of numbers for each coefficient and component, for one response or a block of them."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.errors import warn
from poquim._design.design import Design
from poquim._inference.analysis import Analysis, negative_variance
from poquim._inference.interval import intervals
from poquim._inference.laws import critical_value, upper_tail

COLUMNS = ("estimate", "se", "lower", "upper", "df", "statistic", "p_value")


def row_labels(design: Design) -> dict[str, list[str]]:
    kinds = ["coefficient"] * len(design.fixed_names) + ["component"] * len(design.components)
    return {"term": [*design.fixed_names, *design.component_names], "kind": kinds}


def component_errors(analysis: Analysis, cov: str) -> Array:
    """The components' standard errors (..., J), with a warning for each negative variance."""
    rows = analysis.to_components
    variances = np.vecdot(rows @ analysis.covariance(cov).components, rows)
    negative = (variances < 0) & (cov == "poquim")
    for j in np.flatnonzero(negative):
        warn(negative_variance(analysis.design.component_names[j]))
    return np.where(negative, np.nan, np.sqrt(np.maximum(variances, 0.0)))


def t_columns(estimates: Array, se: Array, degrees: Array, level: float) -> Array:
    """The COLUMNS, along a new last axis, for estimates that follow Student's t."""
    half = critical_value(level, degrees) * se
    with np.errstate(divide="ignore", invalid="ignore"):
        t = estimates / se
    p_values = 2 * upper_tail(np.abs(t), degrees)
    return np.stack([estimates, se, estimates - half, estimates + half, degrees, t, p_values], -1)


def tidy_analysis(analysis: Analysis, cov: str, level: float, limits: bool) -> Array:
    """The table (..., parameters, COLUMNS), with the components' limits if they are asked for."""
    parameters, fixed, p = analysis.parameters, analysis.coefficient_errors(cov), analysis.rank
    found = intervals(analysis, analysis.design.component_names if limits else [], level, cov)
    out = np.full((*parameters.shape, len(COLUMNS)), np.nan)
    out[..., :p, :] = t_columns(parameters[..., :p], fixed.se, fixed.degrees, level)
    out[..., p:, 0], out[..., p:, 1] = parameters[..., p:], component_errors(analysis, cov)
    for j, each in enumerate(found, p):
        out[j, 2:4] = each.lower, each.upper
    return out
