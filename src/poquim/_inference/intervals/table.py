"""The interval of a quantity: the values that its test accepts."""

from collections.abc import Sequence

import numpy as np

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError, warn
from poquim._common.memo import remembered
from poquim._common.progress import track
from poquim._inference.analysis import Analysis
from poquim._inference.distributions import critical_value
from poquim._inference.intervals.profile import profile_limits
from poquim._inference.region.limits import region_limits
from poquim._quantities.quantity import Quantity, within_range

_UNSETTLED = "The search for a limit of {} did not converge, so the interval may be too short."


def interval_table(analysis: Analysis, names: Sequence[str], level: float, cov: str) -> Array:
    """Each named quantity's estimate, standard error and two limits, (..., n, 4).

    The table is found once, but gives its cautions every time.
    """
    table, cautions = _table(analysis, tuple(map(analysis.catalogue.quantity, names)), level, cov)
    for caution in cautions:
        warn(caution)
    return table.copy()


@remembered
def _table(
    analysis: Analysis, quantities: tuple[Quantity, ...], level: float, cov: str
) -> tuple[Array, list[str]]:
    """Each quantity's estimate, standard error and two limits (..., n, 4), and the cautions.

    One of coefficients alone gets Student's t. One of components alone is profiled if the estimator
    trusts the likelihood. All others get their range over the region.
    """
    catalogue, z, cautions = analysis.catalogue, float(critical_value(level, np.inf)), []
    table = np.full((*analysis.parameters.shape[:-1], len(quantities), 4), np.nan)
    # The quantities that the region serves: those of components alone, and those of both kinds.
    together: tuple[list[int], list[int]] = [], []
    for i, quantity in enumerate(track(quantities, "Intervals")):
        with within_range(quantity.text):
            row, on_components = table[..., i, :], catalogue.on_components(quantity)
            if analysis.is_undetermined(quantity):
                row[0] = quantity.number(analysis.limiting)
                cautions.append(f"Separation leaves {quantity.text} no standard error or interval.")
                continue
            row[..., 0], gradient = checked_estimate(analysis, quantity)
            row[..., 1], negative = analysis.standard_error(gradient, cov)
            if catalogue.on_coefficients(quantity):
                errors = analysis.combinations(cov).errors(analysis.in_solver_units(gradient)[0])
                half = critical_value(level, errors.degrees) * errors.se
                row[..., 1:2], row[..., 2:] = errors.se, row[..., :1] + half * [-1, 1]
            elif negative:
                cautions.append(analysis.covariance(cov).negative_variance(quantity.text))
            elif analysis.covariance(cov).trusts_likelihood and on_components:
                row[2:], failure = profile_limits(analysis, quantity, z)
                if failure:
                    cautions.append(f"{_UNSETTLED.format(quantity.text)} {failure}")
            else:
                together[not on_components].append(i)
    for chosen in filter(None, together):
        table[..., chosen, 2:] = region_limits(analysis, [quantities[i] for i in chosen], z, cov)
    return table, cautions


def checked_estimate(analysis: Analysis, quantity: Quantity) -> tuple[Array, Array]:
    """A quantity's estimate (...) and gradient (..., 1, parameters), or an error if undefined.

    One of components alone may be infinite, or zero over zero, where a variance is zero.
    """
    with np.errstate(all="ignore"):
        value = quantity.at(analysis.parameters)
        estimate, gradient = value.number(), value.jet()[..., None, 1:]
    if not analysis.catalogue.on_components(quantity):
        if not (np.isfinite(estimate).all() and np.isfinite(gradient[..., : analysis.rank]).all()):
            raise PoquimError(f"'{quantity.text}' has no finite value and slope at the estimates.")
    elif (np.isnan(estimate) & ((value.top[..., 0] != 0) | (value.bottom[..., 0] != 0))).any():
        raise PoquimError(f"'{quantity.text}' is undefined at the estimates.")
    return estimate, gradient
