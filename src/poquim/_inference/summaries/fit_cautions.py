"""What a reader should know about the estimates, in plain words."""

import numpy as np

from poquim._design.model import Model
from poquim._inference.analysis import Analysis
from poquim._inference.summaries.exactness import probe_cautions
from poquim._inference.summaries.heterogeneity import weighty_study_cautions
from poquim._inference.summaries.separation_cautions import separation_cautions

_SINGULAR = "a correlation of ±1, or a singular covariance"
_ON_BOUNDARY = "on the boundary. Trust the interval there, not the standard error."


def fit_cautions(model: Model, analysis: Analysis) -> list[str]:
    """Cautions of the likelihood, or for non-convergence, a residual of zero or a weighty study."""
    estimate, out = analysis.estimate, separation_cautions(model, analysis)
    out += analysis.point.likelihood.cautions(analysis.point)
    if not estimate.converged:
        out.append(
            "The fit did not converge, so no result here is reliable. "
            f"{estimate.record.failure()} Try a simpler model."
        )
    out += probe_cautions(analysis)
    for j in np.flatnonzero(estimate.space.on_floor(estimate.sigma)).tolist():
        out.append(
            f"{analysis.design.residual.describe(j)} is estimated as zero: the random effects "
            "alone can fit every row. The value shown is a small floor, and the standard errors "
            "are not reliable."
        )
    return out + weighty_study_cautions(analysis)[0]


def boundary_notes(analysis: Analysis) -> list[str]:
    """A note for each term whose estimate is on the boundary, which is a normal result."""
    out: list[str] = []
    if np.isnan(analysis.shown[analysis.rank :]).all():
        return out
    space, dependence = analysis.estimate.space, analysis.design.residual.dependence
    if dependence is not None and space.at_lowest_z(analysis.estimate.sigma).any():
        out.append(dependence.boundary_note())
    for t in space.deficient(analysis.estimate.sigma):
        if t == 0 and dependence is not None:
            # Any other singular residual has had its caution.
            out += [f"The residuals have {_SINGULAR}, {_ON_BOUNDARY}"] * dependence.may_be_singular
            continue
        if t not in analysis.design.numbered:
            out.append(
                "shape is estimated as infinite, on the boundary: the counts vary no more than the "
                "Poisson family allows, so this is the Poisson fit. Its interval says how small it "
                "could be."
            )
            continue
        term, part = analysis.design.numbered[t], analysis.design.layout.slices[t]
        if term.width == 1:
            name = next(c.name for c in analysis.design.components if c.term == t)
            what = f"{name} is estimated as zero"
        elif not analysis.estimate.sigma[part].any():
            what = f"All variances of {term.label} are estimated as zero"
        else:
            what = f"The effects of {term.label} have {_SINGULAR}"
        out.append(f"{what}, {_ON_BOUNDARY}")
    return out
