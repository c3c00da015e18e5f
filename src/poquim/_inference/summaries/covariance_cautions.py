"""Where the chosen covariance needs care, in plain words."""

from collections.abc import Iterator

import numpy as np

from poquim._common.memo import remembered
from poquim._common.phrases import listing
from poquim._covariance.cluster.estimator import Cluster
from poquim._design.term import INTERCEPT
from poquim._inference.analysis import Analysis
from poquim._inference.distributions import chi_tail
from poquim._inference.summaries.influence import influences
from poquim._inference.summaries.tidy import row_labels

FEW_LEVELS = 15
# Levels that count for fewer than this many equal ones are too few as well.
FEW_EFFECTIVE = 10
# A group dominates an estimate if it makes more than this share of its variance, and moves it by
# more than this many normal-theory standard errors.
DOMINANT_SHARE = 0.5
DOMINANT_MOVE = 1.5
# A robust standard error is far above the model's at this ratio, if chance would do that so seldom.
FAR_ABOVE = 1.5
SELDOM = 0.01


@remembered
def covariance_cautions(analysis: Analysis, cov: str) -> list[str]:
    if cov == "gaussian":
        return []
    if not isinstance(estimator := analysis.covariance(cov), Cluster):
        return list(dict.fromkeys(_few_levels(analysis, cov)))
    return [
        *_few_clusters(analysis, estimator),
        *_unobserved(analysis, estimator),
        *_dominant_groups(analysis),
        *_missing_slopes(analysis, estimator),
    ]


def assumptions(analysis: Analysis, cov: str) -> list[str]:
    """What this covariance assumes of this model, beyond what its name says."""
    if cov in ("gaussian", "poquim") or isinstance(analysis.covariance(cov), Cluster):
        return []
    out = [
        'This design has no independent clusters, so cov="robust" means cov="kurtosis": each '
        "term's independent effects are taken to share one law, which need not be normal."
    ] * (cov == "robust")
    if kinships := [term.group for term in analysis.design.terms if term.kinship]:
        out.append(f"The kinship effects of {listing(kinships)} are taken to be normal.")
    return out + analysis.design.residual.normality_notes


def _few_clusters(analysis: Analysis, estimator: Cluster) -> Iterator[str]:
    for t, count in sorted(estimator.effective_levels().items()):
        term = analysis.design.numbered[t]
        if term.levels < FEW_LEVELS:
            what = f"'{term.group}' has only {term.levels} levels"
        elif count < FEW_EFFECTIVE:
            what = f"The {term.levels:,} levels of '{term.group}' count as about {count:.0f}"
        else:
            continue
        yield (
            f"{what}. With so few effective clusters, robust standard errors are rough and "
            'intervals wide. If the groups share one spread, cov="kurtosis" is narrower.'
        )


def _unobserved(analysis: Analysis, estimator: Cluster) -> Iterator[str]:
    if names := [c.name for c in analysis.design.components if c.term in estimator.unobserved]:
        yield (
            f"All that the data say of {listing(names)} lies in a single cluster, so the standard "
            "error and interval there are normal theory's."
        )


def _dominant_groups(analysis: Analysis) -> Iterator[str]:
    design, point = analysis.design, analysis.point
    beta, sigma = analysis.to_coefficients, analysis.to_components
    normal = np.append(
        np.vecdot(beta @ point.beta_covariance, beta),
        np.vecdot(sigma @ point.inverse_information, sigma),
    )
    for t, moves in sorted(influences(analysis).items()):
        squares = moves * moves
        least = np.maximum(DOMINANT_SHARE * squares.sum(axis=1), DOMINANT_MOVE**2 * normal)
        dominated, levels = squares.max(axis=1) > least, squares.argmax(axis=1)
        for level in dict.fromkeys(levels[dominated].tolist()):
            names = np.array(row_labels(design)["term"])[dominated & (levels == level)]
            yield (
                f"The level '{design.grouping(t).label(level)}' of '{design.numbered[t].group}' "
                f"dominates {listing(names)}: it makes most of the uncertainty. Check its rows."
            )


def _missing_slopes(analysis: Analysis, estimator: Cluster) -> Iterator[str]:
    names, along = analysis.design.fixed_names, analysis.to_coefficients
    excess = estimator.coefficients - FAR_ABOVE**2 * analysis.point.beta_covariance
    # The floored matrix is never below a printed error, and costs less than degrees of freedom.
    if not (np.vecdot(along @ excess, along) > 0).any():
        return
    ratios = analysis.coefficient_errors("robust").inflation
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


def _few_levels(analysis: Analysis, cov: str) -> Iterator[str]:
    """Where the conditions of Jiang's Theorem 2 are far from met."""
    advice = ' Use cov="robust".' if cov == "poquim" else ""
    for t, term in analysis.design.numbered.items():
        if term.kinship:
            continue
        if term.levels < FEW_LEVELS:
            yield (
                f"'{term.group}' has only {term.levels} levels, too few to estimate a kurtosis: "
                "its standard error is rough, and its interval may be too short."
            )
            continue
        # A level's weight in the estimate of the kurtosis: n⁴ for the paper's, as in its eq. 16.
        if cov == "poquim":
            weights = term.sizes.astype(float) ** 4
        else:
            weights = (analysis.point.working.precision_slopes[t][0] ** 2).sum(axis=0) ** 2
        weights = weights / weights.max()
        effective = weights.sum() ** 2 / (weights @ weights)
        if effective < min(FEW_EFFECTIVE, term.levels / 2):
            yield (
                f"A few levels of '{term.group}' dominate: for the {cov} standard errors its "
                f"{term.levels:,} levels count as about {np.ceil(effective):.0f}.{advice}"
            )
