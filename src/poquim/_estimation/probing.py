"""Enough probes for an iterative fit, or else the exact block. See "The probes' error"."""

from poquim._common.progress import report
from poquim._estimation.climb import Rules, climb
from poquim._estimation.estimate import Estimate
from poquim._likelihood import Evaluation

# The most error that probes may leave in any estimate, in its standard errors.
MOST_ERROR = 0.05
# The most relative error in the units' H_l. Its square is about the error in a robust variance.
MOST_UNIT_ERROR = 0.1
# The most relative error in the rows' P_ii, by which a row's deletion divides.
MOST_ROW_ERROR = 0.02
# Evaluations that are still to come when probes are added: to climb again, and for each parameter
# in the covariance.
TO_CLIMB, FOR_PARAMETER = 4, 3


def with_enough_probes(estimate: Estimate) -> Estimate:
    """The estimate after any climbs with more probes, or with the exact block if that is cheaper.

    Its error is too large only if memory or time allows no more.
    """
    while not estimate.diverged and (excess := _excess(point := estimate.point)) > 1:
        report("more probes")
        evaluations = TO_CLIMB + FOR_PARAMETER * point.layout.size
        if (finer := point.working.finer_structure(excess, evaluations)) is None:
            break
        estimate = climb(point.under(finer), Rules(estimate.space))
    return estimate


def _excess(point: Evaluation) -> float:
    """The factor by which the probes' errors are too large, which is 0 if there are none."""
    if not point.structure.has_noise:
        return 0.0
    return max(
        point.probe_error / MOST_ERROR,
        point.working.unit_error / MOST_UNIT_ERROR,
        point.working.row_error / MOST_ROW_ERROR,
    )
