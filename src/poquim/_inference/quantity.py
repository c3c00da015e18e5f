"""The language of quantities: arithmetic over var(...), sd, cov, cor, icc and coef."""

import itertools
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from poquim._arrays import Array
from poquim._design.design import Component
from poquim._design.term import INTERCEPT
from poquim._errors import PoquimError, nearest
from poquim._inference.arithmetic import Value, constant

MOST_CHARACTERS = 2000
MOST_NESTING = 30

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
}
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_CALL = re.compile(r"(\w+)\s*\(")

# A postfix program: a float is a number, a tuple the sum of those parameters, a string an operator.
Program = tuple[float | tuple[int, ...] | str, ...]


@dataclass(frozen=True)
class Quantity:
    """A function of the parameters: the coefficients and then the components."""

    text: str
    program: Program

    @staticmethod
    def of_number(value: float) -> "Quantity":
        # As a fraction, infinity is an ordinary value.
        return Quantity(
            f"{value:g}", (value,) if np.isfinite(value) else (np.sign(value), 0.0, "/")
        )

    @cached_property
    def uses(self) -> list[int]:
        return sorted({i for step in self.program if isinstance(step, tuple) for i in step})

    def then(self, *steps: float | str) -> "Quantity":
        return Quantity(self.text, (*self.program, *steps))

    def minus(self, other: "Quantity") -> "Quantity":
        return Quantity(f"{self.text} - ({other.text})", (*self.program, *other.program, "-"))

    def at(self, parameters: Array) -> Value:
        """Call this with floating-point warnings off: a zero variance is an ordinary argument."""
        size = len(parameters)
        one, stack = constant(1.0, size), list[Value]()
        for step in self.program:
            if isinstance(step, tuple):
                top = np.zeros(size + 1)
                for i in step:
                    top[0] += parameters[i]
                    top[i + 1] += 1.0
                stack.append(Value(top, one))
            elif not isinstance(step, str):
                stack.append(Value(constant(step, size), one, fixed=True))
            elif step in _UNARY:
                stack.append(_UNARY[step](stack.pop()))
            else:
                right = stack.pop()
                stack.append(_BINARY[step](stack.pop(), right))
        return stack[0]

    def number(self, parameters: Array) -> float:
        with np.errstate(all="ignore"):
            return self.at(parameters).number()

    def gradient(self, parameters: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.at(parameters).jet()[1:]


@dataclass(frozen=True)
class Equation:
    left: Quantity
    right: Quantity

    @cached_property
    def difference(self) -> Quantity:
        return self.left.minus(self.right)

    def gap(self, parameters: Array) -> Array:
        """A value that is zero where the equation holds, and then its gradient."""
        with np.errstate(all="ignore"):
            return self.left.at(parameters).gap(self.right.at(parameters))


class Vocabulary:
    """The names that one design defines. `no_shares` says why icc() is undefined, if it is."""

    def __init__(
        self, coefficients: Sequence[str], components: Sequence[Component], no_shares: str | None
    ) -> None:
        self.no_shares = no_shares
        self.words: dict[str, Program] = {f"coef({n})": ((i,),) for i, n in enumerate(coefficients)}
        self.synonyms = {"coef((Intercept))": "coef(Intercept)"}
        place = {c: i for i, c in enumerate(components, len(coefficients))}
        variance = {(c.term, c.first): (i,) for c, i in place.items() if c.is_variance}
        for c, i in place.items():
            self.words[c.name] = ((i,),)
            if c.is_variance:
                self.words[f"sd({c.subject})"] = ((i,), "sqrt")
                self.words[f"icc({c.subject})"] = ((i,), tuple(place.values()), "/")
                kinds, spelling = ("var", "sd"), f"{c.group}, {c.first}"
            else:
                first, second = variance[c.term, c.first], variance[c.term, c.second]
                self.words[f"cor({c.subject})"] = ((i,), first, second, "*", "sqrt", "/")
                kinds, spelling = ("cov", "cor"), f"{c.group}, {c.second}, {c.first}"
            self.synonyms |= {f"{kind}({spelling})": f"{kind}({c.subject})" for kind in kinds}
        self.synonyms |= {f"{k}(Residual)": f"{k}(residual)" for k in ("var", "sd", "icc")}

    @cached_property
    def _spellings(self) -> dict[str, str]:
        known = {other: word for other, word in self.synonyms.items() if word in self.words}
        return known | {word: word for word in self.words}

    def match(self, text: str) -> tuple[str, int] | None:
        """The name that `text` starts with, and its length there. Names may hold any character."""
        exact = [s for s in self._spellings if text.startswith(s)]
        if exact:
            return self._spellings[max(exact, key=len)], max(map(len, exact))
        loose = {_squeezed(spelling): word for spelling, word in self._spellings.items()}
        for end in (m.end() for m in re.finditer(r"\)", text)):
            if (word := loose.get(_squeezed(text[:end]))) is not None:
                return word, end
        return None

    def quantity(self, text: Any) -> Quantity:
        if isinstance(text, str) and text in self.words and not text.startswith("icc"):
            return Quantity(text, self.words[text])
        sides, *others = _Parser(text, self).equations()
        if others or len(sides) > 1:
            raise PoquimError(
                f"'{text}' is not one quantity. Leave out '=' and ','; a list takes several."
            )
        return _needs_parameter(sides[0])

    def equations(self, text: Any) -> list[Equation]:
        """Equations separated by commas, where a = b = c is two."""
        out = []
        for sides in _Parser(text, self).equations():
            if len(sides) < 2:
                raise PoquimError(f"The hypothesis '{text}' needs '=', as in 'var(g) = 0'.")
            out += [Equation(*pair) for pair in itertools.pairwise(sides)]
        for equation in out:
            _needs_parameter(equation.difference)
        return out

    def is_hypothesis(self, text: Any) -> bool:
        return len(_Parser(text, self).equations()[0]) > 1


@contextmanager
def within_range(text: str) -> Iterator[None]:
    """Refuse an expression whose working overflows."""
    try:
        with np.errstate(over="raise", invalid="ignore", divide="ignore"):
            yield
    except (ArithmeticError, np.linalg.LinAlgError):
        raise PoquimError(f"'{text}' leads to numbers too large to compute with.") from None


def _squeezed(text: str) -> str:
    return re.sub(r"[\s`]", "", text).replace(f",({INTERCEPT})", f",{INTERCEPT}")


def _needs_parameter(quantity: Quantity) -> Quantity:
    if not quantity.uses:
        raise PoquimError(f"'{quantity.text}' names no component or coefficient.")
    return quantity


class _Parser:
    def __init__(self, text: Any, vocabulary: Vocabulary) -> None:
        if not isinstance(text, str):
            raise PoquimError(
                f"A quantity must be text, such as 'icc(g)', not {type(text).__name__}."
            )
        if len(text) > MOST_CHARACTERS:
            raise PoquimError(
                f"The expression has {len(text):,} characters; the limit is {MOST_CHARACTERS:,}."
            )
        self.text, self.rest, self.vocabulary = text, text.strip(), vocabulary

    def equations(self) -> list[list[Quantity]]:
        out = [[self._side()]]
        while self.rest:
            if self._take("==", "="):
                out[-1].append(self._side())
            elif self._take(",", ";"):
                out.append([self._side()])
            elif self.rest[0] in "<>!":
                raise PoquimError(
                    f"'{self.text}' is an inequality. Write the null hypothesis with '=', and set "
                    "the alternative to 'greater' or 'less'."
                )
            else:
                self._fail("an operator")
        return out

    def _side(self) -> Quantity:
        before = self.rest
        program = self._sum(0)
        return Quantity(before[: len(before) - len(self.rest)].strip(), program)

    def _skip(self, length: int) -> None:
        self.rest = self.rest[length:].lstrip()

    def _take(self, *symbols: str) -> str | None:
        for symbol in symbols:
            if self.rest.startswith(symbol):
                self._skip(len(symbol))
                return symbol
        return None

    def _fail(self, expected: str) -> NoReturn:
        where = f"'{self.rest[:30]}'" if self.rest else "its end"
        raise PoquimError(f"Cannot read '{self.text}': expected {expected} at {where}.")

    def _sum(self, depth: int) -> Program:
        program = self._product(depth)
        while symbol := self._take("+", "-"):
            program += (*self._product(depth), symbol)
        return program

    def _product(self, depth: int) -> Program:
        program = self._signed(depth)
        while symbol := self._take("*", "/"):
            program += (*self._signed(depth), symbol)
        return program

    def _signed(self, depth: int) -> Program:
        if depth > MOST_NESTING:
            raise PoquimError(f"The expression nests past the limit of {MOST_NESTING}.")
        if symbol := self._take("-", "+"):
            return self._signed(depth + 1) + ("negate",) * (symbol == "-")
        program = self._atom(depth)
        return (*program, *self._signed(depth + 1), "^") if self._take("^", "**") else program

    def _bracketed(self, depth: int) -> Program:
        program = self._sum(depth + 1)
        if not self._take(")"):
            self._fail("')'")
        return program

    def _atom(self, depth: int) -> Program:
        vocabulary = self.vocabulary
        if self._take("("):
            return self._bracketed(depth)
        if number := _NUMBER.match(self.rest):
            if not np.isfinite(float(number[0])):
                self._fail("a finite number")
            self._skip(number.end())
            return (float(number[0]),)
        call = _CALL.match(self.rest)
        if call and call[1] in ("sqrt", "log", "exp"):
            self._skip(call.end())
            return (*self._bracketed(depth), call[1])
        if call and call[1] == "icc" and vocabulary.no_shares:
            raise PoquimError(f"icc() is not defined for this model: {vocabulary.no_shares}")
        if found := vocabulary.match(self.rest):
            self._skip(found[1])
            return vocabulary.words[found[0]]
        if name := re.match(r"\w+(?:\s*\([^)]*\))?", self.rest):
            valid = [
                w for w in vocabulary.words if not (vocabulary.no_shares and w.startswith("icc"))
            ]
            raise PoquimError(f"The model has no '{name[0]}'. {nearest(name[0], valid)}")
        self._fail("a number or a name such as var(g)")
