"""Cochran's Q, for known sampling variances."""

from poquim._inference.analysis import Analysis
from poquim._inference.distributions import chi_tail


def cochran(analysis: Analysis) -> dict[str, float] | None:
    """Cochran's `Q` with its `df` and `p_value`, or None if no sampling variances are known."""
    rows = analysis.point.structure.rows
    statistic = analysis.design.residual.cochran_q(float(rows * analysis.units.unit**2))
    if statistic is None:
        return None
    count = rows - analysis.rank
    return {"Q": statistic, "df": count, "p_value": chi_tail(statistic, count)}
