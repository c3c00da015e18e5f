"""Values of quantities with their gradients, kept as fractions.

A constraint such as a / b = 2 then becomes a − 2b = 0, which is linear and makes sense at b = 0.
A square root is kept unevaluated for the same reason: sd = 2 becomes var − 4 = 0.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array

# A "jet" (..., 1 + n) holds a value and then its gradient. Leading axes are separate points.


def _times(a: Array, b: Array) -> Array:
    """The jet of the product of two jets."""
    out: Array = a[..., :1] * b
    out[..., 1:] += b[..., :1] * a[..., 1:]
    return out


def _apply(jet: Array, value: Array, slope: Array) -> Array:
    """The jet of a function that has this `value` and `slope` (..., 1) at the jet's value."""
    # An infinite slope must not spread to parameters that the value does not depend on.
    out = np.where(jet == 0, 0.0, jet * slope)
    out[..., :1] = value
    return out


def _power(jet: Array, exponent: float) -> Array:
    """The jet of a power of a jet."""
    base = jet[..., :1]
    return _apply(jet, base**exponent, exponent * base ** (exponent - 1))


def constant(value: float, size: int) -> Array:
    """The jet of a number, among `size` parameters."""
    out = np.zeros(size + 1)
    out[0] = value
    return out


@dataclass(frozen=True, slots=True)
class Value:
    """top / bottom, or its square root. `fixed` says that it depends on no parameter."""

    top: Array
    bottom: Array
    root: bool = False
    fixed: bool = False

    def plain(self) -> "Value":
        """The same value, with any square root worked out."""
        if not self.root:
            return self
        return Value(_power(self.top, 0.5), _power(self.bottom, 0.5), fixed=self.fixed)

    def jet(self) -> Array:
        """The value and then its gradient, (..., 1 + n)."""
        value = self.plain()
        return _times(value.top, _power(value.bottom, -1.0))

    def number(self) -> Array:
        """The value (...) alone."""
        ratio: Array = self.top[..., 0] / self.bottom[..., 0]
        return np.sqrt(ratio) if self.root else ratio

    def __neg__(self) -> "Value":
        value = self.plain()
        return Value(-value.top, value.bottom, fixed=self.fixed)

    def __add__(self, other: "Value") -> "Value":
        a, b, fixed = self.plain(), other.plain(), self.fixed and other.fixed
        if np.array_equal(a.bottom, b.bottom):
            return Value(a.top + b.top, a.bottom, fixed=fixed)
        top = _times(a.top, b.bottom) + _times(b.top, a.bottom)
        return Value(top, _times(a.bottom, b.bottom), fixed=fixed)

    def __sub__(self, other: "Value") -> "Value":
        return self + -other

    def __mul__(self, other: "Value") -> "Value":
        a, b = _alike(self, other)
        return Value(_times(a.top, b.top), _times(a.bottom, b.bottom), a.root, a.fixed and b.fixed)

    def __truediv__(self, other: "Value") -> "Value":
        return self * other.reciprocal()

    def __pow__(self, other: "Value") -> "Value":
        if not other.fixed:
            return (self.log() * other).exp()
        exponent = float(other.number()) / (1 + self.root)
        base = self if exponent >= 0 else self.reciprocal()
        if abs(exponent) == 0.5:
            return Value(base.top, base.bottom, True, self.fixed)
        return Value(
            _power(base.top, abs(exponent)), _power(base.bottom, abs(exponent)), fixed=self.fixed
        )

    def reciprocal(self) -> "Value":
        return Value(self.bottom, self.top, self.root, self.fixed)

    def positive_part(self) -> "Value":
        """The value, but zero where it is negative."""
        top, bottom = np.broadcast_arrays(self.top, self.bottom)
        negative = (top * bottom < 0) & (np.arange(top.shape[-1]) == 0)
        return Value(np.where(negative, 0.0, top), self.bottom, self.root, self.fixed)

    def sqrt(self) -> "Value":
        value = self.plain()
        return Value(value.top, value.bottom, True, self.fixed)

    def log(self) -> "Value":
        return self.through(lambda x: (np.log(x), np.reciprocal(x)))

    def exp(self) -> "Value":
        return self.through(lambda x: (np.exp(x), np.exp(x)))

    def through(self, function: Callable[[Array], tuple[Array, Array]]) -> "Value":
        """The value of a `function` of this value, which returns its slope too."""
        jet = self.jet()
        top = _apply(jet, *function(jet[..., :1]))
        # The divisor's sign is kept, since a change in it shows a pole.
        sign = np.where(self.bottom[..., :1] < 0, -1.0, 1.0)
        return Value(sign * top, sign * constant(1.0, jet.shape[-1] - 1), fixed=self.fixed)

    def gap(self, other: "Value") -> Array:
        """A jet that is zero where the two are equal, with no division and no needless root."""
        a, b = _alike(self, other)
        return (Value(a.top, a.bottom) - Value(b.top, b.bottom)).top


def _alike(a: Value, b: Value) -> tuple[Value, Value]:
    """Two values, both as unevaluated roots if they can be, and otherwise neither."""
    pair = (a, b)
    if any(v.root for v in pair) and all(v.root or (v.fixed and v.number() >= 0) for v in pair):
        a, b = (
            v if v.root else Value(_power(v.top, 2), _power(v.bottom, 2), True, True) for v in pair
        )
        return a, b
    return a.plain(), b.plain()
