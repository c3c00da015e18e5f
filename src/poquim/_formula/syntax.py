"""Parse an expression into a tree, with R's precedence. Python's spellings give the same tree."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NoReturn

from poquim._common.errors import PoquimError
from poquim._formula.tokens import Token, Tokens, spelled, split

# A tree any deeper would overflow the stack of the functions that walk it.
MOST_DEPTH = 150
# Each operator as written: its name in the tree, and how tightly it binds.
_BINARY = {
    **dict.fromkeys(("|", "||", "or"), ("|", 1)),
    **dict.fromkeys(("&", "&&", "and"), ("&", 2)),
    **{symbol: (symbol, 4) for symbol in ("==", "!=", "<", ">", "<=", ">=")},
    "in": ("%in%", 4),
    **{symbol: (symbol, 5) for symbol in "+-"},
    **{symbol: (symbol, 6) for symbol in "*/"},
    "//": ("%/%", 6),
    "%": ("%%", 6),
    **{symbol: (symbol, 7) for symbol in ("%in%", "%%", "%/%")},
    ":": (":", 8),
    **dict.fromkeys(("^", "**"), ("^", 10)),
}
_UNARY = {"!": ("!", 3), "not": ("!", 3), "-": ("u-", 9), "+": ("u+", 9), "~": ("!", 9)}
_COMPARISON, _SUM, _POWER = 4, 5, 10
_ATTRIBUTES = ("values", "cat.codes")
_REFUSED = {
    "#": "Remove the comment.",
    "$": "Name the column alone, without its data frame.",
    "::": "Name the function alone, without its package.",
    "[": "An index picks out rows by position, so compute it as a column first.",
}


@dataclass(frozen=True)
class Node:
    """A "number", "text", "column" or "name", or a "call" of the function or operator `text`.

    `keywords` has the name of each argument, or None. Nodes that mean the same are equal.
    """

    kind: str
    text: str
    arguments: tuple["Node", ...] = ()
    keywords: tuple[str | None, ...] = ()
    source: str = field(default="", compare=False)

    def walk(self) -> Iterator["Node"]:
        yield self
        for argument in self.arguments:
            yield from argument.walk()

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(node.text for node in self.walk() if node.kind == "column"))


def _call(name: str, arguments: list[Node], source: str) -> Node:
    return Node("call", name, tuple(arguments), (None,) * len(arguments), source)


def parse(tokens: Tokens, columns: Collection[str], terms: bool = False) -> Node:
    """With `terms`, a run of + and − is one call of "terms", so that it may be of any length."""
    parser = _Parser(tokens, columns, terms)
    node = parser.signed_terms() if terms else parser.expression(0)
    if parser.next is not None:
        parser.fail()
    return node


class _Parser:
    def __init__(self, tokens: Tokens, columns: Collection[str], terms: bool) -> None:
        self.tokens, self.columns, self.terms, self.position = tokens, columns, terms, 0
        self.depth = 0

    @property
    def next(self) -> Token | None:
        return self.tokens[self.position] if self.position < len(self.tokens) else None

    def _operator(self, table: dict[str, tuple[str, int]]) -> tuple[str, int] | None:
        token = self.next
        if token is None or token.kind not in ("symbol", "name"):
            return None
        is_column = token.kind == "name" and table is _UNARY and token.text in self.columns
        return None if is_column else table.get(token.text)

    def _since(self, start: int) -> str:
        return spelled(self.tokens[start : self.position])

    def fail(self) -> NoReturn:
        token, whole = self.next, spelled(self.tokens)[:200]
        if token is not None and token.text in _REFUSED:
            raise PoquimError(
                f"{token.text!r} is not supported in a formula. {_REFUSED[token.text]}"
            )
        words = {word.text for word in self.tokens}
        spaced = [c for c in self.columns if " " in c and set(c.split()) <= words]
        hint = f"Put a name like that in backticks: `{spaced[0]}`." if spaced else ""
        where = "its end" if token is None else repr(token.source.strip()[:30])
        raise PoquimError(
            f"Cannot read '{whole}' in the formula, at {where}. "
            f"{hint or 'Put odd names in backticks.'}"
        )

    def signed_terms(self) -> Node:
        parts = list[Node]()
        while not parts or (self.next is not None and self.next.is_symbol("+", "-")):
            start, negative = self.position, False
            while self.next is not None and self.next.is_symbol("+", "-"):
                negative ^= self.next.text == "-"
                self.position += 1
            self.depth, term = 0, self.expression(_SUM)
            parts.append(_call("u-", [term], self._since(start)) if negative else term)
        return _call("terms", parts, self._since(0))

    def _deeper(self) -> None:
        self.depth += 1
        if self.depth > MOST_DEPTH:
            raise PoquimError(f"An expression in the formula has over {MOST_DEPTH} operators.")

    def expression(self, least: int) -> Node:
        """Operands joined by operators that bind more tightly than `least`."""
        start, last = self.position, 0
        if unary := self._operator(_UNARY):
            self.position += 1
            self._deeper()
            left = _call(unary[0], [self.expression(unary[1])], self._since(start))
        else:
            left = self._operand()
        while (binary := self._operator(_BINARY)) and binary[1] > least:
            if binary[1] == last == _COMPARISON:
                self.fail()
            self.position += 1
            self._deeper()
            right = self.expression(binary[1] - (binary[1] == _POWER))
            left, last = _call(binary[0], [left, right], self._since(start)), binary[1]
        return left

    def _operand(self) -> Node:
        start = self.position
        node = self._atom()
        while (token := self.next) is not None and token.kind == "name" and token.text[0] == ".":
            self.position += 1
            node = self._member(node, token.text[1:], start)
        return node

    def _member(self, owner: Node, name: str, start: int) -> Node:
        """A method or attribute in pandas's spelling, as a call of ".name"."""
        self._deeper()
        if self.next is None or not self.next.is_symbol("("):
            return _call(f".{name}", [owner], self._since(start))
        call = self._arguments(f".{name}", start)
        return Node(
            "call", call.text, (owner, *call.arguments), (None, *call.keywords), call.source
        )

    def _atom(self) -> Node:
        token, start = self.next, self.position
        if token is None or token.kind == "symbol" or (self.terms and token.is_symbol("[")):
            self.fail()
        if token.is_symbol("[") or (token.is_symbol("(") and len(split(token.inside, ",")) > 1):
            return self._arguments("c", start)
        self.position += 1
        source = self._since(start)
        if token.kind == "group":
            inner = parse(token.inside, self.columns, self.terms and token.text == "(")
            return _call("I" if token.text == "{" else "(", [inner], source)
        if token.kind == "number":
            return Node("number", repr(float(token.text.removesuffix("L"))), source=source)
        if token.kind == "string":
            return Node("text", re.sub(r"\\(.)", r"\1", token.text[1:-1]), source=source)
        if token.kind == "quoted":
            return Node("column", token.text[1:-1], source=token.text[1:-1])
        return self._word(token.text, start)

    def _word(self, word: str, start: int) -> Node:
        called = self.next is not None and self.next.is_symbol("(")
        head, _, tail = word.partition(".")
        if word in self.columns and not called:
            return Node("column", word, source=word)
        is_member = tail in _ATTRIBUTES or (called and head not in ("np", "as", "is", "contr"))
        if tail and head in self.columns and is_member:
            return self._member(Node("column", head, source=head), tail, start)
        if not called:
            return Node("name", word, source=word)
        call = self._arguments(word, start)
        if word == "Q" and [argument.kind for argument in call.arguments] == ["text"]:
            return Node("column", call.arguments[0].text, source=call.source)
        return call

    def _arguments(self, name: str, start: int) -> Node:
        """The call whose brackets come next."""
        inside = self.tokens[self.position].inside
        self.position += 1
        arguments, keywords = [], list[str | None]()
        for _, run in split(inside, ","):
            named = len(run) > 2 and run[0].kind == "name" and run[1].is_symbol("=")
            if run:
                keywords.append(run[0].text if named else None)
                arguments.append(parse(run[2:] if named else run, self.columns))
        return Node("call", name, tuple(arguments), tuple(keywords), self._since(start))
