"""The refusal of a response that leaves a family's parameters with no estimate."""

import numpy as np

from poquim._common.errors import PoquimError
from poquim._common.stacks import sum_by
from poquim._design.checks.terms import tied_components
from poquim._design.residuals.independent import Independent
from poquim._design.term import INTERCEPT
from poquim._likelihood.generalised.rows import Rows
from poquim._solver import Structure


def check_varies(rows: Rows, name: str) -> None:
    """Refuse a response that is the same in every row, if no finite parameters then fit it best."""
    y, family = rows.observed.y, rows.family
    if not np.ptp(y) and (family.edges(y).any() or not family.is_discrete):
        raise PoquimError(f"The response '{name}' is constant: it is {y[0]:g} in every row used.")


def check_binary_terms(rows: Rows, structure: Structure, name: str) -> None:
    """Refuse a term that a response of only successes and failures gives no finite variance."""
    if not rows.family.has_trials or not (edges := rows.family.edges(rows.observed.y)).all():
        return
    terms, is_binary = structure.terms, rows.weights is None or rows.weights.max() <= 1
    if not terms:
        return
    # A binary row's own latent variance is arbitrary, so a term must differ from a residual.
    tied = tied_components(structure.x, list(terms.values()), Independent()) if is_binary else []
    if labels := [term.label for t, term in terms.items() if any(c.term == t for c in tied)]:
        raise PoquimError(
            f"{' and '.join(labels)} cannot be estimated from the binary response '{name}': the "
            "levels have too few rows, or no relatives, and one outcome cannot show a variance of "
            "its own. Drop the term, or a slope."
        )
    for term in terms.values():
        if term.is_factor and term.complete and INTERCEPT in term.effects:
            counts = sum_by(term.codes, term.levels, rows.repeats)
            balance = sum_by(term.codes, term.levels, rows.repeats * edges)
            if (np.abs(balance) == counts).all() and counts.max() > 1:
                raise PoquimError(
                    f"The levels of '{term.group}' separate the response '{name}': within each it "
                    f"is all successes or all failures, so the variance of {term.label} has no "
                    f"finite estimate. If the outcome belongs to the whole level, keep one row of "
                    "each, and drop the term."
                )
