"""Expand a formula's operators into terms, and decide which factors give up a column.

The algebra is formulaic's. It sees only an alias for each variable, never the user's text.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache

import pandas as pd

from poquim._common.errors import PoquimError
from poquim._formula.syntax import Node, parse
from poquim._formula.tokens import Tokens, spelled

MOST_FIXED_TERMS = 4096
_OPERATORS = ("terms", "(", "u-", "u+", "*", "/", ":", "^", "%in%")

# A product of variables, by number, each with whether it gives up a column.
Piece = tuple[tuple[int, bool], ...]


@dataclass(frozen=True)
class FixedTerm:
    """A term's variables, and the pieces whose columns span it. The intercept has no variables."""

    variables: tuple[int, ...]
    pieces: tuple[Piece, ...]


@dataclass(frozen=True)
class _Expansion:
    """Some of the algebra as formulaic reads it, its variables, and a bound on its terms."""

    code: str
    variables: frozenset[int]
    most: int


class Terms:
    """The right side of a formula, or the effects before a bar."""

    def __init__(self, tokens: Tokens, columns: Collection[str]) -> None:
        self.source = spelled(tokens) or "1"
        self.variables: list[Node] = []
        self.intercept = True
        found = self._expand(parse(tokens, columns, terms=True), False) if tokens else None
        self._code = found.code if found else ""

    def expand(self, spans: tuple[bool, ...]) -> tuple[FixedTerm, ...]:
        """The terms in order, given which variables span the intercept, as factors do."""
        return _structure(self._code, self.intercept, spans)

    def _expand(self, node: Node, negative: bool) -> _Expansion | None:
        """None stands for no term at all, which is what the intercept's 0 and 1 leave."""
        if node.kind == "number" and float(node.text) in (0, 1):
            self.intercept = (float(node.text) == 1) != negative
            return None
        if node.kind in ("number", "text") or (node.kind == "call" and not _is_variable(node)):
            if node.kind != "call" or node.text not in _OPERATORS:
                raise PoquimError(
                    f"{node.source} has no meaning in '{self.source}'. Put arithmetic inside I(), "
                    "and odd names in backticks."
                )
            return self._bounded(self._operate(node, negative))
        if node not in self.variables:
            self.variables.append(node)
        number = self.variables.index(node)
        return _Expansion(f"v{number}", frozenset([number]), 1)

    def _operate(self, node: Node, negative: bool) -> _Expansion | None:
        if node.text in ("(", "u+"):
            return self._expand(node.arguments[0], negative)
        if node.text in ("terms", "u-"):
            return self._sum(node.arguments if node.text == "terms" else (node,), negative)
        left = self._expand(node.arguments[0], negative)
        if node.text == "^":
            return self._power(left, node.arguments[1])
        right = self._expand(node.arguments[1], negative)
        if left is None or right is None:
            raise PoquimError(
                f"'{node.source}' has no meaning: 0 and 1 only add or remove the intercept."
            )
        variables, product = left.variables | right.variables, left.most * right.most
        if node.text == "%in%":
            within = ":".join(f"v{number}" for number in sorted(right.variables))
            return _Expansion(f"({left.code}):{within}", variables, left.most)
        sizes = {":": product, "*": product + left.most + right.most, "/": left.most + right.most}
        return _Expansion(f"({left.code}){node.text}({right.code})", variables, sizes[node.text])

    def _sum(self, nodes: tuple[Node, ...], negative: bool) -> _Expansion | None:
        code, variables, most = "", frozenset[int](), 0
        for node in nodes:
            removed = (node.kind, node.text) == ("call", "u-")
            part = self._expand(node.arguments[0] if removed else node, negative != removed)
            if part is not None and (code or not removed):
                inner = part.code if part.code.isalnum() else f"({part.code})"
                code += f" {'-' if removed else '+'} {inner}" if code else inner
                variables, most = variables | part.variables, most + part.most * (not removed)
        return _Expansion(code, variables, most) if code else None

    def _power(self, base: _Expansion | None, exponent: Node) -> _Expansion:
        if base is None or exponent.kind != "number" or not float(exponent.text).is_integer():
            raise PoquimError(
                f"A power in '{self.source}' must be a whole number, on terms. For a square, write "
                "I(x^2)."
            )
        order = min(max(int(float(exponent.text)), 1), base.most, len(base.variables))
        most = sum(math.comb(base.most, size) for size in range(1, order + 1))
        # A repeated product drops duplicates as it goes, which formulaic's own power does not.
        return _Expansion("*".join([f"({base.code})"] * order), base.variables, most)

    def _bounded(self, found: _Expansion | None) -> _Expansion | None:
        if found is None:
            return None
        most = min(found.most, 2 ** len(found.variables) - 1)
        if most > MOST_FIXED_TERMS:
            raise PoquimError(
                f"'{self.source[:60]}' expands past the limit of {MOST_FIXED_TERMS:,} terms."
            )
        return _Expansion(found.code, found.variables, most)


def _is_variable(call: Node) -> bool:
    return call.text not in _OPERATORS and (call.text[0].isalpha() or call.text[0] in "._")


@lru_cache(maxsize=256)
def _structure(code: str, intercept: bool, spans: tuple[bool, ...]) -> tuple[FixedTerm, ...]:
    summands = list(dict.fromkeys(code.split(" + "))) if code else []
    if all(summand.isalnum() for summand in summands):
        # A plain sum needs no formulaic, whose import would double a small fit's time.
        out, spanned = [FixedTerm((), ((),))] * intercept, intercept
        for number in (int(summand[1:]) for summand in summands):
            out.append(FixedTerm((number,), (((number, spans[number] and spanned),),)))
            spanned |= spans[number]
        return tuple(out)
    from formulaic import ModelSpec

    example = {f"v{i}": pd.Categorical([0, 1]) if s else [0.0, 1.0] for i, s in enumerate(spans)}
    spec = ModelSpec(formula=f"{int(intercept)} + {code}").get_model_matrix(pd.DataFrame(example))
    return tuple(
        FixedTerm(
            tuple(int(factor.expr[1:]) for factor in row.term.factors if factor.expr != "1"),
            tuple(
                tuple((int(each.factor.expr[1:]), each.reduced) for each in piece.factors)
                for piece in row.scoped_terms
            ),
        )
        for row in spec.model_spec.structure
    )
