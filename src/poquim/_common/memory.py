"""How much memory is left, and the refusal of work that needs more."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

from poquim._common.errors import PoquimError

P = ParamSpec("P")
T = TypeVar("T")

# Windows answers none of the questions below, so assume a laptop.
USUAL = 16e9
# Less than this is not worth the time that asking the system takes.
SMALL = 2e7
# Each limit of `ulimit`, with the line of the process's status that counts against it.
_PROCESS_LIMITS = {"address space": "VmSize", "data size": "VmData"}
_CGROUP_LIMITS = {"/sys/fs/cgroup": "memory.max", "/sys/fs/cgroup/memory": "memory.limit_in_bytes"}


def fits_in_memory(needed: float) -> bool:
    """Whether so many bytes are left."""
    return needed <= SMALL or needed <= available_memory()


def check_memory(needed: float, work: str, advice: str) -> None:
    """Refuse work that needs more bytes than are left. `work` is the subject of a sentence."""
    if not fits_in_memory(needed):
        free = available_memory()
        raise PoquimError(
            f"{work} would need about {_size(needed)} of memory, and {_size(free)} is available. "
            f"{advice}"
        )


def within_memory(function: Callable[P, T]) -> Callable[P, T]:
    """The function, with an allocation that fails in spite of the checks refused in plain words."""

    @wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except MemoryError:
            pass  # Leaving the handler frees the arrays that the traceback holds.
        raise PoquimError(
            f"This needs more memory than the {_size(available_memory())} that is available. Try "
            "fewer rows, fixed effects or crossed levels."
        )

    return guarded


def available_memory() -> float:
    """The bytes left under the least of the machine's, the container's and the process's limits."""
    status, limits = _text("/proc/self/status"), _text("/proc/self/limits")

    def used(line: str) -> int:
        return sum(1024 * int(size) for size in re.findall(rf"{line}:\s+(\d+) kB", status))

    left = [limit - used("VmRSS") for limit in _resident_limits()]
    for name, line in _PROCESS_LIMITS.items():
        left += [int(limit) - used(line) for limit in re.findall(rf"Max {name} +(\d+)", limits)]
    return max(float(min(left, default=USUAL)), 0.0)


def _resident_limits() -> Iterator[int]:
    """The physical memory, and the limit of each control group that this process is in."""
    with suppress(AttributeError, ValueError, OSError):
        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    # A cluster's scheduler sets a job's limit on a group between the process's own and the root.
    own = re.findall(r"^\d+:(?:memory)?:/(.*)$", _text("/proc/self/cgroup"), re.MULTILINE)
    for group in {
        Path(),
        *map(Path, own),
        *(above for path in own for above in Path(path).parents),
    }:
        for root, name in _CGROUP_LIMITS.items():
            if (limit := _text(Path(root, group, name)).strip()).isdecimal():
                yield int(limit)


def _text(path: str | Path) -> str:
    """The text of a system file, or nothing if this system has no such file."""
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"
