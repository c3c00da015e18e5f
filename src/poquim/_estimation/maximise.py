"""The highest maximum."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from poquim._common.arrays import Array
from poquim._estimation.climb import Estimate, ascend, evaluate
from poquim._estimation.restore import Constraints
from poquim._estimation.starts import (
    is_small,
    nearly_singular,
    other_starts,
    uneven_terms,
)
from poquim._likelihood import Evaluation, Likelihood

# Most further climbs lead back to the same peak, which one that leaves this much to gain shows at
# half the cost.
ROUGH = 2e-3
# A rough climb is finished unless it ends within this many squared standard errors of the best
# peak, or lower than it by the second figure.
SAME_PEAK = 0.1
FAR_BELOW = 1.0


def maximise(likelihood: Likelihood) -> Estimate:
    structure, space = likelihood.structure, likelihood.space
    best = ascend(likelihood.at(likelihood.start(), rescale=True), space)
    if not best.converged:
        doubtful = list(structure.terms)
    elif is_small(structure) and (terms := uneven_terms(structure)):
        near = nearly_singular(best.point, best.curvature, terms)
        doubtful = [t for t, chosen in zip(terms, near, strict=True) if chosen]
    else:
        return best
    starts = other_starts(space, best.sigma, doubtful)
    return explore(best, (evaluate(best.point, sigma, space, rescale=True) for sigma in starts))


def explore(
    best: Estimate,
    starts: Iterable[Evaluation | None],
    constraints: Constraints | None = None,
    tolerance: float = 0.0,
    rescale: bool = True,
    patience: int | None = None,
) -> Estimate:
    """The highest of `best` and the peaks above the starts.

    A climb that is still lower after `patience` iterations is given up.
    """
    for point in filter(None, starts):
        rough = ascend(point, best.space, constraints, ROUGH, rescale, patience)
        same = best.converged and same_peak(rough.sigma - best.sigma, best.curvature)
        cut_short = patience is not None and not rough.converged
        if not same and rough.loglik > best.loglik - FAR_BELOW * (not cut_short):
            best = best.or_better(ascend(rough.point, best.space, constraints, tolerance, rescale))
    return best


def same_peak(gap: Array, curvature: Array) -> Array:
    out: Array = (gap[..., None, :] @ curvature @ gap[..., None])[..., 0, 0] < SAME_PEAK
    return out


def signed_root(estimate: Estimate, parameters: Sequence[int]) -> Estimate:
    """The root of the likelihood equations when these variances may be negative."""
    return ascend(estimate.point, replace(estimate.space, signed=tuple(parameters)))
