"""A design with its response, and the recipe that codes new rows in the same way."""

from dataclasses import dataclass

from poquim._common.arrays import Array
from poquim._design.design import Design
from poquim._formula.coding import Coding
from poquim._formula.frame import Numbers, Typical
from poquim._formula.left_side import LeftSide


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to code new rows. Each term takes the listed rows of its coding.

    Means and F tests also need each column's `typical` values, and the fitted rows' `levels` (N,)
    of each factor in `fixed`. `left_side` is the response, if it is more than a column.
    """

    fixed: Coding
    offsets: tuple[Numbers, ...]
    terms: tuple[tuple[Coding, list[int]], ...]
    typical: dict[str, Typical]
    levels: dict[int, Array]
    left_side: LeftSide | None


@dataclass(frozen=True, eq=False)
class Response:
    """The `values` (..., N) of a response or a batch, with their `offset`, in the user's units.

    A batch may have `weights` (B, N) for each response, which take the place of the design's.
    """

    name: str
    values: Array
    offset: Array | float = 0.0
    weights: Array | None = None


@dataclass(frozen=True, eq=False)
class Model:
    """A design and a response on the rows used. A model from matrices has no `recipe`."""

    description: str
    design: Design
    response: Response
    recipe: Recipe | None = None

    @property
    def title(self) -> str:
        """The formula, with the options that change its meaning."""
        related = dict.fromkeys(term.group for term in self.design.terms if term.related)
        options = [f"{group} related" for group in related] + self.design.residual.title_options
        return "; ".join([self.description, *options])
