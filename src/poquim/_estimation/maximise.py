"""The highest maximum, from one climb and any further starts. See "Further starts"."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.linear import apply
from poquim._estimation.climb import Rules, climb
from poquim._estimation.estimate import Estimate, Stop
from poquim._estimation.position import evaluate
from poquim._estimation.probing import with_enough_probes
from poquim._estimation.starts import doubtful_terms, other_starts
from poquim._likelihood import Evaluation, Likelihood
from poquim._solver import Stalled

# Most further climbs lead back to the same peak, which one that leaves this much to gain shows at
# half the cost.
ROUGH = 2e-3
# A rough climb is finished unless it ends within this many squared standard errors of the best
# peak, or lower than it by the second figure.
SAME_PEAK = 0.1
FAR_BELOW = 1.0
# An approximate likelihood is climbed in up to this many rounds. One ends early if the largest
# variance, or 1, grows by the second figure.
MOST_ROUNDS, GROWTH = 10, 4.0
# A further start there is given up if it is still lower after this many steps.
FURTHER_STEPS = 8
# On a link's scale, a variance this large is on its way to infinity. Past the second figure, an
# approximation has peaks of its own making, so a further start that leads there is given up.
CEILING, FURTHER_CEILING = 1e4, 25.0


def maximise(likelihood: Likelihood) -> Estimate:
    """The estimate at the highest peak found for one response, converged or not.

    Its point may have another plan of the design: with more probes, or with the exact block.
    """
    try:
        return with_enough_probes(_highest_from_starts(likelihood))
    except Stalled:
        if (exact := likelihood.structure.exact_within(np.inf)) is None:
            raise
    return _highest_from_starts(likelihood.under(exact))


def _highest_from_starts(likelihood: Likelihood) -> Estimate:
    """The estimate at the highest peak above the likelihood's start, and any further ones."""
    rules = Rules(likelihood.space)
    if (start := evaluate(likelihood, likelihood.start(), rules.space, True)) is None:
        raise PoquimError(
            "The variances of this model differ so much in size that its likelihood cannot be "
            "computed. Check that the response and any sampling variances are in the same units."
        )
    best = _climb_in_rounds(start) if rules.space.climbs_beta else climb(start, rules)
    likelihood, first = best.point.likelihood, best
    if best.diverged:
        return best
    if best.converged and not best.is_false_peak:
        terms = [t for t, doubtful in doubtful_terms(best).items() if doubtful]
    else:
        terms = list(likelihood.structure.terms)
    starts = other_starts(rules.space, best.sigma, terms) if terms else ()
    points = (evaluate(likelihood, sigma, rules.space, True, first.point) for sigma in starts)
    if not rules.space.climbs_beta:
        return highest_peak(first, points, rules)
    best = highest_peak(
        first, points, replace(rules, patience=FURTHER_STEPS, ceiling=FURTHER_CEILING)
    )
    return best if best is first else _climb_in_rounds(best.point)


def _climb_in_rounds(start: Evaluation) -> Estimate:
    """The estimate above a start, for a likelihood whose approximation may need to be sharpened.

    That is tried whenever a climb ends, or the variances have grown so that it may have gone stale.
    """
    space = start.likelihood.space
    for _ in range(MOST_ROUNDS):
        ceiling = min(GROWTH * max(start.sigma.max(), 1.0), CEILING)
        found = climb(start, Rules(space, ceiling=ceiling))
        if found.sigma.max() > CEILING:
            break
        is_unfinished = found.diverged or found.record.stop == Stop.OUT_OF_STEPS.value
        if (finer := found.point.sharpened()) is None and not is_unfinished:
            break
        start = finer or found.point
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
        if is_rival and not same and not rough.diverged:
            rival = climb(rough.point, replace(rules, patience=None))
            best = best if rival.diverged else best.or_better(rival)
    return best


def is_same_peak(gap: Array, curvature: Array) -> Array:
    """Whether (...) a σ that lies `gap` (..., J) from a peak of this curvature is on that peak."""
    return np.asarray(np.vecdot(gap, apply(curvature, gap)) < SAME_PEAK)


def signed_root(estimate: Estimate, variances: Sequence[int]) -> Estimate:
    """The root of the likelihood equations when these entries of σ may be negative."""
    point = estimate.point
    if point.structure.is_iterative:
        purpose, advice = "The Wald test of a zero variance", "Use the default statistic."
        point = point.under(point.structure.exact_for(purpose, advice))
    return climb(point, Rules(replace(estimate.space, signed=tuple(variances))))
