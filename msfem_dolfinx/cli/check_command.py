"""`msfem check`."""

from dolfinx import fem

from ..case.case import Case
from ..case.checks import case_setting
from ..case.preparation import stored_basis
from ..driver.build import mode_counts
from ..driver.solve import solve
from ..io.results.folder import OutputFolder
from ..io.storage.offline_data import load_pod
from ..mesh.box import box_mesh
from ..mesh.geometry import bounding_box
from ..offline.grid import CoarseGrid
from ..offline.subdomain import Subdomain, coarse_grids
from ..pictures.figures import draw, problem_parts
from ..problem.coefficients import cell_values, principal_values
from ..problem.conditions import Dirichlet
from ..problem.problem import Problem
from ..stepping.setting import Setting
from ..support.console import Console
from ..support.errors import InputError, SolverError
from ..support.parallel import extremes, on_root
from .summary import condition_rows

PICTURE = "kappa.png"


def check(case: Case, out: OutputFolder, console: Console) -> None:
    keys = case.keys
    problem, comm, topology = case.problem.parts[0], case.comm, case.mesh.topology
    out.require_apart([PICTURE], case.inputs())
    setting = case_setting(case)
    doubts = [*setting.doubts(), *filter(None, [setting.start.warning]), *_try_solver(case)]
    if keys.deim and keys.deim.file and on_root(comm, case.path(keys.deim.file).exists):
        load_pod(case.path(keys.deim.file), case.V)

    values = principal_values(cell_values(problem.kappa))
    low, high = extremes(comm, values)
    box = f" ({' x '.join(map(str, keys.domain.cells))})" if keys.domain.cells else ""
    rows = [
        (
            "fine cells",
            f"{topology.index_map(topology.dim).size_global:,} {topology.cell_name()}{box}",
        ),
        (
            "bounding box",
            " x ".join(f"[{a:g}, {b:g}]" for a, b in zip(*bounding_box(case.mesh), strict=True)),
        ),
        ("fine unknowns", f"{case.problem.dofs:,}"),
        (
            "kappa",
            f"{low:.6g} to {high:.6g}, contrast {high / low:.3g}"
            + ", a tensor" * (values.shape[1] > 1),
        ),
        ("steps", _steps(case, setting)),
    ]
    if problem.capacity is not None:
        low, high = extremes(comm, problem.capacity.x.array)
        rows.insert(-1, ("capacity", f"{low:.6g} to {high:.6g}"))
    rows += condition_rows(case)
    coarse = None
    if keys.basis:
        basis = stored_basis(case)
        coarse = basis.coarse if basis else keys.basis.coarse or coarse_grids(problem)[0]
        grid = CoarseGrid(case.mesh, coarse)
        Subdomain(problem, grid, 0.0)  # it refuses a coarse grid that is finer than the mesh
        rows.append(("coarse cells", " x ".join(map(str, coarse))))
        if keys.basis.modes:
            most = mode_counts(keys.basis.modes, grid.nodes).sum()
            rows.append(("coarse unknowns", f"at most {most:,}"))
    out.clear([PICTURE])
    draw(comm, problem_parts(problem, coarse), case.name, out.path / PICTURE)
    rows.append(
        ("expected memory", f"about {case.expected_bytes / 1e9:.2g} GB on {comm.size} rank(s)")
    )
    rows.append(("picture", str(out.path / PICTURE)))
    console.table(rows, [*case.warnings, *doubts])


def _steps(case: Case, setting: Setting) -> str:
    time = case.keys.time
    if time is None:
        return "steady"
    return (
        f"{setting.steps.count:,}" if time.step else f"chosen by their error, to t = {time.end:g}"
    )


def _try_solver(case: Case) -> list[str]:
    """Set up `[petsc]` on a small system. Some options act only on large ones, so this warns."""
    if not case.keys.petsc:
        return []
    V = fem.functionspace(box_mesh([64, 64], comm=case.comm), ("Lagrange", 1))
    try:
        solve(Problem(V, 1.0, 1.0, bcs=[Dirichlet()]), petsc_options=case.keys.petsc)
    except (InputError, SolverError) as error:
        return [f"[petsc] failed on a small trial problem: {error}"]
    return []
