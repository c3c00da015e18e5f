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
class ByTrait(BackTransform):
    """The way back for several traits, whose `parts` differ. Its `steps` are all of theirs.

    It takes values (n, ...) of rows that have the traits `of_rows` (n,).
    """

    parts: tuple[BackTransform, ...] = ()
    of_rows: Array | None = None

    def __call__(self, values: Array) -> tuple[Array, Array]:
        assert self.of_rows is not None, "Scale.for_traits must say which trait each row has."
        out = np.empty((2, *values.shape))
        for a, part in enumerate(self.parts):
            out[:, self.of_rows == a] = part(values[self.of_rows == a])
        return out[0], out[1]

    def is_outside(self, values: Array) -> Array:
        outside = [
            part.is_outside(values) & (self.of_rows == a) for a, part in enumerate(self.parts)
        ]
        return np.asarray(np.any(outside, axis=0))

    @property
    def ratio(self) -> tuple[str, float] | None:
        """The `ratio` that all these rows' traits have, or else None."""
        first, *others = (
            part.ratio for a, part in enumerate(self.parts) if np.any(self.of_rows == a)
        )
        if first is None or None in others:
            return None
        return (
            first
            if all(o and o[0] == first[0] and np.isclose(o[1], first[1]) for o in others)
            else None
        )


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

    def for_traits(self, traits: Array | None) -> "Scale":
        """The scale for rows that have these `traits` (n,), if the way back depends on them."""
        if not isinstance(self.back, ByTrait):
            return self
        return replace(self, back=replace(self.back, of_rows=traits))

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
    single = None if model.recipe is None else model.recipe.left_side
    sides = (single,) if model.traits is None else model.traits.left_sides
    if not any(sides):
        return Scale(name, BackTransform())
    parts = [
        left.back_transform() if left and name != "link" else BackTransform() for left in sides
    ]
    steps = tuple(step for part in parts for step in part.steps)
    back = parts[0] if len(parts) == 1 else ByTrait(steps, tuple(parts))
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
