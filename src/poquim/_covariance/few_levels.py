"""Cautions for terms with too few levels, or too uneven ones, to show a kurtosis."""

from collections.abc import Callable

import numpy as np

from poquim._common.arrays import Array
from poquim._design.design import Design

FEW_LEVELS = 15
# Levels that count for fewer than this many equal ones are too few as well.
FEW_EFFECTIVE = 10


def kurtosis_cautions(
    design: Design, cov: str, weights_of: Callable[[int], Array], advice: str = ""
) -> list[str]:
    """A caution for each factor that is far from the conditions of Jiang's Theorem 2.

    `weights_of` gives each level's weight (L,) in the estimate of a term's kurtosis.
    """
    out = []
    for t, term in design.numbered.items():
        if term.kinship:
            continue
        if term.levels < FEW_LEVELS:
            out.append(
                f"'{term.group}' has only {term.levels} levels, too few to estimate a kurtosis: "
                "its standard error is rough, and its interval may be too short."
            )
            continue
        weights = weights_of(t)
        weights = weights / weights.max()
        effective = weights.sum() ** 2 / (weights @ weights)
        if effective < min(FEW_EFFECTIVE, term.levels / 2):
            out.append(
                f"A few levels of '{term.group}' dominate: for the {cov} standard errors its "
                f"{term.levels:,} levels count as about {np.ceil(effective):.0f}.{advice}"
            )
    return list(dict.fromkeys(out))
