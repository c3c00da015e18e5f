"""The maximum under constraints. See "Constraints" on the method page."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from poquim._common.arrays import Array
from poquim._estimation.climb import Rules, climb
from poquim._estimation.estimate import Estimate
from poquim._estimation.maximise import highest_peak
from poquim._estimation.position import NOISY, evaluate
from poquim._estimation.restore import Constraints, onto_constraints
from poquim._estimation.starts import is_small, nearly_singular, other_starts
from poquim._likelihood import Evaluation, Space

# Shrinking every variance to nothing meets any ratio, but is no answer.
COLLAPSED = 1e-9
# A constraint holds at a multiple of σ too if it misses by less than this share of its terms.
SCALE_FREE = 1e-9
# Nearly all second peaks are in terms with no more than this many levels for each effect.
FEW_LEVELS = 6
# Nearly all climbs from further starts end within this many iterations, and the rest crawl.
PATIENCE = 20
# A χ² likelihood is concave until its variance doubles, which costs 0.1 a degree of freedom. A
# smaller drop leaves no room for a second peak. This allows two levels for each degree.
DROP_PER_LEVEL = 0.05
# A constraint on other parameters moves the start of a correlation's z no further than this.
MOST_DRAWN = 2.0


class Unreachable(Exception):
    """No variances meet the constraints."""


@dataclass(frozen=True)
class Restriction:
    """A hypothesis to fit under: `constraints` on σ, and terms `confined` as in `Space`.

    A climb may end with `tolerance` of log-likelihood left to gain.
    """

    constraints: Constraints
    confined: Mapping[int, Array]
    tolerance: float

    def maximum(self, near: Estimate) -> Estimate:
        """The constrained peak nearest to the estimate `near`, or Unreachable if there is none.

        If the climb from that estimate fails, another starts a standard error inside it.
        """
        space, best = replace(near.space, confined=self.confined), None
        starts = (
            (near.sigma, near.record.curvature),
            (near.sigma + near.conditional_errors, _plain(near.record.curvature)),
        )
        for sigma, metric in starts:
            point, rescale = self._enter(near, space, sigma, metric)
            if point is not None:
                found = climb(point, Rules(space, self.constraints, self.tolerance, rescale))
                best = found if best is None else best.or_better(found)
                if is_sound(best):
                    break
        if best is None:
            raise Unreachable
        return best

    def highest_maximum(self, estimate: Estimate) -> Estimate:
        """The highest constrained peak found from the unconstrained estimate, or Unreachable.

        Further starts are tried where peaks may be many.
        """
        best = self.maximum(estimate)
        space, plain = best.space, _plain(estimate.record.curvature)
        # A rival term meets the constraints alone, with all the others held.
        starts = [
            (replace(space, held=space.held | (space.layout.term_of != t)), estimate.sigma)
            for t in rival_terms(estimate, best, self.constraints)
        ]
        if (terms := weak_correlated_terms(estimate)) or not is_sound(best):
            centre = (best if is_sound(best) else estimate).sigma
            further = estimate.sigma, *other_starts(space, centre, terms)
            starts += [(space, sigma) for sigma in further]
        entries = [self._enter(estimate, *start, plain) for start in starts]
        rescale = all(free for point, free in entries if point is not None)
        points = (point for point, _ in entries)
        rules = Rules(space, self.constraints, self.tolerance, rescale, PATIENCE)
        return highest_peak(best, points, rules)

    def _enter(
        self, near: Estimate, space: Space, sigma: Array, metric: Array
    ) -> tuple[Evaluation | None, bool]:
        """A point near σ (J,) that meets the constraints, and whether its multiples do too.

        Distance is measured by the `metric` (J, J). The point is None if there is none to be found.
        """
        sigma, met = onto_constraints(space, space.project(sigma), metric, self.constraints)
        left, before = space.row_variance(sigma), space.row_variance(near.sigma)
        if not met or not (space.saturated or left > COLLAPSED * before):
            return None, False
        # A variance may draw z along in a line, where it should follow the variance's log.
        strays = space.layout.is_correlation & (np.abs(sigma - near.sigma) > MOST_DRAWN)
        if strays.any() and not self.constraints(sigma)[1][:, strays].any():
            sigma = np.where(strays, near.sigma + MOST_DRAWN * np.sign(sigma - near.sigma), sigma)
        rescale = _is_scale_free(space, self.constraints, sigma)
        return evaluate(near.point.likelihood, sigma, space, rescale, near.point), rescale


def is_sound(found: Estimate) -> bool:
    """Whether the fit converged at a point where its gradient can be trusted.

    A first step can overshoot to where rounding hides the slope, and the climb then stops.
    """
    return found.converged and bool(found.point.rounding < NOISY)


def weak_correlated_terms(estimate: Estimate) -> list[int]:
    """The terms of correlated effects so poorly determined that constrained peaks may be many.

    Empty for a large design, where further starts cost too much.
    """
    structure = estimate.point.structure
    if not is_small(structure):
        return []
    terms = structure.terms.items()
    few = [t for t, term in terms if term.width > 1 and term.levels <= FEW_LEVELS * term.width]
    return [t for t, near in nearly_singular(estimate, few).items() if near]


def rival_terms(estimate: Estimate, found: Estimate, constraints: Constraints) -> list[int]:
    """The terms that could each meet a constraint by moving alone, and so may each have a peak.

    A share is small if its term shrinks, but also if any other grows. A ratio of just two terms
    has one peak, since the likelihood is nearly concave in their logs. In a large design, where
    climbs are dear, only the terms with few levels are tried.

    `found` is the constrained peak that is known so far.
    """
    structure, drop = estimate.point.structure, estimate.loglik - found.loglik
    few = {t for t, term in structure.terms.items() if DROP_PER_LEVEL * term.levels < drop}
    if not few:
        return []
    involved = [set(structure.layout.term_of[row != 0]) for row in constraints(found.sigma)[1]]
    least = 3 if _is_scale_free(found.space, constraints, found.sigma) else 2
    rivals = {int(t) for terms in involved if len(terms) >= least for t in terms}
    return sorted(rivals if is_small(structure) else rivals & few)


def shifted(constraints: Constraints, offset: Array) -> Constraints:
    """The constraints with `offset` (r,) taken from their values."""

    def evaluate(sigma: Array) -> tuple[Array, Array]:
        values, slopes = constraints(sigma)
        return values - offset, slopes

    return evaluate


def _is_scale_free(space: Space, constraints: Constraints, sigma: Array) -> bool:
    """Whether constraints that hold at σ hold at its multiples too, as those on ratios do."""
    values, slopes = constraints(space.layout.multiples(3.0) * sigma)
    return bool((np.abs(values) <= SCALE_FREE * (np.abs(slopes) @ np.abs(sigma))).all())


def _plain(curvature: Array) -> Array:
    """The curvature (J, J) with only its diagonal, so that each entry of σ is measured alone."""
    return np.diag(curvature.diagonal())
