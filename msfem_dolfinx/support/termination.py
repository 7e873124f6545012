"""SIGTERM, as a batch queue sends it before it kills, put off until a checkpoint is written."""

import signal
import sys
import threading
from typing import Any, NoReturn, Self

from mpi4py import MPI

# What a shell reports of a process that SIGTERM has ended.
STATUS = 128 + signal.SIGTERM


def take_back_signals() -> None:
    """PETSc reports these as a crash. Python still knows what their effect was before it loaded."""
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGPIPE):
        if (before := signal.getsignal(number)) is not None:
            signal.signal(number, before)


class Termination:
    """Within its `with` block, SIGTERM is only noted. Making it changes nothing yet.

    It does nothing unless `active`, nor where the program ignores SIGTERM, nor off the main thread.
    """

    def __init__(self, comm: MPI.Comm, active: bool = True) -> None:
        self._comm, self._active, self._received = comm, active, False
        self._previous: Any = None

    def __enter__(self) -> Self:
        handler = signal.getsignal(signal.SIGTERM)
        main = threading.current_thread() is threading.main_thread()
        if self._active and main and handler is not signal.SIG_IGN:
            self._previous = handler or signal.SIG_DFL  # None is one that Python did not install
            signal.signal(signal.SIGTERM, self._note)
            signal.siginterrupt(signal.SIGTERM, False)  # C libraries may not retry a system call
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def release(self) -> None:
        """Nothing more will be saved, so the signal has its usual effect, also if it has come."""
        previous, self._previous = self._previous, None
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)
            if self._received:
                signal.raise_signal(signal.SIGTERM)

    def asked(self) -> bool:
        """Whether any rank has had the signal. Collective."""
        return self._comm.allreduce(self._received, op=MPI.LOR)

    def stop(self, time: float) -> NoReturn:
        """End the program on all ranks, now that the state at `time` is safe. Collective."""
        if self._comm.rank == 0:
            text = f"stopped by SIGTERM: resume from the checkpoint at t = {time:g}"
            print(text, file=sys.stderr, flush=True)
        self._comm.Barrier()  # mpirun may kill the others as soon as one rank has left
        self._received &= callable(self._previous)  # a handler of the program's own gets its turn
        raise SystemExit(STATUS)

    def _note(self, *_: object) -> None:
        self._received = True
