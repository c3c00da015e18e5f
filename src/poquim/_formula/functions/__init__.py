"""The functions that a formula may call, with the meaning that they have in R."""

from poquim._common.errors import PoquimError
from poquim._formula.call import FUNCTIONS, Function
from poquim._formula.functions import (  # noqa: F401  (each adds to FUNCTIONS)
    arithmetic,
    bases,
    conditions,
    contrasts,
    conversions,
    factors,
    summaries,
)

_COLUMN_FIRST = "It depends on the order of the rows, or on groups. Compute it as a column first."
# What to write instead of functions that are not offered. Each must give the same model.
_ADVICE = {
    "interaction": "Write a:b.",
    "ln": "Write log(x).",
    "cbind": (
        "It belongs alone on the left: with several traits in the linear model, or with successes "
        'and failures under family="binomial". poquim.fit_many fits many responses, each alone.'
    ),
    "mvbind": "Write cbind(y1, y2).",
    "offset": "An offset must be added as a term of its own: y ~ x + offset(z) + (1 | g).",
    "ide": "It belongs after a bar, as in (1 | ide(animal)).",
    **dict.fromkeys(("lag", "lead", "diff", "cumsum", "rank", "ave", "shift"), _COLUMN_FIRST),
}


def find_function(name: str) -> Function:
    if found := FUNCTIONS.get(name) or arithmetic.numpy_function(name):
        return found
    if advice := _ADVICE.get(name.rpartition(".")[2]):
        raise PoquimError(f"{name}() is not supported in a formula. {advice}")
    # A looser likeness would offer other functions, such as pnorm for dnorm.
    slips = [
        f for f in FUNCTIONS if f[0].islower() and (f[:-1] == name or sorted(f) == sorted(name))
    ]
    hint = f"Did you mean '{slips[0]}'? If not, compute" if slips else "Compute"
    raise PoquimError(
        f"The formula calls an unknown function {name}(). {hint} it as a column first."
    )
