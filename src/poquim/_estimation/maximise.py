"""The highest maximum, from one climb and any further starts. See "Further starts"."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.linear import apply
from poquim._estimation.climb import Rules, climb
from poquim._estimation.estimate import Estimate
from poquim._estimation.position import evaluate
from poquim._estimation.starts import doubtful_terms, other_starts
from poquim._likelihood import Evaluation, Likelihood

# Most further climbs lead back to the same peak, which one that leaves this much to gain shows at
# half the cost.
ROUGH = 2e-3
# A rough climb is finished unless it ends within this many squared standard errors of the best
# peak, or lower than it by the second figure.
SAME_PEAK = 0.1
FAR_BELOW = 1.0


def maximise(likelihood: Likelihood) -> Estimate:
    """The estimate at the highest peak found for one response, converged or not."""
    rules = Rules(likelihood.space)
    if (start := evaluate(likelihood, likelihood.start(), rules.space, True)) is None:
        raise PoquimError(
            "The variances of this model differ so much in size that its likelihood cannot be "
            "computed. Check that the response and any sampling variances are in the same units."
        )
    best = _sharpened(climb(start, rules), rules)
    likelihood, first = best.point.likelihood, best
    if best.converged and not best.is_false_peak:
        terms = [t for t, doubtful in doubtful_terms(best).items() if doubtful]
    else:
        terms = list(likelihood.structure.terms)
    starts = other_starts(rules.space, best.sigma, terms) if terms else ()
    points = (evaluate(likelihood, sigma, rules.space, True, first.point) for sigma in starts)
    best = highest_peak(first, points, rules)
    return best if best is first else _sharpened(best, rules)


def _sharpened(found: Estimate, rules: Rules) -> Estimate:
    """The estimate after climbing on, for as long as the likelihood needs a finer approximation."""
    while (finer := found.point.sharpened()) is not None:
        found = climb(finer, rules)
    return found


def highest_peak(best: Estimate, starts: Iterable[Evaluation | None], rules: Rules) -> Estimate:
    """The highest of `best` and the peaks above the starts. A start that is None is passed over.

    Each start gets a rough climb, which is finished only if it may lead to a higher peak. If the
    rules have a patience, a rough climb that is still lower after that many steps is given up.
    """
    for start in filter(None, starts):
        rough = climb(start, replace(rules, tolerance=ROUGH))
        same = best.converged and is_same_peak(rough.sigma - best.sigma, best.record.curvature)
        cut_short = rules.patience is not None and not rough.converged
        is_rival = rough.loglik > best.loglik - FAR_BELOW * (not cut_short) or best.is_false_peak
        if is_rival and not same:
            best = best.or_better(climb(rough.point, replace(rules, patience=None)))
    return best


def is_same_peak(gap: Array, curvature: Array) -> Array:
    """Whether (...) a σ that lies `gap` (..., J) from a peak of this curvature is on that peak."""
    return np.asarray(np.vecdot(gap, apply(curvature, gap)) < SAME_PEAK)


def signed_root(estimate: Estimate, variances: Sequence[int]) -> Estimate:
    """The root of the likelihood equations when these entries of σ may be negative."""
    return climb(estimate.point, Rules(replace(estimate.space, signed=tuple(variances))))
