"""What the machine offers: memory and threads."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
# Past this many, memory is the bottleneck.
MOST_THREADS = 4
_threads = ContextVar("threads", default=1)


@cache
def available_memory() -> float:
    """Bytes that a fit may use: physical memory, or a container's or address-space limit."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with suppress(OSError):
        text = Path("/proc/self/limits").read_text()
        limits.extend(map(int, re.findall(r"Max address space +(\d+)", text)))
    # Windows answers none of these; assume a laptop.
    return float(min(limits, default=16e9))


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (so that its BLAS is found too)

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_threads(dense_size: int = 0) -> Iterator[None]:
    """One BLAS thread, unless a dense block is large. `in_threads` may use those that BLAS had.

    NumPy and SciPy each have a pool, and on short calls the idle one spins against the busy one.
    """
    pools = [pool.num_threads for pool in _controller().lib_controllers]
    small = dense_size < 2500
    token = _threads.set(min([MOST_THREADS, os.cpu_count() or 1, *pools]) if small else 1)
    try:
        with _controller().limit(limits=1 if small else None):
            yield
    finally:
        _threads.reset(token)


def in_threads(function: Callable[[slice], T], parts: Sequence[slice]) -> list[T]:
    """The result for each part, in order. NumPy and SciPy release the GIL on long arrays."""
    if len(parts) < 3 or _threads.get() == 1:
        return [function(part) for part in parts]
    # The first runs alone, and fills the caches that the others read.
    first = function(parts[0])
    with ThreadPoolExecutor(_threads.get()) as pool:
        return [first, *pool.map(function, parts[1:])]
