"""The inputs of the fixed effects as marginal means set them. See "Marginal means".

An *input* is a column, by its name, or one of the formula's variables, by its node. A variable is
an input if it is a factor made from a covariate, or if the user names it.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError, warn
from poquim._common.phrases import composed, listing, nearest
from poquim._design.contrasts.cells import Axis
from poquim._design.identifiers import Identifiers
from poquim._design.model import Recipe
from poquim._formula.frame import Typical
from poquim._formula.syntax import Node
from poquim._formula.values import DATE, NUMBER, Value
from poquim._reading.column import days_since_1970

Input = str | Node


@dataclass(frozen=True, eq=False)
class Setting:
    """The values that an input takes. `kept` has the places of those that `at` chose, if some."""

    typical: Typical
    is_factor: bool
    kept: Array | None = None

    @property
    def axis(self) -> Axis:
        labels = self.typical.labels
        return Axis(1 if labels is None else len(labels), self.typical.rows, self.kept)

    def levels(self, places: Array) -> Array:
        """The levels that have these places among the kept ones."""
        return places if self.kept is None else np.asarray(self.kept[places])


class Settings:
    """Each input's setting in `of`, for the means of the `shown` inputs `at` the chosen values.

    Of the factors that the formula makes, the `free` ones have levels of their own. The others
    follow from their columns, and those of them that the user names are `derived`.
    """

    def __init__(self, recipe: Recipe, shown: Sequence[str], at: Mapping[str, Any]) -> None:
        self.recipe = recipe
        self.variables = {each.node: i for i, each in recipe.fixed.variables.items()}
        self.of: dict[Input, Setting] = {
            name: Setting(each, each.labels is not None) for name, each in recipe.typical.items()
        }
        chosen = {self.named(name, "at"): values for name, values in at.items()}
        self.shown = [self._to_show(self.named(name, "marginal means"), chosen) for name in shown]
        self.free: list[Node] = []
        self.derived: list[Node] = []
        for node in filter(self._is_made, self.variables):
            is_named = node in chosen or node in self.shown
            if self._is_free(node, chosen, is_named):
                self.free.append(node)
            elif is_named:
                self.derived.append(node)
        self.of |= {node: self._made_factor(node) for node in (*self.free, *self.derived)}
        for key, values in chosen.items():
            self.of[key] = _set(spelled(key), self.of.get(key) or self._transform(key), values)
        self._check_transforms(chosen)
        self._check_shown()

    def named(self, name: object, purpose: str) -> Input:
        """The input that a user's name means: a column, or a variable as the formula spells it."""
        if (name := composed(str(name))) in self.recipe.typical:
            return name
        nodes = (*self.variables, *(offset.node for offset in self.recipe.offsets))
        for node in (n for n in nodes if _squeezed(name) in _spellings(n)):
            return node.columns[0] if self._stands_for_column(node, purpose) else node
        choices = self._factors() if purpose == "marginal means" else list(self.recipe.typical)
        offer = f"The choices are {listing(choices, 20)}." if choices else "There are none."
        hint = nearest(name, choices)
        hint = f"{hint} " if hint.startswith("Did") else ""
        raise PoquimError(f"The fixed effects have no '{name}' for {purpose}. {hint}{offer}")

    def _to_show(self, key: Input, chosen: Mapping[Input, Any]) -> Input:
        """The input whose levels get means. For log(x) that is x, if `at` gives x its values."""
        if isinstance(key, str) or self._is_made(key) or key in chosen or len(key.columns) > 1:
            return key
        return key.columns[0]

    def inputs(self, node: Node) -> list[Input]:
        """The inputs that a variable's value depends on."""
        return [node] if node in self.free else list(dict.fromkeys(self._leaves(node)))

    def _leaves(self, node: Node) -> Iterator[Input]:
        if node.kind == "column":
            yield node.text
        elif node in self.of and not self.of[node].is_factor:
            yield node
        else:
            for argument in node.arguments:
                yield from self._leaves(argument)

    def used(self) -> list[Input]:
        """The inputs that some variable or offset depends on."""
        nodes = (*self.variables, *(offset.node for offset in self.recipe.offsets))
        return list(dict.fromkeys(key for node in nodes for key in self.inputs(node)))

    def axes(self) -> dict[Hashable, Axis]:
        """The axis of each input that is used, derived or shown."""
        keys = (*self.used(), *self.derived, *self.shown)
        return {key: self.of[key].axis for key in keys}

    def _is_free(self, node: Node, chosen: Mapping[Input, Any], is_named: bool) -> bool:
        """Whether a made factor has levels of its own, since a covariate in it is left at its mean.

        If that covariate is a number elsewhere, as in a broken stick, other levels would be off the
        fitted curve. The factor then follows it unless it is named, and either way gets a caution.
        """
        held = [name for name in node.columns if not self.of[name].is_factor and name not in chosen]
        numeric = [v.node for v in self.recipe.fixed.variables.values() if not v.is_factor]
        if not (shared := [name for name in held if any(name in n.columns for n in numeric)]):
            return bool(held)
        how = "in every level of" if is_named else "and so at one level of"
        warn(
            f"These means are at the mean of {listing(shared)}, {how} '{node.source}'. Choose its "
            "values with at, if that is not the place to compare them."
        )
        return is_named

    def _is_made(self, node: Node) -> bool:
        """Whether a variable is a factor that the formula makes."""
        i = self.variables.get(node)
        return node.kind != "column" and i is not None and self.recipe.fixed.variables[i].is_factor

    def _stands_for_column(self, node: Node, purpose: str) -> bool:
        """Whether a variable is a column, or a factor with that column's levels: factor(dose)."""
        if node.kind == "column":
            return True
        if not self._is_made(node) or len(node.columns) > 1:
            return False
        ours = self.recipe.fixed.variables[self.variables[node]].levels
        theirs = self.recipe.typical[node.columns[0]].labels
        if ours is None or theirs is None or len(ours) != len(theirs):
            return False
        # A level in `at` is the variable's own, so there the labels must agree too.
        return purpose != "at" or min(Identifiers.of(ours).find(Identifiers.of(theirs))) >= 0

    def _made_factor(self, node: Node) -> Setting:
        """A factor that the formula makes, at each level that has rows."""
        i = self.variables[node]
        variable, rows = self.recipe.fixed.variables[i], self.recipe.levels[i]
        assert variable.levels is not None
        is_logical = variable.levels.tolist() == ["False", "True"]
        labels = pd.Index([False, True]) if is_logical else variable.levels
        values = variable.at_levels(np.arange(variable.size))
        # One that follows from chosen values says nothing of the rows.
        counts = node in self.free or all(self.of[name].is_factor for name in node.columns)
        typical = Typical({"any": values}, labels, rows if counts else None)
        return Setting(typical, True, np.unique(rows))

    def _transform(self, key: Input) -> Setting:
        """A transform such as log(x), as if it were a covariate."""
        assert isinstance(key, Node)
        i = self.variables.get(key)
        if i is not None and self.recipe.fixed.variables[i].size > 1:
            columns = listing(key.columns)
            raise PoquimError(f"'{key.source}' has several columns, so at must set {columns}.")
        return Setting(Typical({"any": Value(NUMBER, np.zeros(1), per_row=True)}, None), False)

    def _check_transforms(self, chosen: Mapping[Input, Any]) -> None:
        """Refuse a value for a transform whose column also enters in another way."""
        others = {*self.used(), *chosen}
        for node in (key for key in chosen if isinstance(key, Node) and not self.of[key].is_factor):
            if clash := [name for name in node.columns if name in others]:
                raise PoquimError(
                    f"at cannot set '{node.source}' alone, since {listing(clash)} enters in "
                    "another way too. Set that column instead."
                )

    def _factors(self) -> list[str]:
        """The names that means can be taken of, with nothing in `at`."""
        columns = [name for name, each in self.recipe.typical.items() if each.labels is not None]
        made = filter(self._is_made, self.variables)
        return columns + [n.source for n in made if not self._stands_for_column(n, "")]

    def _check_shown(self) -> None:
        """Refuse an input that is shown twice, or a covariate that is shown with no values."""
        if len(set(self.shown)) < len(self.shown):
            names = listing(map(spelled, self.shown))
            raise PoquimError(f"The factor and by name the same column twice: {names}.")
        for key in self.shown:
            if key not in self.of or self.of[key].typical.labels is None:
                name, factors = spelled(key), self._factors()
                offer = f"The factors are {listing(factors, 20)}." if factors else "There is none."
                raise PoquimError(
                    f"'{name}' is a covariate, not a factor. {offer} For means at chosen values, "
                    f'add at={{"{name}": [...]}}.'
                )


