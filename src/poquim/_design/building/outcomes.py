"""A response of successes and failures, from a factor or from two columns of counts."""

import re
from dataclasses import replace

import numpy as np

from poquim._common.arrays import Array, Index
from poquim._common.errors import PoquimError
from poquim._common.phrases import listing
from poquim._design.model import Response
from poquim._design.residuals.of_family import is_whole
from poquim._formula.frame import ResponseForm
from poquim._formula.syntax import Node
from poquim._formula.values import LABELLED, LOGICAL, Value
from poquim._reading.column import read_column, read_numbers
from poquim._reading.table import Table

_TOTAL = re.compile(r"(?i)^(n|m)$|total|size|trials|denom")
# With this many rows at exactly a half and none above, a half looks like the most possible.
MANY_HALVES = 5


def from_value(response: Response, value: Value, rows: Index) -> Response:
    """The response with the values of these rows. A factor's second level is 1, as in R."""
    if value.kind not in LABELLED:
        success = "True" if value.kind == LOGICAL else None
        return replace(response, values=np.array(value.data[rows]), success=success)
    factor = value.used(rows)
    if len(factor.labels) != 2:
        raise PoquimError(
            f"A binomial response needs two levels, but '{response.name}' has "
            f"{len(factor.labels):,} in the rows used: {listing(factor.labels)}."
            + f" Say which count as successes, as in I({response.name} == '{factor.labels[-1]}')."
            * (len(factor.labels) > 2)
        )
    return replace(response, values=1.0 * factor.data[rows], success=factor.labels[1])


def read_response(table: Table, name: str, form: ResponseForm) -> Array:
    """A column as a response (N,) of this form, with NaN where it is missing."""
    if form is not ResponseForm.OUTCOMES:
        return read_numbers(table, name)
    value = Value.of_column(read_column(table, name, "any"))
    value, out = value.as_factor() if value.kind in LABELLED else value, np.full(len(table), np.nan)
    out[~value.missing] = from_value(Response(name, out), value, ~value.missing).values
    return out


def from_counts(response: Response, successes: Array, failures: Array) -> Response:
    """The response with the shares and the trials that these counts (N,) make."""
    for name, values in (("The successes", successes), ("The failures", failures)):
        if (bad := (values < 0) | ~is_whole(values)).any():
            row = int(bad.argmax())
            advice = (
                "The second column is the failures: the trials less the successes."
                if values[row] < 0
                else 'For proportions that are not out of whole trials, use family="beta".'
            )
            raise PoquimError(
                f"{name} of '{response.name}' must be whole numbers, 0 or more, but "
                f"{response.where(row)} has {values[row]:g} ({bad.sum():,} such row(s)). {advice}"
            )
    successes, failures = np.rint(successes), np.rint(failures)
    if not (trials := successes + failures).all():
        raise PoquimError(
            f"'{response.name}' has no trials in {response.where(int(trials.argmin()))}. Remove it."
        )
    return replace(response, values=successes / trials, trials=trials)


def total_cautions(left: Node, successes: Array, failures: Array) -> list[str]:
    """A caution if the second column of cbind() looks like the trials, and not the failures.

    It must then never be below the first. So is a rare outcome's, and a further sign is needed.
    """
    first, second = left.arguments
    is_derived = set(first.columns) & set(second.columns) or not np.ptp(successes + failures)
    if is_derived or (failures < successes).any():
        return []
    halves = np.count_nonzero(failures == successes)
    if not (_TOTAL.search(second.source) or not np.ptp(failures) or halves >= MANY_HALVES):
        return []
    return [
        f"'{second.source}' is taken as the failures, but it looks like the total: it is never "
        f"below '{first.source}'. If so, write cbind({first.source}, {second.source} - "
        f"{first.source})."
    ]
