"""What the design alone says about quantities: their names, and which set a variance to zero."""

from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array
from poquim._common.memo import lazy, remembered
from poquim._design.design import Design
from poquim._quantities.parser import parse_equations, parse_quantity, words_in
from poquim._quantities.quantity import Equation, Quantity
from poquim._quantities.vocabulary import Vocabulary
from poquim._solver import Structure


@dataclass(frozen=True)
class Zero:
    """A hypothesis that the variance `component` is zero, which zeroes all the `entries`."""

    component: int
    term: int
    entries: list[int]


class Catalogue:
    """The quantities of one design, over its `rank` coefficients and then its components.

    In a share, each row counts for its `frequencies` (N,), or once.
    """

    def __init__(
        self, design: Design, structure: Structure, frequencies: Array | None = None
    ) -> None:
        self.design, self.structure, self.rank = design, structure, structure.rank
        self.frequencies = frequencies

    @lazy
    def vocabulary(self) -> Vocabulary:
        """The names that this design defines."""
        return Vocabulary(self.design, self.structure, self.frequencies)

    @lazy
    def generic(self) -> Array:
        """Parameters inside the space, at which no quantity vanishes or repeats by accident."""
        is_variance = self.design.is_variance
        values: Array = np.log(np.arange(3.0, 3 + self.rank + len(is_variance)) + np.exp(1.0))
        values[self.rank :] *= np.where(is_variance, 1.0, 0.01)
        values[list(self.design.curves)] = 0.6
        return values

    def on_components(self, quantity: Quantity) -> bool:
        """Whether the quantity involves components alone."""
        return bool(quantity.uses[0] >= self.rank)

    def on_coefficients(self, quantity: Quantity) -> bool:
        """Whether the quantity involves coefficients alone."""
        return bool(quantity.uses[-1] < self.rank)

    @lazy
    def is_variance(self) -> Array:
        """Whether each parameter is a variance."""
        return np.append(np.zeros(self.rank, dtype=bool), self.design.is_variance)

    def is_bare_variance(self, quantity: Quantity) -> bool:
        """Whether the quantity is one variance, with nothing done to it."""
        first = quantity.uses[0]
        return quantity.program == ((first,),) and bool(self.is_variance[first])

    def component(self, j: int) -> Quantity:
        """Component j, as a quantity."""
        own = self.design.components[j]
        return Quantity("1 / " * bool(own.reciprocal_name) + own.name, ((self.rank + j,),))

    @remembered
    def equations(self, text: str) -> list[Equation]:
        """The equations that a user's hypothesis spells."""
        return parse_equations(text, self.vocabulary)

    def quantity(self, text: str) -> Quantity:
        """The quantity that a user's text spells."""
        return parse_quantity(text, self.vocabulary)

    @remembered
    def words(self, text: str) -> set[str]:
        """The names, such as icc(g), that a user's text uses."""
        return words_in(text, self.vocabulary)

    @remembered
    def zero(self, equation: Equation) -> Zero | None:
        """The variance that the equation sets to zero, in any spelling, if it does no more."""
        involved = np.flatnonzero(equation.gap(self.generic)[1:]) - self.rank
        if len(involved) != 1 or involved[0] < 0:
            return None
        components = self.design.components
        own, parameters = components[involved[0]], self.generic.copy()
        parameters[self.rank + involved[0]] = 0.0
        if not own.is_variance or equation.gap(parameters)[0] != 0:
            return None
        return Zero(int(involved[0]), own.term, self.entries(int(involved[0])))

    def entries(self, variance: int) -> list[int]:
        """A variance and the covariances of its effect, by their place among the components."""
        involved = (self.design.variances_of == variance).any(axis=1)
        return [int(j) for j in np.flatnonzero(involved)]
