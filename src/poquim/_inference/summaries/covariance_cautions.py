"""Where the chosen covariance needs care, in plain words."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from poquim._common.arrays import Array
from poquim._common.linear import apply, pseudo_inverse
from poquim._common.memo import remembered
from poquim._common.partitions import enclosing
from poquim._common.phrases import listing
from poquim._common.stacks import sum_by
from poquim._design.design import Design
from poquim._design.term import INTERCEPT
from poquim._inference.analysis import Analysis
from poquim._inference.distributions import chi_tail
from poquim._inference.summaries.influence import influences
from poquim._inference.summaries.tidy import row_labels

# A group dominates an estimate if it makes more than this share of its variance, and moves it by
# more than this many normal-theory standard errors.
DOMINANT_SHARE = 0.5
DOMINANT_MOVE = 1.5
# Among groups that are alike, chance gives one its share no more often than this.
BY_CHANCE = 0.05
# With fewer groups than this, none can be the odd one out, and their slopes show no spread.
LEAST_GROUPS = 5
# A robust standard error is far above the model's at this ratio, if chance would do that so seldom
# to any of the coefficients.
FAR_ABOVE = 1.5
SELDOM = 0.01
# A term's effects fit a column if they leave less than this share of its sum of squares.
FITTED = 1e-8


@remembered
def covariance_cautions(analysis: Analysis, cov: str) -> list[str]:
    """The cautions about this fit's standard errors under the estimator of this name."""
    estimator = analysis.covariance(cov)
    out = estimator.cautions(analysis.design)
    if estimator.has_clusters and analysis.design.factors:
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
        if (count := moves.shape[1]) < LEAST_GROUPS:
            continue
        squares, share = moves * moves, max(DOMINANT_SHARE, _chance_share(count))
        least = np.maximum(share * squares.sum(axis=1), DOMINANT_MOVE**2 * normal)
        dominated, levels = squares.max(axis=1) > least, squares.argmax(axis=1)
        for level in dict.fromkeys(levels[dominated].tolist()):
            names = np.array(row_labels(design)["term"])[dominated & (levels == level)]
            yield (
                f"The level '{design.grouping(t).label(level)}' of '{design.factors[t].group}' "
                f"dominates {listing(names)}: it makes most of the uncertainty. Check its rows."
            )


def _chance_share(count: int) -> float:
    """The share of a sum of squared deviations that chance seldom gives the largest of so many.

    This is Grubbs's test for an outlier.
    """
    return float(special.betainccinv(0.5, count / 2 - 1, BY_CHANCE / count) * (1 - 1 / count))


def _missing_slopes(analysis: Analysis, cov: str) -> Iterator[str]:
    """A caution for robust errors far above the model's, where a missing slope could be why."""
    names, along = analysis.design.fixed_names, analysis.to_coefficients
    excess = analysis.covariance(cov).coefficients - FAR_ABOVE**2 * analysis.point.beta_covariance
    # The floored matrix is never below a printed error, and costs less than degrees of freedom.
    if not (np.vecdot(along @ excess, along) > 0).any():
        return
    ratios = analysis.coefficient_errors(cov).inflation
    factors, degrees = (np.broadcast_to(v, len(names)) for v in (ratios.factor, ratios.degrees))
    seldom = SELDOM / max(len(names) - 1, 1)
    # Overdispersion, which has its own caution, explains that much of a ratio.
    left = factors / analysis.point.overdispersion
    far = [
        j
        for j, (factor, count) in enumerate(zip(left, np.ceil(degrees), strict=True))
        if names[j] != INTERCEPT
        and factor > FAR_ABOVE**2
        and chi_tail(factor * count, count) < seldom
    ]
    if not far:
        return
    design, moves = analysis.design, influences(analysis, cov)
    dependence = design.residual.dependence
    columns = design.fixed.root.T[far] @ design.fixed.columns
    lacking: dict[int, list[int]] = {}
    for j, column in zip(far, columns, strict=True):
        t = max(moves, key=lambda top: moves[top][j] @ moves[top][j])
        if t == 0 and dependence is not None and not dependence.has_named_subjects:
            continue
        if design.factors[t].levels >= LEAST_GROUPS and not _has_slope(design, t, column):
            lacking.setdefault(t, []).append(j)
    for t, own in lacking.items():
        yield (
            f"The robust standard error of {listing(names[j] for j in own)} is up to "
            f"{factors[own].max() ** 0.5:.1f} times the model's. The effect may differ between the "
            f"levels of '{design.factors[t].group}': consider a random slope."
        )


def _has_slope(design: Design, top: int, column: Array) -> bool:
    """Whether a top factor's effects, or those of a factor nested in it, can fit a column (N,).

    They can if they include its slope, or if it is constant within their levels. An unstructured
    residual already has room for any slope in time.
    """
    if (dependence := design.residual.dependence) is not None and dependence.visits:
        return True
    for group in dict.fromkeys(term.group for term in design.factors.values()):
        terms = [term for term in design.factors.values() if term.group == group]
        codes, levels = terms[0].codes, terms[0].levels
        if enclosing(codes, levels, design.factors[top].codes) is None:
            continue
        z = np.vstack([term.values for term in terms])
        gram = np.moveaxis(sum_by(codes, levels, z[:, None] * z), -1, 0)
        sides = sum_by(codes, levels, z * column).T
        fitted = np.vecdot(sides, apply(pseudo_inverse(gram), sides)).sum()
        if fitted > (1 - FITTED) * (column @ column):
            return True
    return False
