"""A row of numbers for each coefficient and component, for one response or a block of them."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.errors import warn
from poquim._covariance.protocol import Estimator
from poquim._design.design import Design
from poquim._design.response import Response
from poquim._inference.analysis import Analysis, negative_variance
from poquim._inference.interval import intervals
from poquim._inference.laws import critical_value, upper_tail
from poquim._inference.linear import Errors

COLUMNS = ("estimate", "se", "lower", "upper", "df", "statistic", "p_value")


def row_labels(design: Design) -> dict[str, list[str]]:
    kinds = ["coefficient"] * len(design.fixed_names) + ["component"] * len(design.components)
    return {"term": [*design.fixed_names, *design.component_names], "kind": kinds}


def component_errors(design: Design, response: Response, estimator: Estimator, cov: str) -> Array:
    variances = np.vecdot(design.to_components @ estimator.components, design.to_components)
    negative = (variances < 0) & (cov == "poquim")
    for j in np.flatnonzero(negative):
        warn(negative_variance(design.component_names[j]))
    errors = np.sqrt(np.maximum(variances, 0.0)) * response.unit[..., None] ** 2
    return np.where(negative, np.nan, errors)


def t_columns(estimates: Array, se: Array, degrees: Array, level: float) -> Array:
    """The COLUMNS, along a new last axis, for estimates that follow Student's t."""
    half = critical_value(level, degrees) * se
    with np.errstate(divide="ignore", invalid="ignore"):
        t = estimates / se
    p_values = 2 * upper_tail(np.abs(t), degrees)
    return np.stack([estimates, se, estimates - half, estimates + half, degrees, t, p_values], -1)


def tidy_numbers(parameters: Array, fixed: Errors, component_se: Array, level: float) -> Array:
    """The table (..., parameters, COLUMNS), with no limits for the components."""
    out, p = np.full((*parameters.shape, len(COLUMNS)), np.nan), fixed.se.shape[-1]
    out[..., :p, :] = t_columns(parameters[..., :p], fixed.se, fixed.degrees, level)
    out[..., p:, 0], out[..., p:, 1] = parameters[..., p:], component_se
    return out


def tidy_analysis(analysis: Analysis, cov: str, level: float, limits: bool) -> Array:
    """The same for one analysis, with the components' limits if they are asked for."""
    design = analysis.design
    found = intervals(analysis, design.component_names if limits else [], level, cov)
    se = component_errors(design, analysis.response, analysis.covariance(cov), cov)
    out = tidy_numbers(analysis.parameters, analysis.coefficient_errors(cov), se, level)
    for j, each in enumerate(found, analysis.rank):
        out[j, 2:4] = each.lower, each.upper
    return out
