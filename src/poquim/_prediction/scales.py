"""The scale on which means and predictions are given."""

import numpy as np
import pandas as pd

from poquim._common.arguments import choice
from poquim._common.errors import PoquimError, warn
from poquim._design.model import Model
from poquim._formula.left_side import BackTransform

SCALES = ("link", "response", "population")


def back_transform(model: Model, scale: str | None) -> BackTransform:
    """The way from the formula's left side to the `scale`, which by default is that side."""
    scale = choice("scale", "link" if scale is None else scale, SCALES)
    left = None if model.recipe is None else model.recipe.left_side
    back = BackTransform() if left is None or scale == "link" else left.back_transform()
    if scale == "population" and not back.is_linear:
        raise PoquimError(
            f'scale="population" is not offered for the transformed response '
            f"'{model.response.name}': its average depends on the laws of the effects, which are "
            'not assumed. scale="response" gives the typical value.'
        )
    return back


def has_effects(random: bool, scale: str | None) -> bool:
    """Whether a prediction has its groups' effects. One for the population is their average."""
    return random and str(scale).lower() != "population"


def transformed(table: pd.DataFrame, back: BackTransform) -> pd.DataFrame:
    """The table with its estimates and limits transformed `back`, and `se` by the delta method."""
    if not back.steps:
        return table
    estimates, slopes = back(table["estimate"].to_numpy())
    if (outside := back.is_outside(table["estimate"].to_numpy())).any():
        slopes[outside] = np.nan
        warn(
            f"{outside.sum():,} estimate(s) lie where the transformed response cannot, as a root "
            "cannot below zero. They are put at the end of its range, with no standard error."
        )
    lower, upper = np.sort(back(table[["lower", "upper"]].to_numpy())[0], axis=1).T
    return table.assign(
        estimate=estimates, se=np.abs(slopes) * table["se"], lower=lower, upper=upper
    )
