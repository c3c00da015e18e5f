"""A formula's text as words and bracketed groups."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from poquim._common.errors import PoquimError

MOST_NESTING = 30

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<quoted>`[^`]+`)
      | (?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?(?![\w.]))
      | (?P<name>(?:[\w.]|[\u0300-\u036f\u0900-\u0e7f])+)
      | (?P<symbol>\|\||&&|\*\*|//|::|[<>=!]=|%[\w/*]*%|\S)
    )""",
    re.VERBOSE | re.DOTALL,
)
CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Token:
    """A word, or a bracketed group: then `text` is the opening bracket and `inside` the rest."""

    kind: str
    text: str
    source: str
    inside: "Tokens" = ()

    @property
    def name(self) -> str | None:
        """The column that this token could name."""
        return {"name": self.text, "quoted": self.text[1:-1]}.get(self.kind)

    def is_symbol(self, *symbols: str) -> bool:
        return self.kind in ("symbol", "group") and self.text in symbols


Tokens = tuple[Token, ...]


def spelled(tokens: Sequence[Token]) -> str:
    return "".join(token.source for token in tokens).strip()


def tokenize(text: str) -> Tokens:
    stack: list[tuple[re.Match[str] | None, list[Token]]] = [(None, [])]
    for match in _TOKEN.finditer(text.rstrip()):
        kind = match.lastgroup or ""
        word = match[kind]
        if word in "`'\"":
            raise PoquimError(
                f"The formula has a {word} that is never closed, or encloses nothing."
            )
        if word in CLOSERS:
            stack.append((match, []))
            if len(stack) > MOST_NESTING + 1:
                raise PoquimError(f"The formula nests brackets past the limit of {MOST_NESTING}.")
        elif word in CLOSERS.values():
            opener, inside = stack.pop()
            if opener is None or CLOSERS[opener["symbol"]] != word:
                raise PoquimError(
                    f"The formula has unbalanced brackets: the '{word}' at character {match.end()} "
                    "closes nothing."
                )
            source = text[opener.start() : match.end()]
            stack[-1][1].append(Token("group", opener["symbol"], source, tuple(inside)))
        else:
            stack[-1][1].append(Token(kind, word, match[0]))
    opener, tokens = stack[-1]
    if opener is not None:
        raise PoquimError(
            f"The formula has unbalanced brackets: the '{opener['symbol']}' at character "
            f"{opener.end()} is never closed."
        )
    return tuple(tokens)


def split(tokens: Tokens, *symbols: str) -> list[tuple[Token | None, Tokens]]:
    """The runs between these symbols, each with the symbol before it."""
    runs: list[tuple[Token | None, list[Token]]] = [(None, [])]
    for token in tokens:
        if token.is_symbol(*symbols):
            runs.append((token, []))
        else:
            runs[-1][1].append(token)
    return [(symbol, tuple(run)) for symbol, run in runs]
