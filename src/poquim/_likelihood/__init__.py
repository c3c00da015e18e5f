"""The likelihoods, behind one protocol. Later stages use only these names.

- A `Method`, from `choose_method`, makes the `Likelihood` of a response on a design.
- A `Likelihood` has a `Space` of parameters and a start, and gives an `Evaluation` at any σ.
- An `Evaluation` has the log-likelihood with its derivatives, and each unit's score.
"""

from poquim._likelihood.choices import choose_method
from poquim._likelihood.families.link import Link
from poquim._likelihood.protocol import Evaluation, Likelihood, Method, Units, UnitScores
from poquim._likelihood.separation import NO_SEPARATION, Separation
from poquim._likelihood.space import LARGE_RATIO, NULL, Space

__all__ = [
    "LARGE_RATIO",
    "NO_SEPARATION",
    "NULL",
    "Evaluation",
    "Likelihood",
    "Link",
    "Method",
    "Separation",
    "Space",
    "UnitScores",
    "Units",
    "choose_method",
]
