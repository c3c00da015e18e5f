"""Results that are computed on first use and kept."""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, Generic, TypeVar, cast

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


class lazy(Generic[T]):
    """`functools.cached_property`, without the lock that Python 3.11 shares among all instances."""

    def __init__(self, function: Callable[[Any], T]) -> None:
        self.function, self.__doc__ = function, function.__doc__

    def __get__(self, owner: Any, _: type | None = None) -> T:
        if owner is None:
            return cast(T, self)
        value = vars(owner)[self.function.__name__] = self.function(owner)
        return value


def remembered(function: F) -> F:
    """Keep results on the first argument, by the other arguments, so that they go when it does."""
    name = function.__qualname__

    @wraps(function)
    def recall(owner: Any, *arguments: Hashable) -> Any:
        memory = vars(owner).setdefault("_memory", {})
        if (name, arguments) not in memory:
            memory[name, arguments] = function(owner, *arguments)
        return memory[name, arguments]

    return cast(F, recall)
