"""The command ends quietly on a signal, and outlives a reader that has left."""

import json
import os
import signal
import subprocess

import pytest
from launch import command

pytestmark = pytest.mark.slow
CASE = """
domain = { cells = [8, 8] }
kappa = { formula = "1" }
equation = { source = "1" }
time = { step = 1e-6, end = %g }
"""


def start(folder, end, **streams):
    (folder / "case.toml").write_text(CASE % end)
    arguments = command(1, "-m", "msfem_dolfinx", "run", "case.toml")
    return subprocess.Popen(arguments, cwd=folder, env=dict(os.environ), text=True, **streams)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_is_no_crash(tmp_path, number):
    if signal.getsignal(number) is signal.SIG_IGN:
        pytest.skip("the tests themselves ignore this signal, as under nohup")
    with start(tmp_path, 10, stderr=subprocess.PIPE) as process:
        assert process.stderr.readline().startswith("stepping")
        process.send_signal(number)
        assert "PETSC" not in process.communicate(timeout=400)[1]
    assert process.returncode == -number


def test_a_closed_pipe_loses_no_result(tmp_path):
    with start(tmp_path, 1e-5, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert all(line.startswith("warning: the ") for line in process.stderr)
    assert process.returncode == 0
    assert json.loads((tmp_path / "out/summary.json").read_text())["steps"] == 10
