"""Rewrite parts of an R formula for formulaic, which reads calls as Python.

Every column gets an alias, so its name may be anything and is never itself evaluated.
"""

import ast
import keyword
import re
import warnings
from collections.abc import Sequence
from functools import reduce

from poquim._design.formula import CLOSERS, Token, Tokens, spelled
from poquim._design.functions import ADVICE, CONSTANTS, FACTOR_FUNCTIONS, FUNCTIONS, KNOWN
from poquim._errors import PoquimError, nearest

MOST_FIXED_TERMS = 4096
_OPERATORS = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "%in%": "in"}
_REFUSED = {
    "%%": "Write np.mod(a, b).",
    "%/%": "Write floor(a / b).",
    "\0": "Remove it.",
    "#": "Remove the comment.",
    "$": "Name the column alone, without its data frame.",
    "::": "Name the function alone, without its package.",
}


class Translator:
    """Collects `columns` (alias to name and whether it is taken as a factor) and `labels`."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)
        self.columns: dict[str, tuple[str, bool]] = {}
        self.labels: dict[str, str] = {}

    def alias(self, name: str, factor: bool = False) -> str:
        if name not in self.names:
            spaced = [other for other in self.names if name in re.split(r"[^\w.]+", other)]
            hint = f"Put a name like that in backticks: `{spaced[0]}`." if spaced else ""
            raise PoquimError(
                f"The data have no column '{name}'. {hint or nearest(name, self.names)}"
            )
        alias = f"_{'f' if factor else 'v'}{self.names.index(name)}_"
        self.columns[alias] = name, factor
        self.labels[alias] = name
        return alias

    def terms(self, tokens: Tokens) -> str:
        """Terms joined by the formula's own operators."""
        _check_symbols(tokens)
        if _size(tokens) > MOST_FIXED_TERMS:
            raise PoquimError(
                f"'{spelled(tokens)[:60]}' expands past the limit of {MOST_FIXED_TERMS:,} terms."
            )
        out, i = [], 0
        while i < len(tokens):
            token, end = tokens[i], _call_end(tokens, i)
            if end > i + 1 or token.is_symbol("{"):
                code = self.expression(token.inside if end == i + 1 else tokens[i:end])
                # R codes TRUE and FALSE as a factor.
                code = f"C({code})" if _is_logical(ast.parse(code, mode="eval").body) else code
                self.labels.setdefault(code, spelled(tokens[i:end]))
                out.append(code if re.fullmatch(r"_[fv]\d+_", code) else f"{{{code}}}")
            elif token.text == ".":
                raise PoquimError("'.' for all other columns is not supported. List the columns.")
            elif token.name is not None:
                out.append(self.alias(token.name))
            elif token.is_symbol("("):
                out.append(f"({self.terms(token.inside)})")
            elif token.kind == "number" or token.is_symbol(
                "+", "-", "*", "/", ":", "^", "**", "%in%"
            ):
                out.append(token.text)
            else:
                raise PoquimError(
                    f"{spelled([token])} has no meaning in '{spelled(tokens)}'. Put arithmetic "
                    "inside I(), and odd names in backticks."
                )
            i = end
        return " ".join(out)

    def expression(self, tokens: Tokens) -> str:
        """Arithmetic and calls, as Python."""
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(self._code(tokens).strip(), mode="eval")
            return ast.unparse(_Elementwise().visit(tree))
        except (SyntaxError, RecursionError, MemoryError, UnicodeError):
            raise PoquimError(
                f"Cannot read '{spelled(tokens)[:200]}' in the formula. Put odd names in "
                "backticks, and write a range such as 1:3 as c(1, 2, 3)."
            ) from None

    def _code(self, tokens: Tokens, caller: str = "") -> str:
        _check_symbols(tokens)
        out: list[str] = []
        for i, token in enumerate(tokens):
            after = tokens[i + 1] if i + 1 < len(tokens) else None
            if token.kind == "group":
                called = out[-1] if i and tokens[i - 1].kind == "name" else ""
                if called == "Q" and len(token.inside) == 1 and token.inside[0].kind == "string":
                    out[-1] = self.alias(token.inside[0].text[1:-1])
                else:
                    out.append(token.text + self._code(token.inside, called) + CLOSERS[token.text])
            elif token.name is not None:
                whole = i == 0 and (after is None or after.is_symbol(","))
                attribute = (
                    i > 0 and tokens[i - 1].kind in ("group", "quoted") and token.text[0] == "."
                )
                out.append(
                    token.text
                    if attribute
                    else self._word(token, after, whole and caller in FACTOR_FUNCTIONS)
                )
            elif token.kind == "number":
                out.append(token.text.removesuffix("L"))
            else:
                out.append(_OPERATORS.get(token.text, token.text))
        return " ".join(out)

    def _word(self, token: Token, after: Token | None, factor: bool) -> str:
        word = token.text
        head, dot, tail = word.partition(".")
        called = after is not None and after.is_symbol("(")
        if token.kind == "quoted":
            return self.alias(word[1:-1], factor)
        if after is not None and after.is_symbol("="):
            return word.replace(".", "_")
        if word in self.names and not called:
            return self.alias(word, factor)
        if called and (advice := ADVICE.get(word, ADVICE.get(tail))):
            raise PoquimError(f"{word}() is not supported in a formula. {advice}")
        if word.replace(".", "_") in FUNCTIONS and called:
            return word.replace(".", "_")
        if dot and head in ("np", "contr"):
            return word
        if dot and head in self.names and (called or tail in ("values", "str", "cat")):
            return self.alias(head) + dot + tail
        if word in CONSTANTS or keyword.iskeyword(word):
            return CONSTANTS.get(word, word)
        if word in KNOWN and (called or word[0].isupper() or word in ("int", "float", "str")):
            return word
        if called:
            raise PoquimError(
                f"The formula calls an unknown function {word}(). {nearest(word, sorted(KNOWN))}"
            )
        return self.alias(word)


