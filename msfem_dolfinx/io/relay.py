"""Pass distributed data through rank 0, one rank's share at a time."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

from ..support.parallel import on_root

Call = Callable[..., Any]


def relay[T](comm: MPI.Comm, work: Callable[[Call], T], answer: Call) -> T:
    """Run `work(ask)` on rank 0, where `ask(rank, *arguments)` calls `answer` on that rank.

    Collective. Every rank gets the result or the failure of `work`, wherever it stops.
    `answer` must neither fail nor communicate.
    """
    private = pkl5.Intracomm(comm.Dup())  # pkl5 has no limit of 2 GB on a message

    def ask(rank: int, *arguments: object) -> Any:
        if rank == 0:
            return answer(*arguments)
        private.send(arguments, rank)
        return private.recv(source=rank)

    def lead() -> T:
        try:
            return work(ask)
        finally:
            for rank in range(1, comm.size):
                private.send(None, rank)

    try:
        while comm.rank > 0 and (request := private.recv(source=0)) is not None:
            private.send(answer(*request), 0)
        return on_root(comm, lead)
    finally:
        private.Free()
