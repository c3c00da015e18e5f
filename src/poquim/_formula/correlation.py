"""The text of the argument `correlation`, such as "ar1(time | g)"."""

from dataclasses import dataclass

from poquim._common.errors import PoquimError
from poquim._common.phrases import composed
from poquim._formula.formula import MOST_CHARACTERS, column_name
from poquim._formula.tokens import Tokens, spelled, split, tokenize

# Each structure, with the column that it takes before a bar, if any.
KINDS = {"ar1": "time", "cs": None, "us": "visit"}
_FORMS = 'Write "ar1(time | g)", "cs(g)" or "us(visit | g)", with the names of your columns.'


@dataclass(frozen=True)
class CorrelationPart:
    """A structure of this `kind`, within the combinations of the `group` columns.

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
    *before, group = (run for _, run in split(first, "|"))
    if kind == "cs" and list(map(spelled, before)) == ["1"]:
        before = []
    if len(before) != (KINDS[kind] is not None) or len(rest) > (kind != "us"):
        raise _unreadable(text)
    # In a/b the residuals are correlated within the inner level, as they are in nlme.
    names = [column_name(run) for run in (*before, *(run for _, run in split(group, ":", "/")))]
    columns = tuple(filter(None, names))
    if len(set(columns)) < len(names):
        raise _unreadable(text)
    time, assumed = columns[0] if before else None, _assumed(text, rest[0]) if rest else None
    return CorrelationPart(text, kind, time, columns[len(before) :], assumed)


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
