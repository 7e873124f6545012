"""What the command line prints, from rank 0 alone."""

import sys
import time
from collections.abc import Iterable, Sequence

from mpi4py import MPI

SECONDS_BETWEEN_LINES = 3.0


class Console:
    """Results go to standard output. Progress, notes and warnings go to standard error."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm, self._speaks, self._last = comm, comm.rank == 0, time.monotonic()

    def say(self, text: str) -> None:
        if self._speaks:
            print(text, file=sys.stderr, flush=True)

    def progress(self, stage: str, done: int, count: int) -> None:
        if (now := time.monotonic()) - self._last > SECONDS_BETWEEN_LINES:
            self._last = now
            self.say(f"{stage}: {100 * done // count} %")

    def table(self, rows: Iterable[Sequence[object]], warnings: Iterable[str] = ()) -> None:
        cells = [[str(cell) for cell in row] for row in rows]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        if self._speaks:
            for row in cells:
                print("  ".join(map(str.ljust, row, widths)).rstrip(), flush=True)
        for text in warnings:
            self.say(f"warning: {text}")


def percent(fraction: float | None) -> str:
    return "-" if fraction is None else f"{100 * fraction:.3g} %"
