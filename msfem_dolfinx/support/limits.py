"""Limits on the size of the input, set above real use and checked before allocating."""

import ctypes
import resource
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import psutil

from .errors import InputError
from .parallel import shared_failure

MAX_CELLS = 10**9
MAX_STEPS = 10**8
MAX_REPORTS = 10**6
MAX_FILE_BYTES = 16 * 2**30
MAX_FORMULA_DEPTH = 100
MAX_FORMULA_LENGTH = 10_000

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def require_cells(count: int, what: str) -> None:
    """Raise an `InputError` if `what` has more than `MAX_CELLS` cells."""
    if count > MAX_CELLS:
        raise InputError(f"{what} has {count:,} cells, and the limit is {MAX_CELLS:,}")


def require_memory(size: float, what: str, comm: MPI.Comm = MPI.COMM_SELF) -> None:
    """Refuse work that cannot fit in memory.

    Args:
        size: The bytes that this rank is about to allocate.
        what: What needs them, as the subject of the message.
        comm: The ranks that allocate together. Those of one machine share its memory.

    Raises:
        InputError: If the machine, the container, the batch job or the process has less left.
    """
    held, here = psutil.Process().memory_info(), MPI.Get_processor_name()
    ranks = [row for name, *row in comm.allgather((here, size, held.rss)) if name == here]
    together, resident = map(sum, zip(*ranks, strict=True))
    # A cgroup's own count of its usage includes file cache, which it would give back.
    shared = min([psutil.virtual_memory().available, *(n - resident for n in _cgroup_limits())])
    demands: list[tuple[float, float, str]] = [(together, shared, "")]
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        demands.append((size, address_space - held.vms, " under ulimit -v"))
    with shared_failure(comm):
        for needed, available, where in demands:
            if needed > (available := max(available, 0)):
                raise InputError(
                    f"{what} needs about {needed / 2**30:.3g} GiB of memory, "
                    f"and {available / 2**30:.3g} GiB is available{where}"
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
