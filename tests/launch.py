"""Start Python under mpirun, with a time limit."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def command(ranks, *arguments):
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    launcher = [shutil.which("mpirun", path=search), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def mpirun(ranks, *arguments, status=0, timeout=900, **options):
    """Run `python ARGUMENTS` on `ranks` ranks, and check its exit status."""
    # An explicit environment leaves out what MPI_Init has set in this process.
    options.setdefault("env", dict(os.environ, PYTHONPATH=f"{ROOT}{os.pathsep}{ROOT}/tests"))
    done = subprocess.run(
        command(ranks, *arguments), capture_output=True, text=True, timeout=timeout, **options
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def skip_mesh_checks():
    """For a script that tests something else. They would double its time on three ranks."""
    sys.modules["msfem_dolfinx.driver.solve"].check_mesh = lambda *_: None
