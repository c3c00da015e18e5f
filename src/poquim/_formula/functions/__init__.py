"""The functions that a formula may call, with the meaning that they have in R."""

from poquim._common.errors import PoquimError
from poquim._common.phrases import nearest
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
    "cbind": "A model has one response; poquim.fit_many takes several.",
    "offset": "An offset must be added as a term of its own: y ~ x + offset(z) + (1 | g).",
    "ide": "It belongs after a bar, as in (1 | ide(animal)).",
    **dict.fromkeys(("lag", "lead", "diff", "cumsum", "rank", "ave", "shift"), _COLUMN_FIRST),
}


def find_function(name: str) -> Function:
    if found := FUNCTIONS.get(name) or arithmetic.numpy_function(name):
        return found
    if advice := _ADVICE.get(name.rpartition(".")[2]):
        raise PoquimError(f"{name}() is not supported in a formula. {advice}")
    # A name that differs only in case is another function, not a slip.
    offered = [f for f in FUNCTIONS if f[0].islower() and f[:3] != "np." and f != name.lower()]
    hint = nearest(name, offered)
    hint = hint if hint.startswith("Did") else "Compute it as a column first."
    raise PoquimError(f"The formula calls an unknown function {name}(). {hint}")
