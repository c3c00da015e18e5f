"""A quantity as a small program over the parameters: the coefficients, and then the components."""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.memo import lazy
from poquim._design.dependence.curves import Curve
from poquim._quantities.arithmetic import Value, constant

_BINARY = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
_UNARY: dict[str, Callable[[Value], Value]] = {
    "negate": operator.neg,
    "sqrt": Value.sqrt,
    "log": Value.log,
    "exp": Value.exp,
    "invert": Value.reciprocal,
    "positive_part": Value.positive_part,
}


class Function(Protocol):
    """A step that arithmetic cannot spell."""

    @property
    def uses(self) -> Sequence[int]:
        """The parameters that it depends on."""

    def jet(self, parameters: Array, slopes: bool) -> Array:
        """The value and its gradient (..., 1 + n), which may be left as zeros unless `slopes`."""


# A postfix program. A float is a number, a tuple the sum of those parameters, and a string an
# operator. A curve takes a correlation's z to the correlation.
Step = float | tuple[int, ...] | str | Curve | Function
Program = tuple[Step, ...]


def weighted_sum(weights: Array, first: int) -> Program:
    """The sum of each weight times its parameter, counting from `first`."""
    program: Program = (tuple((first + np.flatnonzero(weights == 1)).tolist()),)
    for i, weight in enumerate(weights.tolist(), first):
        if weight not in (0, 1):
            program += ((i,), weight, "*", "+")
    return program


@dataclass(frozen=True)
class Quantity:
    """A function of the parameters: the coefficients and then the components."""

    text: str
    program: Program

    @staticmethod
    def of_number(value: float) -> "Quantity":
        """A number as a quantity."""
        # As a fraction, infinity is an ordinary value.
        return Quantity(
            f"{value:g}", (value,) if np.isfinite(value) else (np.sign(value), 0.0, "/")
        )

    @lazy
    def uses(self) -> list[int]:
        """The parameters that it depends on, in order."""
        steps = (step for step in self.program if not isinstance(step, float | int | str | Curve))
        return sorted(
            {i for step in steps for i in (step if isinstance(step, tuple) else step.uses)}
        )

    @lazy
    def extended(self) -> "Quantity":
        """This quantity, but with a root or a log of a negative number read as that of zero.

        A correlation of zero is given a slope.
        """
        nudged = (step.nudged() if isinstance(step, Curve) else step for step in self.program)
        steps = (("positive_part", step) if step in ("sqrt", "log") else (step,) for step in nudged)
        return Quantity(self.text, tuple(each for group in steps for each in group))

    @property
    def curve(self) -> Curve | None:
        """The curve of a correlation, if the quantity is just that, and otherwise None."""
        return self.program[-1] if isinstance(self.program[-1], Curve) else None

    @property
    def inner(self) -> "Quantity":
        """This quantity without its last step."""
        return Quantity(self.text, self.program[:-1])

    def equal_to(self, value: float) -> "Equation":
        """The equation that gives this quantity a value."""
        return Equation(self, Quantity.of_number(value))

    def then(self, *steps: float | str) -> "Quantity":
        """This quantity, with further steps of a program applied to it."""
        return Quantity(self.text, (*self.program, *steps))

    def minus(self, other: "Quantity") -> "Quantity":
        return Quantity(f"{self.text} - ({other.text})", (*self.program, *other.program, "-"))

    def at(self, parameters: Array, slopes: bool = True) -> Value:
        """The value and gradient at each of the points `parameters` (..., n).

        Call this with floating-point warnings off: a zero variance is an ordinary argument.
        """
        size = parameters.shape[-1]
        one, stack = constant(1.0, size), list[Value]()
        for step in self.program:
            if isinstance(step, tuple):
                top = np.zeros((*parameters.shape[:-1], size + 1))
                for i in step:
                    top[..., 0] += parameters[..., i]
                    top[..., i + 1] += 1.0
                stack.append(Value(top, one))
            elif isinstance(step, float | int):
                stack.append(Value(constant(step, size), one, fixed=True))
            elif isinstance(step, Curve):
                stack.append(stack.pop().through(step.at))
            elif not isinstance(step, str):
                stack.append(Value(step.jet(parameters, slopes), one))
            elif step in _UNARY:
                stack.append(_UNARY[step](stack.pop()))
            else:
                right = stack.pop()
                stack.append(_BINARY[step](stack.pop(), right))
        return stack[0]

    def values(self, parameters: Array) -> Array:
        """The value (...) at each of the points (..., n)."""
        with np.errstate(all="ignore"):
            return self.at(parameters, slopes=False).number()

    def number(self, parameters: Array) -> float:
        """The value at one point (n,)."""
        return float(self.values(parameters))

    def gradient(self, parameters: Array) -> Array:
        """The gradient (..., n) at each of the points (..., n)."""
        with np.errstate(all="ignore"):
            return self.at(parameters).jet()[..., 1:]


def places_of(quantities: Sequence[Quantity]) -> dict[Quantity, list[int]]:
    """Each distinct quantity, with its places in the sequence."""
    out: dict[Quantity, list[int]] = {}
    for i, quantity in enumerate(quantities):
        out.setdefault(quantity, []).append(i)
    return out


@np.errstate(all="ignore")
def jets_at(quantities: Sequence[Quantity], points: Array) -> tuple[Array, Array]:
    """Quantity i at point i of (..., n, parameters): its jet, and the value of its divisor."""
    *shape, size = points.shape
    jets, divisors = np.empty((*shape, 1 + size)), np.empty(shape)
    for quantity, own in places_of(quantities).items():
        found = quantity.extended.at(points[..., own, :])
        jets[..., own, :], divisors[..., own] = found.jet(), found.bottom[..., 0]
    return jets, divisors


@dataclass(frozen=True)
class Equation:
    """The hypothesis that two quantities are equal."""

    left: Quantity
    right: Quantity

    @lazy
    def difference(self) -> Quantity:
        """The left side less the right."""
        return self.left.minus(self.right)

    @property
    def tested(self) -> tuple[Quantity, float]:
        """A quantity, and the number that the equation gives it."""
        if self.left.uses and self.right.uses:
            return self.difference, 0.0
        own, other = (self.left, self.right) if self.left.uses else (self.right, self.left)
        return own, other.number(np.zeros(0))

    def gap(self, parameters: Array) -> Array:
        """A value that is zero where the equation holds, and then its gradient."""
        with np.errstate(all="ignore"):
            return self.left.at(parameters).gap(self.right.at(parameters))


@contextmanager
def within_range(text: str) -> Iterator[None]:
    """Refuse an expression whose working overflows."""
    try:
        with np.errstate(over="raise", invalid="ignore", divide="ignore"):
            yield
    except (ArithmeticError, np.linalg.LinAlgError):
        raise PoquimError(f"'{text}' leads to numbers too large to compute with.") from None
