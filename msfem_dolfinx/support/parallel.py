"""Small collective helpers. Every rank of the communicator must call them."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from .errors import InputError, OtherMass, SolverError

Array = NDArray[np.float64]
Indices = NDArray[np.integer]
Mask = NDArray[np.bool_]


@contextmanager
def shared_failure(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what any rank raises in the block, so that none waits for ever.

    The block itself must not communicate.
    """
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    # Only a class and a text travel, as not every exception can be pickled.
    kinds = (OtherMass, InputError, SolverError, OSError, MemoryError)
    kind = next((k for k in kinds if isinstance(failure, k)), RuntimeError)
    text = repr(failure) if kind is RuntimeError else str(failure)
    kind, text = comm.bcast((kind, text), root=first)
    if failure is not None and comm.rank == first:
        raise failure
    raise kind(text)


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold every BLAS to one thread. Each would start one for each core, on each rank."""
    with _thread_pools().limit(limits=1):
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0, and give every rank its result or its failure."""
    with shared_failure(comm):
        result = work() if comm.rank == 0 else None
    return pkl5.Intracomm(comm).bcast(result)  # plain bcast ends at 2 GiB before MPI 4


def total(comm: MPI.Comm, values: Array, op: MPI.Op = MPI.SUM) -> Array:
    """Sum an array over the ranks. That takes half the messages of `allreduce`, which pickles."""
    if comm.size == 1:
        return values
    result = np.empty(np.shape(values))
    comm.Allreduce(np.ascontiguousarray(values, dtype=float), result, op)
    return result


def largest(comm: MPI.Comm, values: Array) -> float:
    """The largest magnitude in a distributed array; infinite if any entry is not finite."""
    local = float(max(values.max(initial=0.0), -values.min(initial=0.0)))
    local = math.inf if math.isnan(local) else local
    return local if comm.size == 1 else total(comm, np.array([local]), MPI.MAX).item()


def norm(comm: MPI.Comm, values: Array) -> float:
    """The 2-norm of a distributed vector, also where its squares underflow or overflow."""
    with np.errstate(over="ignore", invalid="ignore"):
        square = float(values.dot(values))
    if 1e-250 < (square := square if comm.size == 1 else comm.allreduce(square)) < 1e250:
        return math.sqrt(square)
    scale = largest(comm, values)
    if scale in (0.0, np.inf):
        return scale
    unit = values / scale
    return scale * float(np.sqrt(comm.allreduce(unit @ unit)))


def exchange(comm: MPI.Comm, destinations: Indices, *arrays: NDArray) -> list[NDArray]:
    """Send row k of each array to rank `destinations[k]`; rows arrive in order of sender."""
    if comm.size == 1:
        return list(arrays)
    order = np.argsort(destinations, kind="stable")
    sent = np.bincount(destinations, minlength=comm.size)
    received = np.empty_like(sent)
    comm.Alltoall(sent, received)
    results = []
    for array in arrays:
        result = np.empty((received.sum(), *array.shape[1:]), dtype=array.dtype)
        if size := array.itemsize * math.prod(array.shape[1:]):
            # Counts and offsets are 32-bit before MPI 4, so they count rows and not entries.
            row = MPI.BYTE.Create_contiguous(size).Commit()
            comm.Alltoallv([np.ascontiguousarray(array[order]), sent, row], [result, received, row])
            row.Free()
        results.append(result)
    return results


def scrambled(values: NDArray) -> NDArray[np.uint64]:
    """A hash of each integer (SplitMix64's last step). It stands in for a shared random stream."""
    bits = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def extremes(comm: MPI.Comm, u: Array) -> tuple[float, float]:
    """The least and the greatest entry of a distributed vector."""
    ends = np.array([u.min(initial=np.inf), -u.max(initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MIN)
    return float(ends[0]), float(-ends[1])
