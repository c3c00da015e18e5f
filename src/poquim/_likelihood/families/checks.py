"""The refusal of a response that a family cannot have, naming the row and the cause."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._design.model import Response
from poquim._design.residuals.of_family import is_whole

# Floats no longer hold every whole number beyond this.
MOST_COUNT = 2.0**53


def refuse_rows(response: Response, bad: Array, need: str, advice: str = "") -> None:
    """Refuse the response if any row is `bad` (N,). `need` says what the family needs."""
    if bad.any():
        row = int(bad.argmax())
        raise PoquimError(
            f"{need}, but '{response.name}' is {response.values[row]:.10g} in "
            f"{response.where(row)} ({bad.sum():,} such row(s) in all). {advice}".strip()
        )


def checked_counts(response: Response, family: str) -> Array:
    """The response (N,) as whole numbers, if that is what it holds."""
    y, need = response.values, f'family="{family}" needs counts'
    refuse_rows(response, (y < 0) | (y > MOST_COUNT), f"{need} from 0 to {MOST_COUNT:.0e}")
    refuse_rows(
        response,
        ~is_whole(y),
        f"{need}, which are whole numbers",
        "If it is a rate, fit the count itself, and add offset(log(exposure)) to the formula. "
        'For a positive measurement, use family="gamma".',
    )
    return np.rint(y)
