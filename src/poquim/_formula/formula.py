"""Split an lme4-style formula into its response, fixed part, offsets and random terms."""

from collections.abc import Iterator
from dataclasses import dataclass

from poquim._common.errors import PoquimError
from poquim._common.phrases import composed
from poquim._formula.tokens import Token, Tokens, spelled, split, tokenize

MOST_CHARACTERS = 20_000
MOST_TERMS = 30


@dataclass(frozen=True)
class RandomPart:
    """The `group` columns go by the `name`, which differs from theirs inside ide()."""

    effects: Tokens
    group: tuple[str, ...]
    name: str
    independent: bool
    source: str


@dataclass(frozen=True)
class Formula:
    text: str
    response: Tokens
    fixed: Tokens
    offsets: tuple[Tokens, ...]
    random: tuple[RandomPart, ...]
    words: frozenset[str]

    @property
    def groups(self) -> list[str]:
        """The names of the grouping factors."""
        return list(dict.fromkeys(part.name for part in self.random))


def parse_formula(text: str, response: bool = True) -> Formula:
    """The parts of a formula's text: any response, the fixed terms, offsets and random terms."""
    if not isinstance(text, str):
        raise PoquimError(
            f"The formula must be text, such as 'y ~ x + (1 | g)', not {type(text).__name__}."
        )
    if len(text) > MOST_CHARACTERS:
        raise PoquimError(
            f"The formula has {len(text):,} characters; the limit is {MOST_CHARACTERS:,}."
        )
    text = composed(text)
    tokens = tokenize(text)
    sides = [run for _, run in split(tokens, "~")]
    if len(sides) != 2 or bool(sides[0]) != response:
        example = "y ~ x + (1 | g)" if response else "~ x + (1 | g)"
        need = "a response" if response else "nothing"
        raise PoquimError(f"The formula needs one '~' with {need} before it, as in '{example}'.")
    fixed: list[Token] = []
    offsets, random = [], []
    for sign, run in split(sides[1], "+", "-"):
        while len(run) == 1 and len(run[0].inside) == 1 and _has_bar(run) and run[0].text == "(":
            run = run[0].inside
        is_random = (
            len(run) == 1 and run[0].text == "(" and len(split(run[0].inside, "|", "||")) > 1
        )
        is_offset = len(run) == 2 and run[0].text == "offset" and run[1].is_symbol("(")
        if (is_random or is_offset) and sign is not None and sign.text == "-":
            raise PoquimError(f"{spelled(run)} cannot be subtracted. Leave it out instead.")
        if is_random:
            random.extend(_random_parts(run[0]))
        elif is_offset:
            offsets.append(run[1].inside)
        elif len(run) == 2 and run[0].text in _RESIDUAL_STRUCTURES and run[1].is_symbol("("):
            raise _in_formula(run)
        elif _has_bar(run):
            raise PoquimError(
                f"'{spelled(run)}' has a '|' outside a random term. Give each its own brackets and "
                "add it to the rest: y ~ x + (1 | g) + (x | h)."
            )
        elif run:
            fixed.extend([sign, *run] if sign and (fixed or sign.text == "-") else run)
        elif sign is not None and (sign.text == "-" or sign is sides[1][-1]):
            raise PoquimError(f"The formula has a '{sign.text}' with no term after it.")
    if not sides[1]:
        raise PoquimError("The formula has nothing after '~'. For a mean alone, write y ~ 1.")
    check_term_count(len(random))
    return Formula(
        " ".join(text.split()),
        sides[0],
        tuple(fixed),
        tuple(offsets),
        tuple(random),
        frozenset(_words(tokens)),
    )


def check_term_count(count: int) -> None:
    if count > MOST_TERMS:
        raise PoquimError(f"The model has {count} random terms; the limit is {MOST_TERMS}.")


def _words(tokens: Tokens) -> Iterator[str]:
    """Everything that could be a column's name."""
    for token in tokens:
        if token.kind == "string":
            yield token.text[1:-1]
        elif token.name is not None:
            yield from {token.name, token.name.partition(".")[0]}
        yield from _words(token.inside)


def _has_bar(tokens: Tokens) -> bool:
    """Whether a bar stands in the formula's own grammar, rather than as "or" inside a call."""
    for before, token in zip((None, *tokens), tokens, strict=False):
        called = before is not None and before.kind == "name" and before.text not in _STRUCTURES
        if token.is_symbol("|", "||") or (
            token.text == "(" and not called and _has_bar(token.inside)
        ):
            return True
    return False


# Covariance structures of other packages, which would otherwise pass for function calls.
_RESIDUAL_STRUCTURES = ("us", "ar1", "cs")
_STRUCTURES = (*_RESIDUAL_STRUCTURES, "diag", "toep", "homdiag")


def _in_formula(call: Tokens) -> PoquimError:
    """The error for us(), ar1() or cs() in a formula, which shows the argument to use."""
    kind, sides = call[0].text, [run for _, run in split(call[1].inside, "|")]
    group = spelled(sides[-1]) or "g"
    names = [token.source.strip() for token in sides[0] if token.name] if len(sides) > 1 else []
    inside = group if kind == "cs" else f"{names[0] if len(names) == 1 else 'time'} | {group}"
    return PoquimError(
        f"{spelled(call)} cannot stand in the formula, where mmrm and glmmTMB give it different "
        f'meanings. For correlated residuals, pass correlation="{kind}({inside})", or '
        f"--correlation to the command. For random effects, write a term such as (x | {group})."
    )


def _random_parts(bracket: Token) -> list[RandomPart]:
    """The random terms in one bracket: several if its groups nest, as in (1 | a/b)."""
    source = spelled([bracket])
    sides = split(bracket.inside, "|", "||")
    if len(sides) != 2 or not all(run for _, run in sides) or _has_bar(sides[0][1]):
        raise PoquimError(f"{source} needs effects, one '|' and a group, as in (1 | g) or (x | g).")
    (_, effects), (bar, grouping) = sides
    assert bar is not None
    parts: list[RandomPart] = []
    group: tuple[str, ...] = ()
    if len(grouping) == 2 and grouping[0].text == "ide" and grouping[1].is_symbol("("):
        column = _group_name(grouping[1].inside, source)
        return [RandomPart(effects, (column,), f"ide({column})", bar.text == "||", source)]
    for _, level in split(grouping, "/"):
        group += tuple(_group_name(run, source) for _, run in split(level, ":"))
        parts.append(RandomPart(effects, group, ":".join(group), bar.text == "||", source))
    if len(set(group)) < len(group):
        raise PoquimError(f"{source} names a grouping column twice.")
    return parts


def column_name(tokens: Tokens) -> str | None:
    """The column that the tokens name, perhaps as a factor, or None if they are more than that."""
    if len(tokens) == 2 and tokens[0].text in ("factor", "as.factor", "as.character", "C"):
        tokens = tokens[1].inside
    return tokens[0].name if len(tokens) == 1 else None


def _group_name(tokens: Tokens, source: str) -> str:
    if (name := column_name(tokens)) is not None:
        return name
    raise PoquimError(
        f"The group in {source} must be a column, a:b for the combinations of two, or a/b for b "
        "within a. For crossed factors write (1 | a) + (1 | b). Put a name with spaces in "
        "backticks."
    )
