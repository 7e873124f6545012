"""Nonlinear diffusion, two continua and upscaling, each against a plain DOLFINx script.

./run python benchmarks/laws.py [mobility] [mobility-3d] [continua] [upscale]

Each run is made once on a small grid, which fills the compile cache.
"""

import resource
import sys
import time
import warnings

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from baseline import CHOLMOD, HYPRE, JIT, NATIVE
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.fem import petsc
from petsc4py import PETSc
from tables import header, line, percent
from threadpoolctl import threadpool_limits

import msfem_dolfinx as msfem

END, STEPS = 0.1, 1000
# The script's preconditioner is renewed once a solve takes so many iterations.
STALE = 12
PLACES = [0.3, 0.35, 0.4], [0.7, 0.6, 0.55]
TIMES = np.linspace(0, END, 11)
RATES = (
    [1, 0.2, 0.8, 0, 1, 0.5, 0, 0.9, 0.3, 1, 1],
    [0, -1, -0.4, -0.8, 0, -1, -0.6, 0, -1, -0.5, 0],
)


def medium(cells, own=False):
    if own:
        mesh = msfem.box_mesh(cells)
    elif len(cells) == 2:
        mesh = meshes.create_unit_square(MPI.COMM_WORLD, *cells, meshes.CellType.quadrilateral)
    else:
        mesh = meshes.create_unit_cube(MPI.COMM_WORLD, *cells, meshes.CellType.hexahedron)
    return mesh, msfem.sample_field(mesh, msfem.generate_field("channels", cells))


def krylov(matrix, options):
    ksp, database = PETSc.KSP().create(matrix.comm), PETSc.Options("script_")
    ksp.setOptionsPrefix("script_")
    for key, value in options.items():
        database[key] = value
    ksp.setOperators(matrix)
    ksp.setFromOptions()
    ksp.setUp()
    for key in options:
        del database[key]
    return ksp


def spots(x):
    return [
        ufl.exp(-sum((x[k] - at[k]) ** 2 for k in range(len(x))) / 0.02) * 300 * len(x) ** 2 / 4
        for at in PLACES
    ]


def pulses(t, sin):
    return (1 + sin(2 * np.pi * t / 0.025)) * 3, (1 - sin(2 * np.pi * t / 0.04)) * 3


def mobility_script(cells, steps):
    """SBDF2, with the mobility at the extrapolated state. Gives u and its space's κ."""
    mesh, kappa = medium(cells)
    V, step = fem.functionspace(mesh, ("Lagrange", 1)), END / STEPS
    mesh.topology.create_connectivity(len(cells) - 1, len(cells))
    rim = fem.locate_dofs_topological(
        V, len(cells) - 1, meshes.exterior_facet_indices(mesh.topology)
    )
    bcs, w, v = [fem.dirichletbc(0.0, rim, V)], ufl.TrialFunction(V), ufl.TestFunction(V)
    u = fem.Function(V)
    old = fem.Function(V)
    at = fem.Function(V)
    shift = fem.Constant(mesh, 1 / step)
    lumped, dx = ufl.dx(scheme="vertex", degree=1), ufl.dx(degree=2)
    a = shift * w * v * lumped + kappa * ufl.exp(2 * at) * ufl.dot(ufl.grad(w), ufl.grad(v)) * dx
    a = fem.form(a, jit_options=JIT)
    mass, *loads = (
        fem.assemble_vector(fem.form(f * v * lumped)).array.copy()
        for f in (1, *spots(ufl.SpatialCoordinate(mesh)))
    )
    matrix, right = petsc.assemble_matrix(a, bcs), u.x.petsc_vec.copy()
    matrix.assemble()
    kept = HYPRE if len(cells) == 3 else HYPRE | CHOLMOD | {"ksp_type": "cg"}
    ksp = krylov(matrix, {k: v for k, v in kept.items() if len(cells) == 3 or "hypre" not in k})
    for k in range(steps):
        now, change = u.x.array.copy(), u.x.array - old.x.array
        at.x.array[:], shift.value = now + change * (k > 1), (1.5 if k else 1.0) / step
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, a, bcs)
        matrix.assemble()
        right.array[:] = shift.value * mass * (now + change / 3)
        right.array += np.dot(pulses((k + 1) * step, np.sin), loads)
        right.array[rim] = 0.0
        ksp.pc.setReusePreconditioner(ksp.its < STALE)
        ksp.solve(right, u.x.petsc_vec)
        old.x.array[:] = now
    return u


