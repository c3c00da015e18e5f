"""The text of the argument `correlation`, such as "ar1(time | g)"."""

from dataclasses import dataclass
from typing import NamedTuple

from poquim._common.errors import PoquimError
from poquim._common.phrases import composed
from poquim._formula.formula import MOST_CHARACTERS, column_name
from poquim._formula.tokens import Tokens, spelled, split, tokenize


class Syntax(NamedTuple):
    """Whether a structure takes a time before its bar, and an assumed correlation after a comma.

    With a time and `fewest_sides` of 1, the bar and the subjects may be left out.
    """

    has_time: bool
    may_assume: bool
    fewest_sides: int


KINDS = {"ar1": Syntax(True, True, 1), "cs": Syntax(False, True, 1), "us": Syntax(True, False, 2)}
_FORMS = 'Write "ar1(time | g)", "cs(g)" or "us(visit | g)", with the names of your columns.'


@dataclass(frozen=True)
class CorrelationPart:
    """A structure of this `kind`, within the combinations of any `group` columns.

    `time` is the column before the bar, and `assumed` a correlation that is not to be estimated.
    """

    text: str
    kind: str
    time: str | None
    group: tuple[str, ...]
    assumed: float | None

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns that it uses."""
        return (*self.group, *filter(None, [self.time]))


def parse_correlation(text: object) -> CorrelationPart:
    """The structure that a user's text spells."""
    if not isinstance(text, str) or len(text) > MOST_CHARACTERS:
        raise PoquimError(f"correlation must be a short text, not {type(text).__name__}. {_FORMS}")
    text = " ".join(composed(text).split())
    try:
        tokens = tokenize(text)
    except PoquimError as error:
        raise PoquimError(str(error).replace("The formula", f"correlation '{text}'")) from None
    if len(tokens) != 2 or tokens[0].text not in KINDS or not tokens[1].is_symbol("("):
        raise _unreadable(text)
    kind, (first, *rest) = tokens[0].text, (run for _, run in split(tokens[1].inside, ","))
    sides, timed = [run for _, run in split(first, "|")], int(KINDS[kind].has_time)
    # nlme's users write cs(1 | g).
    sides = sides[1:] if not timed and len(sides) > 1 and spelled(sides[0]) == "1" else sides
    if (
        not KINDS[kind].fewest_sides <= len(sides) <= 1 + timed
        or len(rest) > KINDS[kind].may_assume
    ):
        raise _unreadable(text)
    # In a/b the residuals are correlated within the inner level, as they are in nlme.
    groups = (run for side in sides[timed:] for _, run in split(side, ":", "/"))
    names = [column_name(run) for run in (*sides[:timed], *groups)]
    columns = tuple(filter(None, names))
    if len(set(columns)) < len(names):
        raise _unreadable(text)
    time, assumed = columns[0] if timed else None, _assumed(text, rest[0]) if rest else None
    return CorrelationPart(text, kind, time, columns[timed:], assumed)


def _assumed(text: str, tokens: Tokens) -> float:
    """The correlation that follows a comma."""
    try:
        value = float(spelled(tokens).replace(" ", "").removeprefix("rho="))
    except ValueError:
        raise _unreadable(text) from None
    if not -1 < value < 1:
        raise PoquimError(f"The correlation in {text} must lie strictly between -1 and 1.")
    return value


def _unreadable(text: str) -> PoquimError:
    """The error for text that spells no structure."""
    return PoquimError(
        f"Cannot read correlation '{text}'. {_FORMS} The first two may have an assumed "
        'correlation, as in "cs(study, 0.6)".'
    )
