"""What the design alone says about quantities: their names, ranges and zeros."""

import itertools
from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array
from poquim._common.memo import lazy, remembered
from poquim._design.design import Design
from poquim._quantities.parser import parse_equations, parse_quantity
from poquim._quantities.quantity import Equation, Quantity
from poquim._quantities.vocabulary import Vocabulary
from poquim._solver import Structure

# A corner of the space has each variance at zero, at an ordinary size, or at this many times that.
HUGE = 1e60
# All corners are visited for up to this many parameters, and a sample of them otherwise.
FEW_PARAMETERS = 5
# A value beyond this many times its ordinary size is infinite, and one as far below it is zero.
BEYOND = 1e14
# A limit within this share of the end of its range is that end.
ROUNDING = 1e-10


@dataclass(frozen=True)
class Zero:
    """A hypothesis that the variance `component` is zero, which zeroes all the `entries`."""

    component: int
    term: int
    entries: list[int]


class Geometry:
    def __init__(self, design: Design, structure: Structure) -> None:
        self.design, self.structure, self.rank = design, structure, structure.rank

    @lazy
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self.design, self.structure)

    @lazy
    def generic(self) -> Array:
        """Parameters inside the space, at which no quantity vanishes or repeats by accident."""
        is_variance = self.design.is_variance
        values: Array = np.log(np.arange(3.0, 3 + self.rank + len(is_variance)) + np.exp(1.0))
        values[self.rank :] *= np.where(is_variance, 1.0, 0.01)
        return values

    def on_components(self, quantity: Quantity) -> bool:
        return bool(quantity.uses[0] >= self.rank)

    def on_coefficients(self, quantity: Quantity) -> bool:
        return bool(quantity.uses[-1] < self.rank)

    @lazy
    def is_variance(self) -> Array:
        """For each parameter."""
        return np.append(np.zeros(self.rank, dtype=bool), self.design.is_variance)

    def is_bare_variance(self, quantity: Quantity) -> bool:
        first = quantity.uses[0]
        return quantity.program == ((first,),) and bool(self.is_variance[first])

    @remembered
    def is_steep(self, quantity: Quantity) -> bool:
        """Whether the quantity lacks a finite slope where one of its variances is zero."""
        variances = [j for j in quantity.uses if self.is_variance[j]]
        points = self.generic * (np.arange(len(self.generic)) != np.array(variances)[:, None])
        return bool(variances) and not np.isfinite(quantity.gradient(points)).all()

    def component(self, j: int) -> Quantity:
        return Quantity(self.design.component_names[j], ((self.rank + j,),))

    @remembered
    def equations(self, text: str) -> list[Equation]:
        return parse_equations(text, self.vocabulary)

    def quantity(self, text: str) -> Quantity:
        return parse_quantity(text, self.vocabulary)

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

    def with_ends(self, quantity: Quantity, limits: Array, sides: Array) -> Array:
        """The limits, with the end of the range for any that is within rounding of it.

        An undefined limit becomes the end on its side (−1 or 1), since no more is known.
        """
        limits = np.where(np.isnan(limits), np.where(sides < 0, *self.extent(quantity)), limits)
        for end in filter(np.isfinite, self.extent(quantity)):
            limits = np.where(np.abs(limits - end) <= ROUNDING * abs(end), end, limits)
        return np.maximum(limits, 0.0) if quantity.program[-1] in ("exp", "sqrt") else limits

    def extent(self, quantity: Quantity) -> tuple[float, float]:
        """The range of a quantity, as far as the corners of the parameter space show it."""
        if not self.on_components(quantity):
            return -np.inf, np.inf
        return self.range_at_corners(quantity)

    @remembered
    def range_at_corners(self, quantity: Quantity) -> tuple[float, float]:
        """The least and greatest values at the components' corners, for fixed coefficients."""
        design, uses = self.design, [j for j in quantity.uses if j >= self.rank]
        pairs = {
            j: (design.variances_of[j - self.rank] + self.rank).tolist()
            for j in uses
            if not design.is_variance[j - self.rank]
        }
        varied = sorted({*uses, *itertools.chain(*pairs.values())})
        if len(varied) <= FEW_PARAMETERS:
            corners = np.array(list(itertools.product(range(3), repeat=len(varied))))
        else:
            lone = np.eye(len(varied), dtype=int)
            others = np.random.default_rng(0).integers(3, size=(200, len(varied)))
            corners = np.vstack([2 * lone, 2 - 2 * lone, others])
        parameters = np.tile(self.generic, (len(corners), 1))
        parameters[:, varied] *= np.array([0.0, 1.0, HUGE])[corners]
        for j, pair in pairs.items():
            largest = np.sqrt(parameters[:, pair].prod(axis=1))
            parameters[:, j] = (corners[:, varied.index(j)] - 1) * largest
        with np.errstate(all="ignore"):
            found = quantity.at(parameters, slopes=False)
            values, typical = found.number(), abs(quantity.number(self.generic))
        # Unless as zero over zero, a quantity that is undefined at a corner ends somewhere else.
        if np.isnan(typical) or (np.isnan(values) & (found.top[..., 0] != 0)).any():
            return -np.inf, np.inf
        ends = np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
        ends = np.where(np.abs(ends) < BEYOND * typical, ends, [-np.inf, np.inf])
        low, high = (float(f"{end:.13g}") if abs(end) > typical / BEYOND else 0.0 for end in ends)
        return low, high
