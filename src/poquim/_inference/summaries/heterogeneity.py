"""Cochran's Q, for known sampling variances."""

from poquim._common.errors import PoquimError
from poquim._inference.analysis import Analysis
from poquim._inference.distributions import chi_tail


def cochran(analysis: Analysis) -> dict[str, float]:
    """The weighted sum of squares that the fixed effects alone leave, with its χ² test."""
    residual, rows = analysis.design.residual, analysis.point.structure.rows
    if not residual.known:
        raise PoquimError("Cochran's Q needs known sampling variances. Fit with known_variance.")
    statistic, count = (
        float(residual.mean_weight * rows * analysis.response.unit**2),
        rows - analysis.rank,
    )
    return {"Q": statistic, "df": count, "p_value": chi_tail(statistic, count)}
