"""What a reader should know about a fit, in plain words."""

import numpy as np

from poquim._arrays import Array
from poquim._inference.analysis import Analysis

FEW_LEVELS = 15
# Levels that count for fewer than this many equal ones dominate.
FEW_EFFECTIVE = 10


def response_cautions(values: Array, name: str) -> list[str]:
    if len(set(values[:20].tolist())) > 2 or len(np.unique(values)) > 2:
        return []
    return [
        f"The response '{name}' is Boolean or takes only two values. This is a linear probability "
        "model: its residual variance is not constant, so all intervals are approximate."
    ]


def fit_cautions(analysis: Analysis) -> list[str]:
    estimate, out = analysis.estimate, []
    if not estimate.converged:
        out.append("The fit did not converge, so no result here is reliable. Try a simpler model.")
    if estimate.sigma[0] <= 2 * estimate.space.floor:
        out.append(
            "The residual variance is estimated as zero: the random effects alone can fit every "
            "row. The value shown is a small floor, and the standard errors are not reliable."
        )
    return out


def boundary_notes(analysis: Analysis) -> list[str]:
    """Estimates on the boundary, which are normal results."""
    out = []
    for t in analysis.estimate.space.deficient(analysis.estimate.sigma):
        term, part = analysis.design.terms[t - 1], analysis.design.layout.slices[t]
        if term.width == 1:
            what = f"{analysis.design.components[part.start].name} is estimated as zero"
        elif not analysis.estimate.sigma[part].any():
            what = f"All variances of {term.label} are estimated as zero"
        else:
            what = f"The effects of {term.label} have a correlation of ±1, or a singular covariance"
        out.append(f"{what}, on the boundary. Trust the interval there, not the standard error.")
    return out


def design_cautions(analysis: Analysis, cov: str) -> list[str]:
    """Where the conditions of Jiang's Theorem 2 are far from met."""
    if cov == "gaussian":
        return []
    out = []
    advice = ' Use cov="robust".' if cov == "poquim" else ""
    for t, term in enumerate(analysis.design.terms, 1):
        if term.levels < FEW_LEVELS:
            out.append(
                f"'{term.group}' has only {term.levels} levels, too few to estimate a kurtosis: "
                "its standard error is rough, and its interval may be too short."
            )
            continue
        # A level's weight in the estimate of the kurtosis: n⁴ for the paper's, as in its eq. 16.
        precision = analysis.point.levels[t][0]
        weights = (
            term.sizes.astype(float) ** 4 if cov == "poquim" else (precision**2).sum(axis=0) ** 2
        )
        weights = weights / weights.max()
        effective = weights.sum() ** 2 / (weights @ weights)
        if effective < min(FEW_EFFECTIVE, term.levels / 2):
            out.append(
                f"A few levels of '{term.group}' dominate: for the {cov} standard errors its "
                f"{term.levels:,} levels count as about {np.ceil(effective):.0f}.{advice}"
            )
    return list(dict.fromkeys(out))
