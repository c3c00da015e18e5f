"""The fit under a hypothesis about the components."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError, warn
from poquim._common.memo import remembered
from poquim._estimation.constrained import Restriction, Unreachable, shifted
from poquim._estimation.estimate import Estimate
from poquim._inference.analysis import Analysis
from poquim._quantities.catalogue import Zero
from poquim._quantities.quantity import Equation

# With many rows the likelihood is nearly quadratic, so a larger last gain can be predicted and need
# not be taken. It is this times the rows squared, within these limits.
GAIN_PER_SQUARED_ROW = 1e-13
LEAST_GAIN, MOST_GAIN = 1e-7, 3e-4
# A variance within this many standard errors of zero may be zero under the hypothesis.
DOUBTFUL = 3.0
# A climb towards a face of the space never quite arrives, so the face takes a tie this close.
NEAR_TIE = 1e-3


def fit_under(analysis: Analysis, equations: Sequence[Equation], thorough: bool = True) -> Estimate:
    """The estimate at the maximum where the equations hold, or Unreachable if they cannot.

    `thorough` allows further starts.
    """
    restriction = _restriction(analysis, equations)
    best = (restriction.highest_maximum if thorough else restriction.maximum)(analysis.estimate)
    for component in _faces(analysis, equations):
        face = _kept_fit(analysis, (analysis.catalogue.component(component).equal_to(0.0),))
        if face.loglik > best.loglik - (0.0 if best.converged else NEAR_TIE):
            best = face
    return replace(best, space=analysis.estimate.space)


_kept_fit = remembered(fit_under)


def checked_null_fit(analysis: Analysis, text: str, equations: Sequence[Equation]) -> Estimate:
    """The estimate under the hypothesis `text`, with any failure put in the user's terms."""
    try:
        null = _kept_fit(analysis, tuple(equations))
    except Unreachable:
        raise outside_space(text) from None
    if not null.converged:
        warn(
            f"The fit under '{text}' did not converge, so this test is not reliable. "
            + null.record.failure()
        )
    elif null.is_false_peak:
        warn(
            f"The fit under '{text}' ran to ML's false peak at a residual variance of zero, so "
            "this test is not reliable. Fit by REML."
        )
    return null


def outside_space(text: str) -> PoquimError:
    """The error for a hypothesis that no variances satisfy."""
    return PoquimError(
        f"No variances satisfy '{text}' with a positive residual variance: it lies outside the "
        "parameter space."
    )


def _restriction(analysis: Analysis, equations: Sequence[Equation]) -> Restriction:
    """The equations as the optimiser takes them: constraints, confined terms and a tolerance."""
    space, constraints = analysis.estimate.space, analysis.constraints(equations)
    zeros = list(filter(None, map(analysis.catalogue.zero, equations)))
    if not all(space.may_vanish(zero.term) for zero in zeros):
        if not space.saturated or space.layout.widths[0] > 1:
            raise Unreachable
        # The floor stands in for a residual variance of zero.
        constraints = shifted(
            constraints, constraints(space.layout.is_row_variance * space.floor)[0]
        )
    gain = GAIN_PER_SQUARED_ROW * analysis.point.structure.rows**2
    confined = projections(analysis, [zero for zero in zeros if len(zero.entries) > 1])
    return Restriction(constraints, confined, min(max(gain, LEAST_GAIN), MOST_GAIN))


def projections(analysis: Analysis, zeros: Sequence[Zero]) -> dict[int, Array]:
    """For each term with a variance in `zeros`, the projection (k, k) onto its other effects."""
    design, out = analysis.design, dict[int, Array]()
    for zero in zeros:
        left = out.get(zero.term, np.eye(design.layout.widths[zero.term]))
        gone = left @ design.along(design.components[zero.component])
        out[zero.term] = left - np.outer(gone, gone) / (gone @ gone)
    return out


def _faces(analysis: Analysis, equations: Sequence[Equation]) -> list[int]:
    """The variances, by component, that may well be zero and whose being zero meets the equations.

    A zero variance meets any hypothesis about its correlations. Their slope is infinite there, so a
    climb cannot reach it, and it is fitted apart.
    """
    catalogue, estimate, design = analysis.catalogue, analysis.estimate, analysis.design
    uses = sorted({i - catalogue.rank for each in equations for i in each.difference.uses})
    if design.is_variance[uses].all():
        return []
    out = []
    for j in (
        j for j in uses if design.is_variance[j] and design.components[j].term in design.numbered
    ):
        parameters, row = catalogue.generic.copy(), analysis.to_components[j]
        parameters[catalogue.rank :][catalogue.entries(j)] = 0.0
        error = np.sqrt(abs(row @ np.linalg.solve(estimate.record.curvature, row)))
        meets = all(equation.gap(parameters)[0] == 0 for equation in equations)
        if meets and row @ estimate.sigma < DOUBTFUL * error:
            out.append(j)
    return out
