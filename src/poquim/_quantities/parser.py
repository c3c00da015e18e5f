"""The language of quantities: arithmetic over a design's names, and equations between sides."""

import itertools
import re
from typing import Any, NoReturn

import numpy as np

from poquim._common.errors import PoquimError
from poquim._common.phrases import composed, nearest
from poquim._design.dependence.curves import Curve
from poquim._quantities.quantity import Equation, Program, Quantity
from poquim._quantities.vocabulary import Vocabulary

MOST_CHARACTERS = 2000
MOST_NESTING = 30

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_CALL = re.compile(r"(\w+)\s*\(")


def parse_quantity(text: Any, vocabulary: Vocabulary) -> Quantity:
    """The one quantity that the text spells."""
    if isinstance(text, str) and text in vocabulary.words:
        return _needs_parameter(Quantity(text, vocabulary.words[text]))
    sides, *others = _Parser(text, vocabulary).equations()
    if others or len(sides) > 1:
        raise PoquimError(
            f"'{text}' is not one quantity. Leave out '=' and ','; a list takes several."
        )
    return _needs_parameter(sides[0])


def parse_equations(text: Any, vocabulary: Vocabulary) -> list[Equation]:
    """Equations separated by commas, where a = b = c is two."""
    out = []
    for sides in _Parser(text, vocabulary).equations():
        if len(sides) < 2:
            raise PoquimError(f"The hypothesis '{text}' needs '=', as in 'var(g) = 0'.")
        out += [Equation(*pair) for pair in itertools.pairwise(sides)]
    for equation in out:
        _needs_parameter(equation.difference)
    return out


def words_in(text: str, vocabulary: Vocabulary) -> set[str]:
    """The vocabulary's words that the text uses."""
    parser = _Parser(text, vocabulary)
    parser.equations()
    return parser.words


def is_hypothesis(text: Any, vocabulary: Vocabulary) -> bool:
    """Whether the text is an equation, and not a quantity."""
    return len(_Parser(text, vocabulary).equations()[0]) > 1


def _needs_parameter(quantity: Quantity) -> Quantity:
    if not quantity.uses:
        raise PoquimError(f"'{quantity.text}' names no component or coefficient.")
    return quantity


def _power(base: Program, exponent: Program) -> Program:
    """The program of a power. That of a serial correlation is the correlation at another lag.

    It is found as such, since the correlation at a lag of 1 may underflow.
    """
    last, number = base[-1], exponent[0]
    if isinstance(last, Curve) and len(exponent) == 1 and isinstance(number, float):
        curve = last.power(number)
        return (*base, number, "^") if curve is None else (*base[:-1], curve)
    return (*base, *exponent, "^")


class _Parser:
    """A recursive descent through the text. `rest` is still to read, and `words` have been met."""

    def __init__(self, text: Any, vocabulary: Vocabulary) -> None:
        if not isinstance(text, str):
            raise PoquimError(
                f"A quantity must be text, such as 'icc(g)', not {type(text).__name__}."
            )
        if len(text) > MOST_CHARACTERS:
            raise PoquimError(
                f"The expression has {len(text):,} characters; the limit is {MOST_CHARACTERS:,}."
            )
        self.text, self.rest, self.vocabulary = text, composed(text).strip(), vocabulary
        self.words: set[str] = set()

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
        return _power(program, self._signed(depth + 1)) if self._take("^", "**") else program

    def _bracketed(self, depth: int) -> Program:
        program = self._sum(depth + 1)
        if not self._take(")"):
            self._fail("')'")
        return program

    def _atom(self, depth: int) -> Program:
        """The program of the next bracket, number, function call or name in the text."""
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
        if found := vocabulary.match(self.rest):
            self._skip(found[1])
            self.words.add(found[0])
            return vocabulary.words[found[0]]
        if name := re.match(r"(\w+)(?:\s*\([^)]*\))?", self.rest):
            for key, subject in ((name[1], name[1] + "()" * bool(call)), (name[0], name[0])):
                if reason := vocabulary.undefined.get(key):
                    raise PoquimError(f"{subject} is not defined for this model: {reason}")
            # A long list is cut short, so the many coefficients come last.
            words = sorted(vocabulary.words, key=lambda word: word.startswith("coef("))
            raise PoquimError(f"The model has no '{name[0]}'. {nearest(name[0], words)}")
        self._fail("a number or a name such as var(g)")
