"""How near an iterative fit is to the exact one, and the cautions if that is not near enough."""

from dataclasses import dataclass

from poquim._estimation.probing import MOST_ERROR, MOST_UNIT_ERROR
from poquim._inference.analysis import Analysis

_NO_MORE = "More would take too much time or memory."


@dataclass(frozen=True, slots=True)
class Exactness:
    """The number of `probes`, and the errors that they leave.

    That of the estimates is in their standard errors.
    """

    probes: int
    estimate_error: float
    loglik_error: float


def exactness(analysis: Analysis) -> Exactness | None:
    """How exact an iterative fit is, or None for an exact one."""
    if not (structure := analysis.point.structure).is_iterative:
        return None
    return Exactness(structure.probe_count, analysis.point.probe_error, analysis.criteria.error)


def probe_cautions(analysis: Analysis) -> list[str]:
    """Cautions if the probes leave too much error in the estimates, or in the robust covariance."""
    point, out = analysis.point, list[str]()
    if not point.structure.has_noise:
        return out
    probes = f"The iterative solver's {point.structure.probe_count:,} probes"
    if point.probe_error > MOST_ERROR:
        out.append(
            f"{probes} leave an error of up to {point.probe_error:.2g} standard errors in the "
            f"estimates, where {MOST_ERROR} is the aim. {_NO_MORE} An interval may be shifted by "
            "as much, which hardly changes its coverage if that is under 0.2."
        )
    if point.working.unit_error > MOST_UNIT_ERROR:
        out.append(
            f"{probes} are too few for the robust standard errors and intervals of the variances, "
            'which are not reliable. cov="gaussian" is not affected. That happens where a '
            f"variance is near zero. {_NO_MORE}"
        )
    return out


def loglik_cautions(error: float, aim: float, subject: str = "The log-likelihood") -> list[str]:
    """A caution if probes leave more `error` in a log-likelihood than the `aim`."""
    if error <= aim:
        return []
    return [
        f"{subject} is known only to ±{error:.2g}, and AIC and BIC to twice that, since the "
        f"iterative solver's probes would take too long to reach ±{aim}. The estimates and their "
        "intervals do not rest on it."
    ]
