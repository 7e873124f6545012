"""Progress is a bar on a terminal and lines in a log, and both know the time left."""

import contextlib
import os
import pty
import subprocess
from types import SimpleNamespace

from mpi4py import MPI

import pytest
from launch import command

from msfem_dolfinx.support import console


@pytest.fixture
def shown(monkeypatch, capsys):
    """What standard error gets for calls (second, stage, done, count), on a clock of our own."""

    def call(terminal, calls, comm=MPI.COMM_SELF):
        clock = SimpleNamespace()
        monkeypatch.setattr(console, "time", clock)
        monkeypatch.setattr(console, "is_watched", lambda: terminal)
        with console.Console(comm) as ours:
            for second, *work in calls:
                clock.monotonic = lambda second=second: 100.0 + second
                ours.progress(*work)
        return capsys.readouterr().err

    return call


def test_a_log_gets_plain_lines_with_the_time_left(shown):
    # A resumed run, which starts at 50 % and takes two seconds for each further one.
    lines = shown(False, [(2 * k, "stepping", 50 + k, 100) for k in range(51)]).splitlines(True)
    assert lines[0] == "stepping: 52 %, 00:04 gone, 01:36 left\n"
    assert lines[-1].startswith("stepping: done") and not any("\r" in line for line in lines)


def test_a_long_run_does_not_flood_its_log(shown):
    assert (
        100 < len(shown(False, [(k, "sweep", k, 36_000) for k in range(36_000)]).split("\n")) < 200
    )


def test_a_terminal_gets_one_line_that_is_redrawn_and_wiped(shown):
    text = shown(True, [(k, "offline", k, 10) for k in range(6)])
    *bars, last = filter(None, text.split("\r"))
    assert "\n" not in text and len(bars) == 5 and last == " " * len(bars[-1])
    assert bars[3].startswith("offline:  40 % |") and bars[3].endswith("| 00:04 gone, 00:06 left")


def test_a_run_that_starts_over_is_timed_afresh(shown):
    calls = [(0, 1), (1, 9), (60, 1), (70, 2)]
    text = shown(False, [(second, "stepping", done, 10) for second, done in calls])
    assert text == "stepping: 20 %, 00:10 gone, 01:20 left\n"


@pytest.mark.parametrize("terminal", [False, True])
def test_short_work_and_other_ranks_show_nothing(shown, terminal):
    assert shown(terminal, [(k / 100, "offline", k, 10) for k in range(11)]) == ""
    other = SimpleNamespace(rank=1)
    assert shown(terminal, [(10 * k, "offline", k, 10) for k in range(11)], other) == ""


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "terminal"), [(1, True), (2, True), (2, False)])
def test_a_terminal_is_found_behind_mpirun(ranks, terminal):
    script = "from msfem_dolfinx.support.console import is_watched; exit(is_watched() != %r)"
    with contextlib.ExitStack() as stack:
        ends = pty.openpty() if terminal else os.pipe()
        for end in ends:
            stack.callback(os.close, end)
        arguments, env = command(ranks, "-c", script % terminal), dict(os.environ, TERM="xterm")
        assert subprocess.run(arguments, stderr=ends[1], env=env, timeout=200).returncode == 0
