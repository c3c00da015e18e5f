"""What the design alone says about quantities: their names, ranges and zeros."""

import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from poquim._arrays import Array
from poquim._design.design import Design
from poquim._design.term import INTERCEPT
from poquim._inference.quantity import Equation, Quantity, Vocabulary

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class Zero:
    """A hypothesis that the variance `component` is zero, which zeroes all the `entries`."""

    component: int
    term: int
    entries: list[int]


def remembered(function: F) -> F:
    """Keep results in the `memory` of the first argument, so that they go when it does."""

    @wraps(function)
    def recall(owner: Any, *arguments: Hashable) -> Any:
        key = function.__name__, arguments
        if key not in owner.memory:
            owner.memory[key] = function(owner, *arguments)
        return owner.memory[key]

    return cast(F, recall)


class Geometry:
    def __init__(self, design: Design) -> None:
        self.design, self.rank = design, len(design.fixed_names)
        self.vocabulary = Vocabulary(design.fixed_names, design.components, _why_no_shares(design))
        self.memory: dict[Hashable, Any] = {}
        # Parameters inside the space, at which no quantity vanishes or repeats by accident.
        values = np.log(np.arange(3.0, 3 + self.rank + design.layout.size) + np.e)
        values[self.rank :] *= np.where(design.layout.is_variance, 1.0, 0.01)
        self.generic: Array = values

    def on_components(self, quantity: Quantity) -> bool:
        return quantity.uses[0] >= self.rank

    def on_coefficients(self, quantity: Quantity) -> bool:
        return quantity.uses[-1] < self.rank

    @remembered
    def equations(self, text: str) -> list[Equation]:
        return self.vocabulary.equations(text)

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
        involved = (self.design.layout.variances_of == variance).any(axis=1)
        return [int(j) for j in np.flatnonzero(involved)]

    @remembered
    def extent(self, quantity: Quantity) -> tuple[float, float]:
        """The range of a quantity, as far as the corners of the parameter space show it."""
        if not self.on_components(quantity):
            return -np.inf, np.inf
        layout = self.design.layout
        pairs = {
            j: (layout.variances_of[j - self.rank] + self.rank).tolist()
            for j in quantity.uses
            if not layout.is_variance[j - self.rank]
        }
        varied = sorted({*quantity.uses, *itertools.chain(*pairs.values())})
        if len(varied) <= 5:
            corners = np.array(list(itertools.product(range(3), repeat=len(varied))))
        else:
            lone = np.eye(len(varied), dtype=int)
            others = np.random.default_rng(0).integers(3, size=(200, len(varied)))
            corners = np.vstack([2 * lone, 2 - 2 * lone, others])
        values = []
        for corner in corners:
            parameters = self.generic.copy()
            parameters[varied] *= np.array([0.0, 1.0, 1e60])[corner]
            for j, pair in pairs.items():
                parameters[j] = (corner[varied.index(j)] - 1) * np.sqrt(parameters[pair].prod())
            values.append(quantity.number(parameters))
        typical = abs(quantity.number(self.generic))
        ends = np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
        ends = np.where(np.abs(ends) < 1e14 * typical, ends, [-np.inf, np.inf])
        low, high = (float(f"{end:.13g}") if abs(end) > 1e-14 * typical else 0.0 for end in ends)
        return low, high


def _why_no_shares(design: Design) -> str | None:
    """Why a component has no one share of the total variance, or None if it has."""
    for term in design.terms:
        if term.effects != (INTERCEPT,):
            return (
                f"with the slope in {term.label}, the total variance depends on the covariate. "
                "Write the share at a value that you choose, from var() and cov()."
            )
        if design.weights.roots is None and not term.plain:
            squares = (term.matrix**2).sum(axis=1) / term.transform[0, 0] ** 2
            if not np.allclose(squares, 1.0, rtol=0.0, atol=1e-6):
                return (
                    f"the rows of Z '{term.group}' do not have unit length, so its variance is not "
                    "its share of each row's. Write the ratio that you mean with var()."
                )
    return None
