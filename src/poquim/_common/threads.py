"""Who gets the cores: BLAS for a large dense block, and our own loops otherwise."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
P = TypeVar("P")
# Past this many, memory is the bottleneck.
MOST_THREADS = 4
# NumPy and SciPy each have a BLAS pool, and on short calls the idle one spins against the busy one.
# Only a dense block this large has calls long enough to gain.
LARGE_BLOCK = 2500
_threads = ContextVar("threads", default=1)


@cache
def _pools() -> list[Any]:
    import scipy.linalg  # noqa: F401  (so that its BLAS is found too)

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _SingleBlas:
    """BLAS's limit is the whole process's, so the first fit in sets it and the last restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.before: list[int] = []

    def acquire(self) -> int:
        """Returns the number of threads that BLAS had."""
        with self.lock:
            if not self.holders:
                self.before = [pool.num_threads for pool in _pools()]
                for pool in _pools():
                    pool.set_num_threads(1)
            self.holders += 1
            return min(self.before, default=MOST_THREADS)

    def release(self) -> None:
        with self.lock:
            self.holders -= 1
            if not self.holders:
                for pool, count in zip(_pools(), self.before, strict=True):
                    pool.set_num_threads(count)


_single = _SingleBlas()
_CORES = min(MOST_THREADS, os.cpu_count() or 1)


@contextmanager
def blas_threads(dense_size: int = 0) -> Iterator[None]:
    """One BLAS thread, unless a dense block is large. `in_threads` may use those that BLAS had."""
    if dense_size >= LARGE_BLOCK:
        yield
        return
    token = _threads.set(min(_CORES, _single.acquire()))
    try:
        yield
    finally:
        _threads.reset(token)
        _single.release()


def in_threads(function: Callable[[P], T], parts: Sequence[P]) -> list[T]:
    """The result for each part, in order. NumPy and SciPy release the GIL on long arrays."""
    if len(parts) < 2 or _threads.get() == 1:
        return [function(part) for part in parts]
    with ThreadPoolExecutor(_threads.get()) as pool:
        return list(pool.map(function, parts))
