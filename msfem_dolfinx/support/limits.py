"""Limits on the size of the input, set above real use and checked before allocating."""

import ctypes
from contextlib import suppress
from pathlib import Path

import psutil

from .errors import InputError

MAX_CELLS = 10**9
MAX_STEPS = 10**8
MAX_FILE_BYTES = 16 * 2**30
MAX_FORMULA_DEPTH = 100
MAX_FORMULA_LENGTH = 10_000

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def require_cells(count: int, what: str) -> None:
    """Raise an `InputError` if `what` has more than `MAX_CELLS` cells."""
    if count > MAX_CELLS:
        raise InputError(f"{what} has {count:,} cells, and the limit is {MAX_CELLS:,}")


def require_memory(size: float, what: str) -> None:
    """Refuse work that cannot fit in memory.

    Args:
        size: The bytes that are about to be allocated.
        what: What needs them, as the subject of the message.

    Raises:
        InputError: If the machine, or the container or batch job, has less than that left.
    """
    available = psutil.virtual_memory().available
    if limits := _cgroup_limits():
        # A cgroup's own count of its usage includes file cache, which it would give back.
        available = min(available, max(min(limits) - psutil.Process().memory_info().rss, 0))
    if size > available:
        raise InputError(
            f"{what} needs about {size / 2**30:.3g} GiB of memory, "
            f"and {available / 2**30:.3g} GiB is available"
        )


def release_memory() -> None:
    """Give freed memory back to the system, before a stage that needs much.

    glibc keeps what small arrays have freed, and takes fresh pages for large ones.
    """
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))


def _cgroup_limits() -> list[int]:
    """The memory limits of this process's cgroup and its ancestors, in version 1 or 2."""
    files = []
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            for folder in (group, *group.parents):
                if not controllers:
                    files.append(_CGROUP_ROOT / folder / "memory.max")
                elif "memory" in controllers.split(","):
                    files.append(_CGROUP_ROOT / "memory" / folder / "memory.limit_in_bytes")
    limits = []
    for file in files:
        with suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(file.read_text()))
    return limits
