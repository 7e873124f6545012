"""Breaks off error-controlled runs, or resumes them and compares them with unbroken ones."""

import contextlib
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from launch import skip_mesh_checks
from problems import by_position, medium, saddle, side, space

import msfem_dolfinx as msfem

skip_mesh_checks()

warnings.simplefilter("ignore", msfem.AccuracyWarning)
folder, resumes = Path(sys.argv[1]), sys.argv[2] == "resume"
V = space([24, 24])
rate = fem.Constant(V.mesh, 300.0)
level = msfem.Schedule([0, 0.11], [0.2, -0.5], "step")
problem = msfem.Problem(
    V,
    medium(V, contrast=100),
    lambda u: rate * (u - u * u * u),
    saddle,
    [msfem.Dirichlet(side(V, 0, 0.0), level)],
)
coarse = msfem.build_basis(problem, (4, 4), 4)


class Stop(Exception):
    pass


def run(basis, stop=np.inf, **options):
    def watch(state):
        if state.time > stop:
            raise Stop

    return msfem.solve(
        problem, basis, end=0.2, time_tolerance=3e-3, estimate="residual", watch=watch, **options
    )


# With a Jacobian in use; and in the start-up after the jump.
for k, (basis, stop) in enumerate([(None, 0.09), (coarse, 0.09), (coarse, 0.1101)]):
    checkpoint = msfem.Checkpoint(folder / f"{k}.h5", every=1, resume=resumes)
    if resumes:
        solution, whole = run(basis, checkpoint=checkpoint), np.load(folder / f"{k}.npz")
        assert solution.steps == whole["steps"]
        assert abs(by_position(solution.u) - whole["u"]).max() < 1e-8
        continue
    with contextlib.suppress(Stop, RuntimeError):
        run(basis, stop, checkpoint=checkpoint)
    solution = run(basis)
    values = by_position(solution.u)
    if MPI.COMM_WORLD.rank == 0:
        assert checkpoint.path.exists()
        np.savez(folder / f"{k}.npz", u=values, steps=solution.steps)
