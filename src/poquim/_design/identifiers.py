"""The one way to match identifiers: between data, pedigrees, kinship matrices and new rows.

An identifier *matches* another that has its spelling. Failing that, it matches the same number in
another form, as 7 does '007', if that form belongs to one identifier on each side. Two that differ
only in case, spacing, stray marks or leading zeros are *lookalikes*, which stay apart.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from poquim._common.arrays import Array, Index
from poquim._common.errors import PoquimError
from poquim._common.memo import lazy
from poquim._common.phrases import composed, listing

# A number as programs write one. An exponent needs its sign, since 1E5 may be a well on a plate.
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]\d{1,3})?", re.ASCII)
# What a spreadsheet or a float makes of an identifier of twelve digits or more.
_SHORTENED = re.compile(r"\d\.\d+[eE]\+0?(1[1-9]|[2-9]\d)", re.ASCII)
# Stray marks and leading zeros, in labels that are joined by NUL.
_STRAY = re.compile(r"(?<![^\0])[.,;]+|(\.0+|[.,;]+)(?![^\0])")
_PADDING = re.compile(r"0(?<![\d.]0)0*(?=\d)", re.ASCII)


@dataclass(frozen=True, eq=False)
class Identifiers:
    """The `spelled` text of each identifier, and whether it `was_number`, with no spelling."""

    spelled: pd.Index
    was_number: Array

    @staticmethod
    def of(labels: pd.Index) -> "Identifiers":
        """The identifiers that these labels stand for, with no spaces around them."""
        given = labels.tolist()
        if labels.dtype.kind in "iu":
            return Identifiers(_index(map(str, given)), np.ones(len(given), dtype=bool))
        if labels.dtype == np.float32:  # As a double, its 7.1 would be 7.0999999.
            given = [float(str(label)) for label in labels.to_numpy()]
        numbers = np.array([isinstance(label, Real) for label in given], dtype=bool)
        return Identifiers(_index(map(_spelled, given)), numbers)

    def __len__(self) -> int:
        return len(self.spelled)

    def __getitem__(self, chosen: Index) -> "Identifiers":
        return Identifiers(self.spelled[chosen], self.was_number[chosen])

    def extended(self, others: "Identifiers") -> "Identifiers":
        """These identifiers, followed by each spelling of the others once."""
        others = others[~others.spelled.duplicated()]
        return Identifiers(
            self.spelled.append(others.spelled), np.append(self.was_number, others.was_number)
        )

    @lazy
    def _values(self) -> pd.Index:
        """Each identifier in its number's shortest form, or as it is if it is no number."""
        if self.was_number.all():
            return self.spelled
        return _index(map(_shortest, self.spelled.tolist()))

    def find(self, wanted: "Identifiers") -> Array:
        """The place among these of the match of each wanted identifier, or −1 if it has none.

        A number that could stand for several spellings is refused.
        """
        places = _places(self.spelled, wanted.spelled)
        if (places >= 0).all() and (self.was_number.all() or not wanted.was_number.any()):
            return places
        by_value = _places(self._values, wanted._values)
        if (
            unclear := wanted.was_number & (by_value < 0) & wanted._values.isin(self._values)
        ).any():
            number = wanted._values[unclear][0]
            raise PoquimError(
                f"The number {number} could be any of the identifiers "
                f"{listing(self.spelled[self._values == number])}. Read its column as text."
            )
        others = np.flatnonzero((places < 0) & (by_value >= 0))
        if not len(others):
            return places
        has_number = wanted.was_number[others] | self.was_number[by_value[others]]
        # Only a whole number has other forms as text: 1.1 and 1.10 may be two pups of a litter.
        is_whole = np.array([value.isdecimal() for value in wanted._values[others]], dtype=bool)
        same = others[(has_number | is_whole) & ~wanted._has_rival[others]]
        places[same] = by_value[same]
        return places

    @property
    def _has_rival(self) -> Array:
        """Whether each identifier shares its value with one that has other leading zeros.

        '007' and '7' in one column are two identifiers, though '7.0' and '7' are not.
        """
        zeros = [len(word) - len(word.lstrip("0")) for word in self.spelled.tolist()]
        forms = pd.DataFrame({"value": self._values, "zeros": zeros}).drop_duplicates()["value"]
        return np.asarray(self._values.isin(forms[forms.duplicated()]))

    def padding_cautions(self, wanted: "Identifiers", places: Array, subject: str) -> list[str]:
        """A caution if some texts found their `places` only with leading zeros ignored."""
        texts = np.flatnonzero((places >= 0) & ~wanted.was_number)
        texts = texts[~self.was_number[places[texts]]]
        pairs = zip(
            wanted.spelled[texts].tolist(), self.spelled[places[texts]].tolist(), strict=True
        )
        padded = [(a, b) for a, b in pairs if a != b and "0" in (a[0], b[0])]
        if not padded:
            return []
        return [
            f"{len(padded):,} of {subject} matched only with leading zeros ignored, such as "
            f"'{padded[0][0]}' with '{padded[0][1]}'. If those are not the same, rename one."
        ]

    def near_misses(self, unmatched: "Identifiers") -> str:
        """Words for each unmatched identifier that has a lookalike among these, or nothing."""
        if not len(unmatched) or (self.was_number.all() and unmatched.was_number.all()):
            return ""
        groups = lookalikes([*unmatched.spelled.tolist(), *self.spelled.tolist()])
        asked = set(unmatched.spelled.tolist())
        pairs = [f"'{a}' is not '{b}'" for a, *_, b in groups if a in asked]
        return ", ".join(pairs[:4]) + f" and {len(pairs) - 4:,} more" * (len(pairs) > 4)

    def like(self, labels: pd.Index) -> pd.Index:
        """These identifiers as whole numbers, if they all are and the labels are numbers."""
        words = self.spelled.tolist()
        if labels.dtype.kind in "iuf" and all(s.isdecimal() and len(s) < 19 for s in words):
            numbers = pd.Index([int(s) for s in words])
            return numbers if numbers.is_unique else self.spelled
        return self.spelled


