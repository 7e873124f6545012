"""What the command line prints, from rank 0 alone."""

import os
import shutil
import stat
import sys
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from typing import Self, TextIO

from mpi4py import MPI

import psutil
from tqdm import tqdm

from .display import aligned

# A stage that ends sooner than its first showing is not shown at all.
SECONDS_BEFORE_BAR, SECONDS_BETWEEN_BARS = 0.5, 0.1
# The lines of a log grow rarer as a stage goes on, up to the second of these.
SECONDS_BETWEEN_LINES, MOST_SECONDS_BETWEEN_LINES = 3.0, 300.0
BAR = "{desc}: {percentage:3.0f} % |{bar}| {elapsed} gone, {remaining} left"
LINE = "{desc}: {percentage:.0f} %, {elapsed} gone, {remaining} left"
# What follows a stage without reporting any progress of its own.
AFTER = {"stepping": "finishing the estimate"}
LAUNCHERS = ("mpirun", "mpiexec", "hydra_pmi_proxy", "prte", "orte")


@dataclass
class _Stage:
    """A resumed run does not start from nothing, so its pace is counted from `first`."""

    name: str
    first: int
    done: int
    began: float
    shown: float | None = None


class Console:
    """Results go to standard output. Progress, notes and warnings go to standard error.

    Leaving it as a context takes the bar away.
    """

    def __init__(self, comm: MPI.Comm, quiet: bool = False) -> None:
        self.comm, self._speaks = comm, comm.rank == 0 and not quiet
        self._terminal = self._speaks and is_watched()
        self._stage: _Stage | None = None
        self._drawn = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._draw("")

    def say(self, text: str) -> None:
        if self._speaks:
            self._draw("")
            _write(sys.stderr, f"{text}\n")

    def progress(self, name: str, done: int, count: int) -> None:
        """Show a bar on a terminal, and now and then a line in a log."""
        if not self._speaks:
            return
        now, stage = time.monotonic(), self._stage
        if stage is None or stage.name != name or done < stage.done:
            self._stage = stage = _Stage(name, done, done, now)
        stage.done, show = done, self._draw if self._terminal else self.say
        if done >= count:
            self._stage = None
            if stage.shown is not None:
                show(f"{name}: done" + (f"; {AFTER[name]}" if name in AFTER else ""))
        elif done > stage.first and now - (stage.shown or stage.began) >= self._pause(stage, now):
            stage.shown = now
            show(self._meter(stage, count, now))

    def table(self, rows: Iterable[Sequence[object]], warnings: Iterable[str] = ()) -> None:
        if self._speaks:
            self._draw("")
            _write(sys.stdout, f"{aligned(rows)}\n")
        for text in warnings:
            self.say(f"warning: {text}")

    def _pause(self, stage: _Stage, now: float) -> float:
        if self._terminal:
            return SECONDS_BEFORE_BAR if stage.shown is None else SECONDS_BETWEEN_BARS
        return min(max(SECONDS_BETWEEN_LINES, (now - stage.began) / 10), MOST_SECONDS_BETWEEN_LINES)

    def _meter(self, stage: _Stage, count: int, now: float) -> str:
        # Only tqdm's formatting is used, as its own bars bring a thread and a process lock.
        return tqdm.format_meter(
            stage.done,
            count,
            now - stage.began,
            ncols=min(shutil.get_terminal_size().columns, 80) - 1 if self._terminal else None,
            prefix=stage.name,
            ascii=(getattr(sys.stderr, "encoding", None) or "").lower() != "utf-8",
            bar_format=BAR if self._terminal else LINE,
            initial=stage.first,
        )

    def _draw(self, text: str) -> None:
        """The cursor goes back to the margin, so that what others print starts there."""
        if text or self._drawn:
            _write(sys.stderr, f"\r{text.ljust(self._drawn)}\r")
        self._drawn = len(text)


def _write(stream: TextIO, text: str) -> None:
    """A reader that has left, as `head` does, must not cost the run its results."""
    try:
        print(text, end="", file=stream, flush=True)
    except BrokenPipeError:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def is_watched() -> bool:
    """Whether standard error ends up where a line can be redrawn."""
    if "ipykernel" in sys.modules:
        return True
    if os.environ.get("TERM") == "dumb":
        return False
    with suppress(OSError, ValueError, AttributeError, psutil.Error):
        if sys.stderr.isatty():
            return True
        # mpirun gives each rank a pipe, and copies from it to its own standard error.
        if stat.S_ISFIFO(os.fstat(sys.stderr.fileno()).st_mode):
            parents = psutil.Process().parents()
            for launcher in [*takewhile(lambda p: p.name().startswith(LAUNCHERS), parents)][-1:]:
                return os.readlink(f"/proc/{launcher.pid}/fd/2").startswith(
                    ("/dev/pts", "/dev/tty")
                )
    return False
