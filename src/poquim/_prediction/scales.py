"""The scale on which means and predictions are given."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from poquim._common.arguments import choice
from poquim._common.arrays import Array
from poquim._common.errors import PoquimError, warn
from poquim._design.model import Model
from poquim._formula.left_side import BackTransform
from poquim._likelihood import Link

SCALES = ("link", "response", "population")


@dataclass(frozen=True)
class Scale:
    """The scale of this `name`, with the way `back` to it from the scale of the effects.

    It `averages` if means are taken over the groups' effects first. `words` describe it, where a
    reader could otherwise mistake it.
    """

    name: str
    back: BackTransform
    averages: bool = False
    words: str | None = None

    def at_offset(self, name: str, values: Array) -> "Scale":
        """The scale, with any words saying where an offset of this `name` is, if at one value."""
        if not name or self.words is None or np.ptp(values):
            return self
        return replace(self, words=f"{self.words}, with {name} at {values[0]:.4g}")

    def has_effects(self, random: bool) -> bool:
        """Whether a prediction has its groups' effects. The population's is their average."""
        return random and self.name != "population"


def choose_scale(model: Model, link: Link | None, scale: str | None, own: bool = False) -> Scale:
    """The scale that a user names: by default the response's if there is a `link`.

    `own` says that each row has the effects of its own groups.
    """
    if link is None:
        return _without_link(model, choice("scale", "link" if scale is None else scale, SCALES))
    name = choice("scale", "response" if scale is None else scale, SCALES)
    words = {
        "link": f"on the {link.name} scale",
        "response": "given each row's own groups" if own else "for a typical group",
        "population": "averaged over groups",
    }
    back = BackTransform() if name == "link" else link.back_transform
    return Scale(name, back, name == "population", words[name])


def _without_link(model: Model, name: str) -> Scale:
    """The scale of this name for a linear model, whose left side may be a transform."""
    if model.recipe is None or (left := model.recipe.left_side) is None:
        return Scale(name, BackTransform())
    back = BackTransform() if name == "link" else left.back_transform()
    if name == "population" and not back.is_linear:
        raise PoquimError(
            f'scale="population" is not offered for the transformed response '
            f"'{model.response.name}': its average depends on the laws of the effects, which are "
            'not assumed. scale="response" gives the typical value.'
        )
    how = "back-transformed from" if back.steps else "on the scale of"
    return Scale(name, back, words=f"{how} {model.response.name}")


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
