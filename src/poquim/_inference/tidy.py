"""A row of numbers for each coefficient and component."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from poquim._arrays import Array
from poquim._design.design import Design
from poquim._errors import warn
from poquim._inference.analysis import Analysis, negative_variance
from poquim._inference.interval import Interval

COLUMNS = ("estimate", "se", "lower", "upper", "df", "statistic", "p_value")


def row_labels(design: Design) -> dict[str, list[str]]:
    names = [component.name for component in design.components]
    kinds = ["coefficient"] * len(design.fixed_names) + ["component"] * len(names)
    return {"term": [*design.fixed_names, *names], "kind": kinds}


def component_errors(analysis: Analysis, cov: str) -> Array:
    along = analysis.to_components
    variances = ((along @ analysis.covariance(cov).components) * along).sum(axis=1)
    negative = (variances < 0) & (cov == "poquim")
    for j in np.flatnonzero(negative):
        warn(negative_variance(analysis.design.components[j].name))
    return np.where(negative, np.nan, np.sqrt(np.maximum(variances, 0.0)))


def tidy_numbers(
    analysis: Analysis, cov: str, level: float, intervals: Sequence[Interval]
) -> Array:
    """The (parameters, COLUMNS) table. Components have limits only if `intervals` are given."""
    p, along = analysis.rank, analysis.to_coefficients
    out = np.full((len(COLUMNS), len(analysis.parameters)), np.nan)
    out[0] = analysis.parameters
    beta = analysis.parameters[:p]
    se = np.sqrt(((along @ analysis.point.beta_covariance) * along).sum(axis=1))
    degrees = analysis.satterthwaite(np.eye(p))
    half = -special.stdtrit(degrees, (1 - level) / 2) * se
    out[1:, :p] = (
        se,
        beta - half,
        beta + half,
        degrees,
        beta / se,
        2 * special.stdtr(degrees, -np.abs(beta / se)),
    )
    out[1, p:] = component_errors(analysis, cov)
    for j, each in enumerate(intervals, p):
        out[2:4, j] = each.lower, each.upper
    return out.T