def lookalikes(words: list[str]) -> list[list[str]]:
    """Each set of words that differ only in case, spacing, stray marks or leading zeros."""
    text = "".join(unicodedata.normalize("NFKC", "\0".join(words)).casefold().split())
    if any(mark in text for mark in ".,;"):
        text = _STRAY.sub("", text)
    keys = text.split("\0")
    if len(set(map(len, keys))) > 1:  # Labels of one length cannot differ in padding alone.
        keys = _PADDING.sub("", text).split("\0")
    if len(keys) != len(words) or len(set(keys)) == len(words):
        return []
    groups = defaultdict(list)
    for key, word in zip(keys, words, strict=True):
        groups[key].append(word)
    return [group for group in groups.values() if len(group) > 1]


def rounding_fault(subject: str, labels: pd.Index) -> str | None:
    """Words for identifiers that have lost their last digits as floats, or None if none has."""
    if labels.dtype.kind == "f":
        precision = np.finfo(getattr(labels.dtype, "numpy_dtype", labels.dtype)).nmant + 1
        rounded = labels[np.abs(labels.to_numpy(float)) >= 2.0**precision].tolist()
    elif labels.dtype.kind == "O":
        rounded = [label for label in labels.tolist() if _is_rounded(label)]
    else:
        return None
    if not rounded:
        return None
    return (
        f"{subject} has identifiers, such as {rounded[0]}, with more digits than their floats "
        "hold, so different ones may have been rounded to the same. Read them from their source "
        "as text or as whole numbers."
    )


def check_unrounded(subject: str, labels: pd.Index) -> None:
    """Refuse identifiers that have lost their last digits, and could match the wrong ones."""
    if fault := rounding_fault(subject, labels):
        raise PoquimError(fault)


def _is_rounded(label: object) -> bool:
    if isinstance(label, str):
        return "+" in label and bool(_SHORTENED.fullmatch(label))
    return isinstance(label, float) and abs(label) >= 2.0**53


def _index(words: Iterable[str]) -> pd.Index:
    return pd.Index(list(words), dtype=object)


def _spelled(label: object) -> str:
    """A label as text, with 12.0 written as 12, and a date with no time of day."""
    if isinstance(label, str):
        return composed(label.strip())
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label).removesuffix(" 00:00:00")


def _shortest(word: str) -> str:
    """A number's text with no needless zeros, or any other word as it is."""
    if (word.isdecimal() and word[0] != "0") or not _NUMBER.fullmatch(word):
        return word
    value = Decimal(word)
    return str(int(value)) if value == value.to_integral_value() else str(float(value))


def _places(known: pd.Index, wanted: pd.Index) -> Array:
    """The place of each wanted word among the known ones, or −1 unless it is there just once."""
    if known.is_unique:
        return np.asarray(known.get_indexer(wanted))
    once = np.flatnonzero(~known.duplicated(keep=False))
    out: Array = np.append(once, -1)[known[once].get_indexer(wanted)]
    return out
