"""What known sampling variances show: Cochran's Q, and a study that outweighs the rest."""

import numpy as np

from poquim._common.phrases import listing
from poquim._common.stacks import sum_by
from poquim._inference.analysis import Analysis
from poquim._inference.distributions import chi_tail

# A study holds most of an estimate's weight beyond this share. Two equal ones do not.
MOST = 0.5 + 1e-9


def cochran(analysis: Analysis) -> dict[str, float] | None:
    """Cochran's `Q` with its `df` and `p_value`, or None if no sampling variances are known."""
    structure, y = analysis.point.structure, analysis.point.working.response
    if (standardised := analysis.design.residual.cochran_q(structure.x, y)) is None:
        return None
    statistic, count = float(standardised * analysis.units.unit**2), structure.rows - analysis.rank
    return {"Q": statistic, "df": count, "p_value": chi_tail(statistic, count)}


def weighty_study_cautions(analysis: Analysis) -> list[list[str]]:
    """For each response, a caution if one study outweighs the rest and their variance is zero.

    The interval then rests on that study's sampling error alone, though the others are too
    imprecise to show that its own effect is the common one.
    """
    design, point = analysis.design, analysis.point
    out: list[list[str]] = [[] for _ in range(point.sigma[..., 0].size)]
    if not (design.residual.is_known and design.terms):
        return out
    t, term = min(design.numbered.items(), key=lambda pair: pair[1].levels)
    if not term.is_factor:
        return out
    is_zero = np.atleast_1d(~point.sigma[..., design.layout.slices[t]].any(axis=-1))
    if not (is_zero.any() and analysis.rank):
        return out
    pulls = point.working.x_scores(0, analysis.to_coefficients @ point.beta_covariance)[..., 0, :]
    weights = sum_by(term.codes, term.levels, pulls**2).reshape(
        len(out), analysis.rank, term.levels
    )
    shares = weights / weights.sum(axis=-1, keepdims=True)
    for i in np.flatnonzero(is_zero & (shares > MOST).any(axis=(1, 2))):
        level = int(shares[i].max(axis=0).argmax())
        own = shares[i, :, level]
        names = listing(np.array(design.fixed_names)[own > MOST])
        out[i].append(
            f"The level '{design.grouping(t).label(level)}' of '{term.group}' holds most of the "
            f"weight for {names} ({own.max():.0%}), and the variance between studies is estimated "
            "as zero. The others can hardly rule such a variance out, so a pooled 95% interval can "
            "cover as little as 75% of the time, or even less. Check the fit without that study."
        )
    return out
