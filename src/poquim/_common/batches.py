"""Records of arrays that have a first axis for the responses of a batch, or none for one response.

A mask has that axis alone, so for one response it is a single Boolean. Where a mask marks every
response nothing is copied, and so one response never needs an axis of its own.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from poquim._common.arrays import Array

# A named tuple of such arrays.
R = TypeVar("R", bound=tuple[Array, ...])


def some(mask: Array | bool) -> bool:
    """`np.any`, without the overhead that it has on one response's single Boolean."""
    return bool(mask.any() if isinstance(mask, np.ndarray) else mask)


def every(mask: Array | bool) -> bool:
    """`np.all`, without the overhead that it has on one response's single Boolean."""
    return bool(mask.all() if isinstance(mask, np.ndarray) else mask)


def either(mask: Array | bool, marked: Array, others: Array) -> Array:
    """For each response, its part of the first array if it is marked, and else of the second."""
    if not isinstance(mask, np.ndarray) or not mask.ndim:
        return marked if mask else others
    return np.where(np.reshape(mask, (-1, *[1] * (marked.ndim - 1))), marked, others)


def within(mask: Array, inner: Array) -> Array:
    """The mask of those marked responses that `inner`, a mask of them alone, marks too."""
    if every(mask):
        return inner
    out = mask.copy()
    out[mask] = inner
    return out


def chosen(record: R, mask: Array) -> R:
    """The record of the responses that the mask marks."""
    return record if every(mask) else type(record)(*(each[mask] for each in record))


def merged(record: R, mask: Array, part: R) -> R:
    """A copy of the record in which the marked responses have the values of `part`, in order."""
    if every(mask):
        return part
    out = type(record)(*(each.copy() for each in record))
    for whole, values in zip(out, part, strict=True):
        whole[mask] = values
    return out


def joined(parts: Sequence[R], places: Sequence[Array]) -> R:
    """One record from several, each of whose responses goes to its place."""
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate(places))
    return type(parts[0])(*(np.concatenate(each)[order] for each in zip(*parts, strict=True)))
