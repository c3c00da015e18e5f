"""The caution for separation, which names its cause. See "Separation"."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.phrases import listing
from poquim._design.model import Model
from poquim._design.term import INTERCEPT
from poquim._inference.analysis import Analysis


def separation_cautions(model: Model, analysis: Analysis) -> list[str]:
    """A caution if the fixed effects fit some rows exactly, with infinite coefficients."""
    if not (separation := analysis.separation):
        return []
    rows, names = separation.rows, np.array(analysis.design.fixed_names)
    lost = names[~np.isfinite(analysis.shown[: analysis.rank])].tolist()
    causes, explained = _separated_levels(model, rows)
    if not explained:
        # Those that must go to infinity are the cause, and the others only lack rows.
        endless = names[np.isinf(analysis.shown[: analysis.rank])].tolist()
        slopes = [name for name in endless if name != INTERCEPT] or lost
        causes.append(f"{listing(slopes)} can predict it exactly")
    found = f"Separation in '{model.response.name}': {'; '.join(causes)}"
    if rows.all():
        return [
            f"{found}, in every row. No coefficient or variance has a finite estimate. Check "
            "whether the response was derived from those columns, and drop one of them."
        ]
    advice = " For the other levels, see means." * (explained and INTERCEPT in lost)
    first = model.response.where(int(rows.argmax()))
    return [
        f"{found}. So there is no finite estimate or standard error of {listing(lost)}. The "
        f"{rows.sum():,} separated row(s), starting at {first}, are fitted exactly, and all else "
        f"is estimated from the other {(~rows).sum():,}.{advice}"
    ]


def _separated_levels(model: Model, rows: Array) -> tuple[list[str], bool]:
    """Words for the levels that have only separated `rows` (N,), and whether they hold them all."""
    causes: list[str] = []
    explained, y = np.zeros(len(rows), dtype=bool), model.response.values
    if model.recipe is None:
        return causes, False
    for i, codes in model.recipe.levels.items():
        variable = model.recipe.fixed.variables[i]
        assert variable.levels is not None
        sizes = np.bincount(codes, minlength=variable.size)
        for value in np.unique(y[rows]).tolist():
            alike = np.bincount(codes, rows & (y == value), variable.size)
            if (whole := (alike == sizes) & (sizes > 0)).any():
                explained |= whole[codes]
                causes.append(
                    f"it is {value:g} throughout the level(s) {listing(variable.levels[whole])} of "
                    f"'{variable.label}'"
                )
    return causes, bool(explained.sum() == rows.sum())
