"""How much memory the machine offers."""

import os
import re
from contextlib import suppress
from functools import cache
from pathlib import Path

# Windows answers none of the questions below, so assume a laptop.
USUAL = 16e9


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
    return float(min(limits, default=USUAL))
