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
_CORES = min(MOST_THREADS, os.cpu_count() or 1)
# BLAS's limit is the whole process's, and only the thread that set it can be sure to restore it. So
# one thread at a time sets it, and fits in other threads leave it alone.
_limiting = threading.Lock()


@cache
def _pools() -> Any:
    import scipy.linalg  # noqa: F401  (so that its BLAS is found too)

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_threads(dense_size: int = 0) -> Iterator[None]:
    """One BLAS thread, unless a dense block is large. `in_threads` may use those that BLAS had."""
    if dense_size >= LARGE_BLOCK or not _limiting.acquire(blocking=False):
        yield
        return
    token = _threads.set(min([_CORES, *(pool.num_threads for pool in _pools().lib_controllers)]))
    try:
        with _pools().limit(limits=1):
            yield
    finally:
        _threads.reset(token)
        _limiting.release()


def in_threads(function: Callable[[P], T], parts: Sequence[P]) -> list[T]:
    """The result for each part, in order. NumPy and SciPy release the GIL on long arrays."""
    if len(parts) < 2 or _threads.get() == 1:
        return [function(part) for part in parts]
    with ThreadPoolExecutor(_threads.get()) as pool:
        return list(pool.map(function, parts))