def mobility_problem(cells):
    mesh, kappa = medium(cells, own=True)

    def source(x, t):
        return sum(a * b for a, b in zip(pulses(t, ufl.sin), spots(x), strict=True))

    V, bcs = fem.functionspace(mesh, ("Lagrange", 1)), [msfem.Dirichlet()]
    return msfem.Problem(V, kappa, source, bcs=bcs, mobility=lambda u: ufl.exp(2 * u))


def continua_script(cells, steps):
    """SBDF2 with one factorization. The first step starts from rest, as if it had a past."""
    mesh, kappa = medium(cells)
    element = basix.ufl.element("Lagrange", mesh.basix_cell(), 1, shape=(2,))
    V, step = fem.functionspace(mesh, element), END / STEPS
    (p, m), (q, n) = ufl.TrialFunction(V), ufl.TestFunction(V)
    lumped = ufl.dx(scheme="vertex", degree=1)
    stored = (0.1 * p * q + m * n) * lumped
    a = 1.5 / step * stored + 50 * (p - m) * (q - n) * lumped
    a += (
        kappa * ufl.dot(ufl.grad(p), ufl.grad(q)) + 0.1 * ufl.dot(ufl.grad(m), ufl.grad(n))
    ) * ufl.dx
    matrix, mass = (petsc.assemble_matrix(fem.form(form, jit_options=JIT)) for form in (a, stored))
    matrix.assemble()
    mass.assemble()
    x, ksp, u = V.tabulate_dof_coordinates()[:, :2], krylov(matrix, NATIVE), fem.Function(V)
    wells = [2 * np.linalg.norm(x - at, axis=1).argmin() for at in well_places(cells)]
    mass, right, old = mass.getDiagonal().array.copy(), u.x.petsc_vec.copy(), u.x.array.copy()
    for k in range(steps):
        right.array[:] = mass * (2 * u.x.array - old / 2) / step
        # The formula delivers each step's volume exactly.
        now, before = (np.array(RATES)[:, j * 10 // STEPS] * (j >= 0) for j in (k, k - 1))
        right.array[wells] += 1.5 * now - 0.5 * before
        old = u.x.array.copy()
        ksp.solve(right, u.x.petsc_vec)
    return u


def well_places(cells):
    return [np.round(np.multiply(at[:2], cells)) / cells for at in PLACES]


def continua_problem(cells):
    mesh, kappa = medium(cells, own=True)
    wells = {
        f"w{k}": msfem.Well(at, rate=msfem.Schedule(TIMES, rates, "step"))
        for k, (at, rates) in enumerate(zip(well_places(cells), RATES, strict=True))
    }
    fields = {
        "p": {"kappa": kappa, "capacity": 0.1, "source": lambda p, m: 50 * (m - p), "wells": wells},
        "m": {"kappa": 0.1, "source": lambda p, m: 50 * (p - m)},
    }
    return msfem.Coupled(fem.functionspace(mesh, ("Lagrange", 1)), fields)


def in_basis(make, cells):
    problem, run = make(cells), {"step": END / STEPS, "end": END, "scheme": "sbdf2"}
    modes = 4 if make is continua_problem else 4 * len(cells)
    basis = msfem.build_basis(problem, modes=modes, snapshots="global", end=END)
    return msfem.solve(problem, basis, **run, deim=msfem.Deim())


def on_fine_grid(make, cells, steps, watch=None):
    run = {"step": END / steps, "end": END, "scheme": "sbdf2"}
    return msfem.solve(make(cells), **run, estimate="residual", watch=watch)


def timed(work, *arguments):
    began = time.process_time()
    return work(*arguments), time.process_time() - began


def worst_error(solution, truth):
    """In energy, against the script's u, which lies on another numbering of the nodes."""
    errors, x = [], truth.function_space.tabulate_dof_coordinates()
    columns = truth.x.array.reshape(len(x), -1)[np.lexsort(x.round(9).T)].T
    for part, values in zip(solution.parts, columns, strict=True):
        other = fem.Function(part.problem.V)
        other.x.array[np.lexsort(part.problem.V.tabulate_dof_coordinates().round(9).T)] = values
        errors.append(msfem.relative_errors(part.u, other, part.problem.kappa).energy)
    return max(errors)


def fine_error(solution, truth):
    """The same against our own fine solution."""
    pairs = zip(solution.parts, truth.parts, strict=True)
    return max(
        msfem.relative_errors(ours.u, ours.problem.function(fine.values), ours.problem).energy
        for ours, fine in pairs
    )


def compare(name, script, make, cells):
    small, ranges = [104] * 2 if len(cells) == 2 else [24] * 3, []
    script(small, 3), in_basis(make, small)
    (answer, theirs), (solution, ours) = timed(script, cells, STEPS), timed(in_basis, make, cells)
    truth, fine = timed(on_fine_grid, make, cells, STEPS, lambda s: ranges.append(np.ptp(s.values)))
    error, mesh, equal, steps = fine_error(solution, truth), solution.seconds["mesh"], None, 10
    while equal is None:  # the fewest steps on the fine grid that are as accurate
        found, seconds = timed(on_fine_grid, make, cells, steps := min(2 * steps, STEPS))
        equal = seconds if fine_error(found, truth) <= error else None
    ratios = [f"{seconds / (ours - mesh):.2g} x" for seconds in (theirs, fine, equal)]
    errors = (
        error,
        solution.estimates.space.energy,
        *(worst_error(s, answer) for s in (solution, truth)),
    )
    seconds = (f"{value:.3g}" for value in (theirs, ours - mesh, mesh))
    span = f"{np.exp(2 * max(ranges)):.3g}" if make is mobility_problem else "-"
    line(f"`{name}`", span, *map(percent, errors), *ratios, f"{theirs / ours:.2g} x", *seconds)


def tensor_script(values):
    """The three nodal problems, with u linear on all sides: DOLFINx has no periodic ones."""
    mesh = meshes.create_unit_cube(MPI.COMM_WORLD, *values.shape, meshes.CellType.hexahedron)
    V, kappa = fem.functionspace(mesh, ("Lagrange", 1)), msfem.sample_field(mesh, values)
    mesh.topology.create_connectivity(2, 3)
    rim = fem.locate_dofs_topological(V, 2, meshes.exterior_facet_indices(mesh.topology))
    bcs, v, e = [fem.dirichletbc(0.0, rim, V)], ufl.TestFunction(V), fem.Constant(mesh, np.zeros(3))
    a = kappa * ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.grad(v)) * ufl.dx(degree=2)
    matrix = petsc.assemble_matrix(fem.form(a, jit_options=JIT), bcs)
    matrix.assemble()
    ksp = krylov(matrix, {k: v for k, v in HYPRE.items() if "guess" not in k})
    load = fem.form(-kappa * ufl.dot(e, ufl.grad(v)) * ufl.dx(degree=2))
    w = fem.Function(V)
    found = []
    for e.value in np.eye(3):
        right = petsc.assemble_vector(load)
        right.array[rim] = 0.0
        ksp.solve(right, w.x.petsc_vec)
        found.append(values.mean() - right.dot(w.x.petsc_vec))
    return found


def tensor(values):
    return msfem.upscale(msfem.sample_field(msfem.box_mesh(values.shape), values))


def upscale():
    noise = msfem.random_field("normal", [128] * 3, lengths=0.06, periodic=True)
    values = np.where(noise > np.quantile(noise, 0.7), 1e4, 1.0)
    tensor_script(values[::8, ::8, ::8]), tensor(values[::8, ::8, ::8])
    found, ours = timed(tensor, values)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9
    theirs = timed(tensor_script, values)[1]
    header("128³", "K xx", "Its bounds", "Ours, s", "GB", "The script, s", "Ours over its")
    bounds = f"{found.lower[0, 0]:.4g} to {found.upper[0, 0]:.4g}"
    figures = (f"{value:.3g}" for value in (ours, peak, theirs, ours / theirs))
    line("two phases", f"{found.tensor[0, 0]:.4g}", bounds, *figures)


PARTS = {
    "mobility": (mobility_script, mobility_problem, [256] * 2),
    "mobility-3d": (mobility_script, mobility_problem, [64] * 3),
    "continua": (continua_script, continua_problem, [256] * 2),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", msfem.AccuracyWarning)
    chosen = sys.argv[1:] or ["upscale", *PARTS]
    with threadpool_limits(1):
        if "upscale" in chosen:  # it comes first, so that the peak of memory is its own
            upscale()
        if names := [name for name in chosen if name in PARTS]:
            ratios = "Over the script", "Over our fine solver", "At equal error", "With the mesh's"
            errors = "Energy", "Estimate", "From the script", "Our fine solver from it"
            header("Case", "Mobility's span", *errors, *ratios, "Script, s", "Ours, s", "Mesh, s")
        for name in names:
            compare(name, *PARTS[name])