def spelled(key: Input) -> str:
    """An input as the user wrote it."""
    return key if isinstance(key, str) else key.source


def _squeezed(text: str) -> str:
    return "".join(text.replace('"', "'").split())


def _spellings(node: Node) -> tuple[str, str]:
    return _squeezed(node.source), f"offset({_squeezed(node.source)})"


def _set(name: str, setting: Setting, wanted: Any) -> Setting:
    """A factor with only some levels, or a covariate as if its chosen values were levels."""
    typical = setting.typical
    several = isinstance(wanted, Iterable) and not isinstance(wanted, str | Mapping)
    labels = pd.Index(list(wanted) if several else [wanted], tupleize_cols=False)
    if labels.empty or not (ids := Identifiers.of(labels)).spelled.is_unique:
        raise PoquimError(f"at needs one or more different values for '{name}'.")
    if typical.labels is None:
        numbers = _numbers(name, labels, next(iter(typical.values.values())).kind == DATE)
        values = {way: replace(v, data=numbers) for way, v in typical.values.items()}
        return Setting(replace(typical, values=values, labels=labels), False)
    places = Identifiers.of(typical.labels).find(ids)
    if (places < 0).any():
        raise PoquimError(
            f"'{name}' has no level {listing(labels[places < 0])}. Its levels are "
            f"{listing(typical.labels, 20)}."
        )
    return replace(setting, kept=places)


def _numbers(name: str, labels: pd.Index, dates: bool) -> Array:
    """A covariate's chosen values as finite numbers, with dates in days."""
    try:
        numbers = days_since_1970(labels) if dates else labels.to_numpy(float)
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all():
        kind = "dates" if dates else "finite numbers"
        raise PoquimError(f"'{name}' is a covariate, so at needs {kind}, not {listing(labels)}.")
    return numbers