def _check_symbols(tokens: Tokens) -> None:
    for token in tokens:
        if token.text in _REFUSED:
            raise PoquimError(
                f"{token.text!r} is not supported in a formula. {_REFUSED[token.text]}"
            )


def _is_logical(node: ast.expr) -> bool:
    if not isinstance(node, ast.Call):
        return isinstance(node, ast.Compare)
    name = ast.unparse(node.func)
    if name == "I" and node.args:
        return _is_logical(node.args[0])
    return name.startswith(("np.logical_", "np.isin"))


def _call_end(tokens: Tokens, start: int) -> int:
    """Where the call that starts here ends, with any indexing or methods after it."""
    end = start + 1
    if tokens[start].kind == "name":
        while end < len(tokens) and (
            tokens[end].is_symbol("(", "[") or (end > start + 1 and tokens[end].text[0] == ".")
        ):
            end += 1
    return end


def _size(tokens: Tokens) -> float:
    """An upper bound on the number of terms, found without expanding them."""
    total, run, last, operator = 0.0, 0.0, 0.0, "+"
    for before, token in zip((None, *tokens), tokens, strict=False):
        if token.kind == "symbol":
            operator = token.text
        elif not (token.kind == "group" and before is not None and before.kind != "symbol"):
            size = _size(token.inside) if token.text == "(" else 1.0
            if operator in ("^", "**") and token.kind == "number":
                run *= max(last, 1.0) ** (min(float(token.text.removesuffix("L")), 20.0) - 1)
            elif operator in "+-":
                total, run = total + run, size
            else:
                run = {"*": run * size + run + size, "/": run + size}.get(operator, run * size)
            run, last = min(run, 1e9), min(size, 1e9)
    return total + run


class _Elementwise(ast.NodeTransformer):
    """R's &, | and ! bind as loosely as Python's and, or and not, but work on whole columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        name = "np.logical_and" if isinstance(node.op, ast.And) else "np.logical_or"
        values: list[ast.expr] = [self.visit(value) for value in node.values]
        return reduce(lambda a, b: _call(name, a, b), values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        negates = isinstance(node.op, ast.Not | ast.Invert)
        return _call("np.logical_not", node.operand) if negates else node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        is_in = isinstance(node.ops[0], ast.In) and len(node.ops) == 1
        return _call("np.isin", node.left, node.comparators[0]) if is_in else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        # Python's whole numbers never overflow, so a tower of powers would never finish.
        if isinstance(node.op, ast.Pow) and isinstance(node.left, ast.Constant):
            return _call("np.float_power", node.left, node.right)
        return node


def _call(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function), list(arguments), [])
