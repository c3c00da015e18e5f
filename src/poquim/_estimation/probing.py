"""Enough probes for an iterative fit, or else the exact block. See "Probes" on the method page."""

from poquim._common.progress import report
from poquim._estimation.climb import Rules, climb
from poquim._estimation.estimate import Estimate

# The most error that probes may leave in any estimate, in its standard errors.
MOST_ERROR = 0.05
# Evaluations that are still to come when probes are added: to climb again, and for each parameter
# in the covariance.
TO_CLIMB, FOR_PARAMETER = 4, 3


def with_enough_probes(estimate: Estimate) -> Estimate:
    """The estimate after any climbs with more probes, or with the exact block if that is cheaper.

    Its error is too large only if memory or time allows no more.
    """
    while not estimate.diverged and (error := estimate.point.probe_error) > MOST_ERROR:
        point = estimate.point
        report(f"more probes, as their error is {error:.2f} standard errors")
        evaluations = TO_CLIMB + FOR_PARAMETER * point.layout.size
        if (finer := point.working.finer_structure(error / MOST_ERROR, evaluations)) is None:
            break
        estimate = climb(point.under(finer), Rules(estimate.space))
    return estimate
