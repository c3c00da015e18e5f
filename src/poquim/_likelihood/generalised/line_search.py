"""How much of a Newton step in the linear predictor to take."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")
# A step that moves no η by more than this cannot overshoot, and is taken without a look.
SAFE = 0.2
# No step moves any η by more than this. Where a mean is far too small, Newton's is all but endless.
LONGEST = 30.0
# Where a mean is far too large, Newton's step in its log is just short of 1, however far the way.
CRAWLING = 0.9, 1.1


def line_search(
    here: T, after: Callable[[float], T], height: Callable[[T], float], size: float
) -> T:
    """The point `after` a share of a step from `here`, which is no lower in `height`.

    The whole step moves some η by `size`. It is halved until it rises, or doubled while it does.
    """
    share = LONGEST / max(size, LONGEST)
    there = after(share)
    if size < SAFE:
        return there
    before, reached = height(here), height(there)
    while not reached >= before and share * size > SAFE:
        share /= 2
        reached = height(there := after(share))
    while share >= 1 and CRAWLING[0] < size < CRAWLING[1]:
        share *= 2
        if share > LONGEST or not (higher := height(further := after(share))) > reached:
            break
        there, reached = further, higher
    return there
