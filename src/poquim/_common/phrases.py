"""The phrasing that messages share."""

import difflib
import unicodedata
from collections.abc import Iterable


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") else c for c in text)


def listing(names: Iterable[object], most: int = 6) -> str:
    """Quote the first few names and count the others."""
    quoted = [f"'{name}'" for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def nearest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the closest valid name, or else lists them."""
    folded = {option.casefold(): option for option in valid}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    if close:
        return f"Did you mean '{folded[close[0]]}'?"
    return f"The choices are {listing(folded.values(), 12)}." if folded else ""


def composed(text: str) -> str:
    """One spelling for text that prints alike, such as an accent typed apart from its letter."""
    return text if text.isascii() else unicodedata.normalize("NFC", text)
