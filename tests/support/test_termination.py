"""SIGTERM. Run as a script, this is a long run that says when it has begun."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from launch import ROOT, command
from problems import bump, space

import msfem_dolfinx as msfem

STEP = 1e-5


def run(steps, path=None, watch=None):
    problem = msfem.Problem(space([8, 8]), 1.0, 1.0, bump, [msfem.Dirichlet()])
    checkpoint = path and msfem.Checkpoint(path, every=10**6, resume=True)
    options = {"step": STEP, "end": steps * STEP, "scheme": "sbdf2", "estimate": "residual"}
    return msfem.solve(problem, **options, watch=watch, checkpoint=checkpoint)


def assert_resumes(path, step):
    seen = []
    resumed = run(step + 5, path, lambda state: seen.append(state.step))
    assert seen == list(range(step + 1, step + 6))
    np.testing.assert_allclose(resumed.values, run(step + 5).values, atol=1e-12)


def signal_at(step):
    return lambda state: state.step == step and signal.raise_signal(signal.SIGTERM)


@pytest.fixture
def handled():
    """The calls of a handler of the program's own, which also keeps pytest alive."""
    calls = []
    previous = signal.signal(signal.SIGTERM, lambda *_: calls.append(True))
    yield calls
    signal.signal(signal.SIGTERM, previous)


def test_the_checkpoint_comes_first_and_then_the_programs_own_handler(tmp_path, handled):
    handler = signal.getsignal(signal.SIGTERM)
    with pytest.raises(SystemExit, match="143"):
        run(20, tmp_path / "state.h5", signal_at(3))
    assert handled == [True]
    assert signal.getsignal(signal.SIGTERM) is handler
    assert_resumes(tmp_path / "state.h5", 3)


def test_other_runs_leave_the_signal_alone(tmp_path, handled):
    assert run(6, watch=signal_at(3)).steps == 6
    assert handled == [True]
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    assert run(6, tmp_path / "ignored.h5", signal_at(3)).steps == 6
    thread = threading.Thread(target=run, args=(6, tmp_path / "thread.h5"))
    thread.start()
    thread.join()
    assert (tmp_path / "thread.h5").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "target"), [(1, "launcher"), (2, "launcher"), (3, "one rank")])
def test_sigterm_writes_a_checkpoint_and_stops(tmp_path, ranks, target):
    if ranks > 1 and MPI.get_vendor()[0] == "Open MPI":  # its launcher kills them without delay
        target = "one rank"
    env = dict(os.environ, PYTHONPATH=f"{ROOT}{os.pathsep}{ROOT}/tests")
    arguments, begun = command(ranks, __file__, tmp_path), tmp_path / "begun"
    with subprocess.Popen(arguments, env=env, stderr=subprocess.PIPE, text=True) as process:
        while not begun.exists() and process.poll() is None:
            time.sleep(0.01)
        os.kill(process.pid if target == "launcher" else int(begun.read_text()), signal.SIGTERM)
        said = process.communicate(timeout=400)[1]
    assert process.returncode == 143
    assert said.count("stopped by SIGTERM") == 1
    assert_resumes(tmp_path / "state.h5", round(float(said.split("t = ")[1].split()[0]) / STEP))


if __name__ == "__main__":
    folder = Path(sys.argv[1])

    def announce(state):
        comm = state.u.function_space.mesh.comm
        if state.step == 3 and comm.rank == comm.size - 1:
            (folder / "draft").write_text(str(os.getpid()))
            (folder / "draft").rename(folder / "begun")

    run(10**5, folder / "state.h5", announce)
