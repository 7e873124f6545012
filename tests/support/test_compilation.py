"""The cache of compiled forms. Run as a script, this compiles one and prints its integral."""

import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem
from launch import ROOT, mpirun

import msfem_dolfinx as msfem
from msfem_dolfinx.problem.forms import bind, compile_form
from msfem_dolfinx.support import compilation


def integral():
    mesh = msfem.box_mesh([3, 3])
    form = compile_form(mesh.comm, 6 * ufl.SpatialCoordinate(mesh)[0] ** 2 * ufl.dx)
    return mesh.comm.allreduce(fem.assemble_scalar(bind(form, [], mesh)))


def test_a_second_problem_of_the_same_form_compiles_nothing(monkeypatch):
    def solve():
        V = fem.functionspace(msfem.box_mesh([4, 4]), ("Lagrange", 1))
        problem = msfem.Problem(V, 1.0, lambda u: u - u * u * u, 0.5)
        return msfem.solve(problem, step=0.01, end=0.1, scheme="etd").values

    first = solve()
    monkeypatch.setattr(compilation, "_publish", None)
    assert solve() == pytest.approx(first)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """A function that moves the cache of this process."""

    def use(folder):
        defaults = compilation.jit.DOLFINX_DEFAULT_JIT_OPTIONS
        monkeypatch.setitem(defaults, "cache_dir", (folder / "fenics", ""))

    use(tmp_path)
    return use


def script(folder, ranks=1, status=0, **variables):
    path = f"{ROOT}{os.pathsep}{ROOT}/tests"
    env = dict(os.environ, PYTHONPATH=path, XDG_CACHE_HOME=str(folder), **variables)
    return mpirun(ranks, __file__, env=env, status=status, timeout=400).stdout


@pytest.mark.slow
def test_a_kill_while_compiling_does_not_stop_the_next_run(tmp_path, cache):
    compiler = tmp_path / "cc"
    compiler.write_text("#!/bin/sh\nkill -9 $PPID\n")
    compiler.chmod(0o755)
    script(tmp_path, status=-signal.SIGKILL, CC=str(compiler))
    (abandoned,) = {path.parent for path in tmp_path.rglob("*.c")}
    os.utime(abandoned, (0, 0))
    assert integral() == pytest.approx(2)
    assert not abandoned.exists()


@pytest.mark.slow
def test_jobs_share_a_cache_and_then_need_no_compiler(tmp_path):
    with ThreadPoolExecutor() as pool:
        answers = list(pool.map(lambda ranks: script(tmp_path, ranks), (1, 2)))
    answers.append(script(tmp_path, CC="false"))
    assert list(map(float, answers)) == pytest.approx([2, 2, 2])
    assert len(list(tmp_path.rglob("*.so"))) == 1


@pytest.mark.parametrize("lost", ["*.so", "*.cached"])
def test_a_half_purged_cache_is_mended(tmp_path, cache, lost):
    integral()
    next(tmp_path.rglob(lost)).unlink()
    assert integral() == pytest.approx(2)
    assert len(list(tmp_path.rglob(lost))) == 1


@pytest.mark.slow
def test_a_module_that_was_cut_short_is_compiled_again(tmp_path):
    script(tmp_path)
    (module,) = tmp_path.rglob("*.so")
    os.truncate(module, module.stat().st_size // 2)
    assert float(script(tmp_path)) == pytest.approx(2)


def test_processors_and_flags_keep_forms_apart(tmp_path, cache, monkeypatch):
    integral()
    monkeypatch.setenv("CFLAGS", "-O1 -fPIC")
    integral()
    monkeypatch.setattr(compilation, "_features", lambda: "flags : another")
    assert integral() == pytest.approx(2)
    assert len(list(tmp_path.rglob("*.so"))) == 3


def test_a_user_without_a_home_can_compile(tmp_path, cache):
    (tmp_path / "file").touch()  # not even root can make a folder in it
    cache(tmp_path / "file")
    assert integral() == pytest.approx(2)


if __name__ == "__main__":
    value = integral()
    if MPI.COMM_WORLD.rank == 0:
        sys.stdout.write(str(value))
