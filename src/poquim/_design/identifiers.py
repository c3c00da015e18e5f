"""Identifiers that match whether they were read as numbers or as text."""

import re
from collections import Counter
from decimal import Decimal

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.phrases import composed

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", re.ASCII)


def spellings(labels: pd.Index) -> pd.Index:
    """The labels as text, with 12.0 written as 12."""

    def spell(label: object) -> str:
        if isinstance(label, float | np.floating) and float(label).is_integer():
            return str(int(label))
        return composed(str(label).strip())

    return pd.Index([spell(label) for label in labels.tolist()], dtype=object)


def match(known: pd.Index, wanted: pd.Index) -> Array:
    """The place of each wanted spelling among the known ones, or −1.

    One that is absent is tried as a number, so that 7 finds '007' unless there is also a '07'.
    """
    places: Array = known.get_indexer(wanted)
    absent = [i for i in np.flatnonzero(places < 0).tolist() if _NUMBER.fullmatch(wanted[i])]
    if absent:
        numbers = [(Decimal(s), i) for i, s in enumerate(known.tolist()) if _NUMBER.fullmatch(s)]
        counts = Counter(number for number, _ in numbers)
        by_value = {number: i for number, i in numbers if counts[number] == 1}
        places[absent] = [by_value.get(Decimal(wanted[i]), -1) for i in absent]
    return places


def like(members: pd.Index, labels: pd.Index) -> pd.Index:
    """The members as whole numbers, if they all are and the data's labels are numbers."""
    if labels.dtype.kind in "iuf" and all(s.isdecimal() and len(s) < 19 for s in members.tolist()):
        numbers = pd.Index([int(s) for s in members.tolist()])
        return numbers if numbers.is_unique else members
    return members
