"""A design with its response, and the recipe that codes new rows in the same way."""

from dataclasses import dataclass, field

import pandas as pd

from poquim._common.arrays import Array
from poquim._design.design import Design
from poquim._design.traits import Traits
from poquim._formula.coding import Coding
from poquim._formula.frame import Numbers, Typical
from poquim._formula.left_side import LeftSide
from poquim._reading.table import RowNames


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to code new rows. Each term takes the listed rows of its coding.

    Means and F tests also need each column's `typical` values, and the fitted rows' `levels` (N,)
    of each factor in `fixed`. `left_side` is the response, if it is more than a column.
    `is_split` marks the formula's terms that come from a ||. With several traits, all but `terms`
    describe the records.
    """

    fixed: Coding
    offsets: tuple[Numbers, ...]
    terms: tuple[tuple[Coding, list[int]], ...]
    typical: dict[str, Typical]
    levels: dict[int, Array]
    left_side: LeftSide | None
    is_split: tuple[bool, ...] = ()


@dataclass(frozen=True, eq=False)
class Response:
    """The `values` (..., N) of a response or a batch, with their `offset`, in the user's units.

    A batch may have `weights` (B, N) for each response, which take the place of the design's.

    The values are shares of successes if there are `trials` (N,), and `success` is the level that
    a 1 stands for if they came from a factor. `where` puts a row's place in the user's terms.
    """

    name: str
    values: Array
    offset: Array | float = 0.0
    weights: Array | None = None
    trials: Array | None = None
    success: str | None = None
    offset_name: str = ""
    where: RowNames = field(default_factory=RowNames)


@dataclass(frozen=True, eq=False)
class Model:
    """A design and a response on the rows used. A model from matrices has no `recipe`.

    If it has `traits`, its rows are stacked from them.
    """

    description: str
    design: Design
    response: Response
    recipe: Recipe | None = None
    traits: Traits | None = None

    @property
    def frequencies(self) -> Array:
        """How much each row (N,) counts for: its weight, times any trials."""
        trials, own = self.response.trials, self.design.residual.frequencies(len(self.design.index))
        return own if trials is None else own * trials

    @property
    def trait_names(self) -> tuple[str, ...]:
        """The names of the traits, or nothing for one response."""
        return self.design.residual.traits

    @property
    def trait_column(self) -> str | None:
        """The column that has the traits in a table of means, or None for one response."""
        return None if self.traits is None else self.traits.column

    @property
    def records(self) -> pd.Index:
        """The labels of the data's rows that are used."""
        return self.design.index if self.traits is None else self.traits.index

    @property
    def responses(self) -> list[Response]:
        """Each trait's values as a response of its own, or else the one response."""
        if self.traits is None:
            return [self.response]
        stack, values = self.traits.stack, self.response.values
        return [Response(name, values[stack.traits == a]) for a, name in enumerate(stack.names)]

    @property
    def title(self) -> str:
        """The formula, with the options that change its meaning."""
        related = dict.fromkeys(term.group for term in self.design.terms if term.related)
        options = [f"{group} related" for group in related] + self.design.residual.title_options
        if (dependence := self.design.residual.dependence) is not None and dependence.text:
            options.append(dependence.text)
        return "; ".join([self.description, *options])
