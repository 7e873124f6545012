"""One measurement in a process of its own, so that its peak memory is its own."""

import json
import os
import resource
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from baseline import Baseline
from cases import CASES, STEP, STEPS, make_problem
from threadpoolctl import threadpool_limits

import msfem_dolfinx as msfem


def measure(solver, case, steps=STEPS, ranks=1, folder=""):
    """Start the process, and return its figures. `folder` passes solutions between processes."""
    command = [sys.executable, __file__, solver, case, str(steps), str(folder)]
    launcher = [shutil.which("mpirun"), "-n", str(ranks)] if ranks > 1 else []
    done = subprocess.run(
        [*launcher, *command], stdout=subprocess.PIPE, check=True, env=dict(os.environ)
    )
    return json.loads(done.stdout.splitlines()[-1])


def peak_gigabytes():
    return (
        MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, MPI.MAX)
        * 1024e-9
    )


def lattice_places(V, cells):
    position = np.rint(V.tabulate_dof_coordinates()[:, : len(cells)] * cells).astype(int)
    return np.ravel_multi_index(position.T, np.add(cells, 1))


def baseline(case, steps, file):
    began = time.perf_counter()
    solver = Baseline(case)
    ready = time.perf_counter()
    u = solver.run(steps)
    ended = time.perf_counter()
    figures = {"stepping": ended - ready, "whole": ended - began, "memory": peak_gigabytes()}
    if file:
        np.save(file, u.x.array[np.argsort(lattice_places(solver.V, case.cells))])
    return figures


def fine(case, steps, _):
    return msfem.solve(make_problem(case)[0], step=STEP, end=steps * STEP, scheme="etd").seconds


def multiscale(case, steps, file):
    before, began = peak_gigabytes(), time.perf_counter()
    problem, _ = make_problem(case)
    ready = time.perf_counter()
    basis = case.basis(problem)
    figures = {"offline": time.perf_counter() - ready, "offline_memory": peak_gigabytes() - before}
    solution = msfem.solve(
        problem, basis, step=STEP, end=steps * STEP, scheme="etd", **case.options
    )
    figures |= solution.seconds | {"whole": time.perf_counter() - began, "memory": peak_gigabytes()}
    figures["setup"] += ready - began
    figures["growth"] = figures["memory"] - before
    figures["estimated"] = solution.estimate
    figures["sum"] = problem.comm.allreduce(abs(solution.values).sum())
    figures["full_assemblies"] = solution.deim and solution.deim.full_assemblies
    if file and file.exists():
        reference = solution.u.copy()
        reference.x.array[:] = np.load(file)[lattice_places(problem.V, case.cells)]
        figures |= msfem.relative_errors(solution.u, reference, problem)._asdict()
    return figures


def sampled(case, steps, _):
    """Steps of DEIM alone, on 20 modes."""
    problem, _ = make_problem(case)
    basis, pod = (
        case.basis(problem),
        msfem.Pod(problem.V, 1e-12, 20),
    )
    options = {"step": STEP, "scheme": "etd", "reports": 1}
    msfem.solve(problem, basis, end=40 * STEP, watch=lambda s: pod.add(s.source), **options)
    stamps, deim = [], msfem.Deim(pod=pod, guard=False)
    for _ in range(10):
        msfem.solve(
            problem,
            basis,
            end=40 * STEP,
            deim=deim,
            watch=lambda _: stamps.append(time.perf_counter()),
            **options,
        )
    # So short a time is easily lengthened by whatever else the machine does.
    return {"step": np.quantile(np.diff(stamps), 0.1)}


if __name__ == "__main__":
    solver, name, steps, folder = sys.argv[1:]
    warnings.simplefilter("ignore", msfem.AccuracyWarning)
    solvers = {f.__name__: f for f in (baseline, fine, multiscale, sampled)}
    with threadpool_limits(1):
        result = solvers[solver](
            CASES[name], int(steps), folder and Path(folder, f"{name}-{steps}.npy")
        )
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
