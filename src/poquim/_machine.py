"""What the machine offers: memory and BLAS threads."""

import os
import re
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController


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


def blas_threads(dense_size: int = 0) -> AbstractContextManager[Any]:
    """One BLAS thread, unless a dense block is large.

    NumPy and SciPy each have a pool, and on short calls the idle one spins against the busy one.
    """
    limit: AbstractContextManager[Any] = _controller().limit(
        limits=1 if dense_size < 2500 else None
    )
    return limit
