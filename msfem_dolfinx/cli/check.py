"""`msfem check`."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..boundary import Dirichlet
from ..box import box_mesh
from ..building import mode_counts
from ..errors import InputError, SolverError
from ..io.stored import load_pod
from ..kappa import cell_values, principal_values
from ..offline.grid import CoarseGrid
from ..offline.territory import Territory
from ..parallel import on_root
from ..problem import Problem
from ..sizing import coarse_grids
from ..solving import solve
from ..stepping.loop import time_grid
from .job import Job
from .model import Model
from .plots import draw_field
from .preparation import stored_basis

PICTURE = "kappa.png"


def check(job: Job) -> None:
    model, case = job.model, job.model.case
    problem, comm, topology = model.problem, model.comm, model.mesh.topology
    job.require_apart([PICTURE])
    doubts = job.try_start() + _try_solver(model)
    if case.deim and case.deim.file and on_root(comm, model.path(case.deim.file).exists):
        load_pod(model.path(case.deim.file), model.V)

    values = principal_values(cell_values(problem.kappa))
    low = comm.allreduce(values.min(initial=np.inf), op=MPI.MIN)
    high = comm.allreduce(values.max(initial=0.0), op=MPI.MAX)
    box = f" ({' x '.join(map(str, case.domain.cells))})" if case.domain.cells else ""
    rows = [
        (
            "fine cells",
            f"{topology.index_map(topology.dim).size_global:,} {topology.cell_name()}{box}",
        ),
        ("fine unknowns", f"{problem.dofs:,}"),
        (
            "kappa",
            f"{low:.6g} to {high:.6g}, contrast {high / low:.3g}"
            + ", a tensor" * (values.shape[1] > 1),
        ),
        (
            "steps",
            f"{len(time_grid(case.time.step, case.time.end)) - 1:,}" if case.time else "steady",
        ),
    ]
    coarse = None
    if case.basis:
        basis = stored_basis(model)
        coarse = basis.coarse if basis else case.basis.coarse or coarse_grids(problem)[0]
        grid = CoarseGrid(model.mesh, coarse)
        Territory(problem, grid, 0.0)  # it refuses a coarse grid that is finer than the mesh
        rows.append(("coarse cells", " x ".join(map(str, coarse))))
        if case.basis.modes:
            most = mode_counts(case.basis.modes, grid.nodes).sum()
            rows.append(("coarse unknowns", f"at most {most:,}"))
    job.clear([PICTURE])
    draw_field(job.out / PICTURE, job.title, problem, coarse)
    rows.append(
        ("expected memory", f"about {model.expected_bytes / 1e9:.2g} GB on {comm.size} rank(s)")
    )
    rows.append(("picture", str(job.out / PICTURE)))
    job.console.table(rows, [*job.warnings, *doubts])


def _try_solver(model: Model) -> list[str]:
    """Set up `[petsc]` on a small system. Some options act only on large ones, so this warns."""
    if not model.case.petsc:
        return []
    V = fem.functionspace(box_mesh([64, 64], comm=model.comm), ("Lagrange", 1))
    try:
        solve(Problem(V, 1.0, 1.0, bcs=[Dirichlet()]), petsc_options=model.case.petsc)
    except (InputError, SolverError) as error:
        return [f"[petsc] failed on a small trial problem: {error}"]
    return []
