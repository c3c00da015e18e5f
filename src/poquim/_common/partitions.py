"""Partitions of the rows, each held as the code (N,) of every row's cell."""

import numpy as np

from poquim._common.arrays import Array

# Crossed factors nearly always show themselves in this many rows.
GLANCE = 4096


def distinct(keys: Array) -> tuple[Array, Array]:
    """The distinct values of non-negative 64-bit keys in order, and which of them each key is."""
    bits = len(keys).bit_length()
    if not len(keys) or int(keys.max()).bit_length() + bits > 63:
        return np.unique(keys, return_inverse=True)
    # Sorting keys that carry their places is several times as fast as an argsort.
    packed = keys << bits
    packed |= np.arange(len(keys))
    packed.sort()
    ordered, which = packed >> bits, np.empty(len(keys), dtype=np.intp)
    first = np.append(True, ordered[1:] != ordered[:-1])
    packed &= (1 << bits) - 1
    which[packed] = np.cumsum(first) - 1
    return ordered[first], which


def level_counts(codes: Array, levels: int) -> Array:
    """The number of rows (levels,) in each level, where a code of −1 is in none."""
    return np.bincount(codes.astype(np.intp, copy=False) + 1, minlength=levels + 1)[1:]


def renumbered(codes: Array) -> Array:
    """The codes (n,), numbered from 0 with none unused, in their own order."""
    return np.asarray(np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def enclosing(fine: Array, levels: int, coarse: Array) -> Array | None:
    """The coarse level that holds each fine level, or None if one is not nested in the other."""
    parent = np.zeros(levels, dtype=coarse.dtype)
    for rows in (slice(GLANCE), slice(None))[len(fine) <= GLANCE :]:
        parent[fine[rows]] = coarse[rows]
        if (parent.take(fine[rows]) != coarse[rows]).any():
            return None
    return parent


def joint_codes(first: Array, second: Array, levels: int) -> tuple[Array, Array]:
    """Number the distinct pairs, `second` having `levels` values: the codes, and each one's key."""
    keys = first.astype(np.int64) * levels + second
    span = int(keys.max()) + 1
    if span > 4 * len(keys):
        return distinct(keys)[::-1]
    seen = np.zeros(span, dtype=bool)
    seen[keys] = True
    return (np.cumsum(seen) - 1)[keys], np.flatnonzero(seen)
