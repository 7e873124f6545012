"""One measurement in a process of its own, so that its peak memory is its own.

Times are processor seconds, of the slowest rank. Ranks spin while they wait, so on an idle machine
these are the clock's, and other work on the machine disturbs them less.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import time
import warnings

from mpi4py import MPI

import numpy as np
from baseline import Baseline
from cases import CASES, END, STEP, STEPS, make_problem
from threadpoolctl import threadpool_limits

import msfem_dolfinx as msfem


def measure(solver, case, ranks=1, **options):
    """Start the process, and return its figures. `truth` is a file that passes a solution on."""
    command = [sys.executable, __file__, solver, case, json.dumps(options, default=str)]
    launcher = [shutil.which("mpirun"), "-n", str(ranks)] if ranks > 1 else []
    done = subprocess.run(
        [*launcher, *command], stdout=subprocess.PIPE, check=True, env=dict(os.environ)
    )
    return json.loads(done.stdout.splitlines()[-1])


def now():
    return MPI.COMM_WORLD.allreduce(time.process_time(), MPI.MAX)


def peak_gigabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return MPI.COMM_WORLD.allreduce(peak, MPI.MAX) * 1024e-9


def lattice_places(V, cells):
    position = np.rint(V.tabulate_dof_coordinates()[:, : len(cells)] * cells).astype(int)
    return np.ravel_multi_index(position.T, np.add(cells, 1))


def errors(case, u, kappa, truth):
    if not truth:
        return {}
    reference = u.copy()
    reference.x.array[:] = np.load(truth)[lattice_places(u.function_space, case.cells)]
    return msfem.relative_errors(u, reference, kappa)._asdict()


def baseline(case, steps=STEPS, scheme="etd", truth=None, keep=None):
    began = now()
    solver = Baseline(case, steps, scheme)
    ready = now()
    u = solver.run()
    figures = {"step": (now() - ready) / steps, "whole": now() - began, "memory": peak_gigabytes()}
    if keep:
        np.save(keep, u.x.array[np.argsort(lattice_places(solver.V, case.cells))])
    return figures | errors(case, u, solver.kappa, truth)


def timed_baseline(case, steps=STEPS, scheme="etd", timed=120, linear=None):
    """Only the first steps are taken. The later half of them gives the time of the rest."""
    began, stamps = now(), []
    Baseline(case, steps, scheme, linear).run(lambda *_: stamps.append(now()), timed)
    step = np.diff(stamps[timed // 2 :]).mean()
    whole = stamps[-1] - began + (steps - timed) * step
    return {"step": step, "whole": whole, "memory": peak_gigabytes()}


def multiscale(case, steps=STEPS, scheme="etd", truth=None, **solving):
    before, began = peak_gigabytes(), now()
    problem, _ = make_problem(case)
    _ = problem.A, problem.M
    ready = now()
    basis = case.basis(problem)
    built = now()
    figures = {"offline": built - ready, "offline_memory": peak_gigabytes() - before}
    options = case.options | solving
    solution = msfem.solve(problem, basis, step=END / steps, end=END, scheme=scheme, **options)
    share = (now() - built) / sum(solution.seconds.values())
    figures |= {name: share * seconds for name, seconds in solution.seconds.items()}
    figures["setup"] += figures.pop("compiling")  # with a warm cache, that is loading the forms
    figures |= {"whole": now() - began, "memory": peak_gigabytes()}
    figures["setup"] += ready - began
    figures["growth"] = figures["memory"] - before
    figures["estimated"] = solution.estimate
    figures["sum"] = problem.comm.allreduce(abs(solution.values).sum())
    return figures | errors(case, solution.u, problem, truth)


def fine(case):
    """The library's own fine solver, without an estimate of its steps' error."""
    began = now()
    msfem.solve(make_problem(case)[0], step=STEP, end=END, scheme="etd", estimate="residual")
    return {"whole": now() - began}


def sampled(case):
    """Steps of DEIM alone, on 20 modes."""
    problem, _ = make_problem(case)
    basis = case.basis(problem)
    pod = msfem.Pod(problem.V, 1e-12, 20)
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
    solver, name, options = sys.argv[1:]
    warnings.simplefilter("ignore", msfem.AccuracyWarning)
    solvers = {f.__name__: f for f in (baseline, timed_baseline, multiscale, fine, sampled)}
    with threadpool_limits(1):
        result = solvers[solver](CASES[name], **json.loads(options))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
