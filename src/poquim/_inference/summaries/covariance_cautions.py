"""Where the chosen covariance needs care, in plain words."""

from collections.abc import Iterator

import numpy as np

from poquim._common.memo import remembered
from poquim._common.phrases import listing
from poquim._design.term import INTERCEPT
from poquim._inference.analysis import Analysis
from poquim._inference.distributions import chi_tail
from poquim._inference.summaries.influence import influences
from poquim._inference.summaries.tidy import row_labels

# A group dominates an estimate if it makes more than this share of its variance, and moves it by
# more than this many normal-theory standard errors.
DOMINANT_SHARE = 0.5
DOMINANT_MOVE = 1.5
# A robust standard error is far above the model's at this ratio, if chance would do that so seldom.
FAR_ABOVE = 1.5
SELDOM = 0.01


@remembered
def covariance_cautions(analysis: Analysis, cov: str) -> list[str]:
    """The cautions about this fit's standard errors under the estimator of this name."""
    estimator = analysis.covariance(cov)
    out = estimator.cautions(analysis.design)
    if estimator.has_clusters:
        out += [*_dominant_groups(analysis, cov), *_missing_slopes(analysis, cov)]
    return out


def _dominant_groups(analysis: Analysis, cov: str) -> Iterator[str]:
    """A caution for each top-level group that makes most of an estimate's uncertainty."""
    design, point = analysis.design, analysis.point
    beta, sigma = analysis.to_coefficients, analysis.to_components
    normal = np.append(
        np.vecdot(beta @ point.beta_covariance, beta),
        np.vecdot(sigma @ point.inverse_information, sigma),
    )
    for t, moves in sorted(influences(analysis, cov).items()):
        squares = moves * moves
        least = np.maximum(DOMINANT_SHARE * squares.sum(axis=1), DOMINANT_MOVE**2 * normal)
        dominated, levels = squares.max(axis=1) > least, squares.argmax(axis=1)
        for level in dict.fromkeys(levels[dominated].tolist()):
            names = np.array(row_labels(design)["term"])[dominated & (levels == level)]
            yield (
                f"The level '{design.grouping(t).label(level)}' of '{design.numbered[t].group}' "
                f"dominates {listing(names)}: it makes most of the uncertainty. Check its rows."
            )


def _missing_slopes(analysis: Analysis, cov: str) -> Iterator[str]:
    """A caution if a coefficient's robust error is far above the model's, as a slope makes it."""
    names, along = analysis.design.fixed_names, analysis.to_coefficients
    excess = analysis.covariance(cov).coefficients - FAR_ABOVE**2 * analysis.point.beta_covariance
    # The floored matrix is never below a printed error, and costs less than degrees of freedom.
    if not (np.vecdot(along @ excess, along) > 0).any():
        return
    ratios = analysis.coefficient_errors(cov).inflation
    factors, degrees = (np.broadcast_to(v, len(names)) for v in (ratios.factor, ratios.degrees))
    found = {
        name: factor
        for name, factor, count in zip(names, factors, np.ceil(degrees), strict=True)
        if name != INTERCEPT and factor > FAR_ABOVE**2 and chi_tail(factor * count, count) < SELDOM
    }
    if found:
        yield (
            f"The robust standard error of {listing(found)} is up to "
            f"{max(found.values()) ** 0.5:.1f} times the model's. The effect may differ between "
            "groups: consider a random slope."
        )
