"""Uses every name, argument, flag and case key of release 0.1, and yields the figures they give.

`stored/release-0.1.json` holds what that release gave. No call here may change to suit a later one.
A figure that rests on a heuristic is left off the end of its row, or is None.
"""

import csv
import inspect
import json
import shutil
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from PIL import Image

import msfem_dolfinx as msfem
from msfem_dolfinx.cli.main import main

STORED = Path(__file__).parents[1] / "stored"
STEPS = {"step": 1e-3, "end": 0.012}
# Where an accuracy or a tolerance was asked for. A square of u doubles it, and so do two runs.
TOLERANCES = {
    "spaces": {"accuracy": 4 * 0.05},
    "runs": {"correct": 4 * 1e-3},
    "commands": {"online": 4 * 1e-2, "accuracy": 4 * 0.02},
}


def parameters(name):
    """The name, kind and default of each parameter of a public callable."""
    try:
        listed = inspect.signature(getattr(msfem, name)).parameters.values()
    except ValueError:  # an exception
        return []
    plain = (int, float, str, tuple, type(None))
    return [
        [p.name, p.kind.name, repr(p.default) if isinstance(p.default, plain) else None]
        for p in listed
    ]


def moments(solution):
    u, x = solution.u.x.array, solution.u.function_space.tabulate_dof_coordinates()
    return [u @ u, u @ np.exp(x[:, 0] - 2 * x[:, 1]), solution.dofs, solution.steps]


def model_problem(cells=24, simplices=False):
    mesh = msfem.box_mesh([cells, cells], [1.0, 1.5], comm=MPI.COMM_WORLD, simplices=simplices)
    V, eps = fem.functionspace(mesh, ("Lagrange", 1)), fem.Constant(mesh, 0.1)
    field = msfem.generate_field(kind="lognormal", cells=[cells, cells], contrast=1e3, seed=2)
    problem = msfem.Problem(
        V=V,
        kappa=msfem.sample_field(mesh=mesh, values=field / 30),
        source=lambda x, t, u: (u - u**3) / eps**2 + t * x[0],
        initial=lambda x: np.sin(3 * x[0]) * np.cos(2 * x[1]),
        bcs=[
            msfem.Dirichlet(facets=lambda x: x[0] < 1e-9, value=lambda x, t: 9 * t * x[1]),
            msfem.Flux(facets=lambda x: x[1] < 1e-9, value=-0.5),
        ],
        quadrature_degree=3,
    )
    return problem, eps


def own_space(patch, count):
    weight = patch.mass(patch.kappa_hat) + patch.assemble(lambda u, v, kappa: u * v * ufl.dx)
    assert patch.stiffness.shape == (len(patch.x),) * 2 and len(patch.kappa) == len(patch.kappa_hat)
    assert not (patch.rim & patch.held).any() and patch.chi.any() and patch.index >= 0
    return msfem.harmonic_modes(neighborhood=patch, weight=weight, count=count, snapshots=None)


def spaces(folder):
    problem, _ = model_problem()
    yield "problem", [problem.dofs, problem.A.norm(), problem.M.norm(), problem.kappa.x.array.sum()]
    for name, options in {
        "gmsfem": {"modes": 3, "progress": lambda stage, done, count: None},
        "counts": {"modes": [2, 3, 4, 3] * 4, "boundary": "partition"},
        "threshold": {"threshold": 20.0, "boundary": "none"},
        "accuracy": {"accuracy": 0.05, "end": 0.012, "method": "msgfem"},
        "random": {"modes": 3, "snapshots": "random", "seed": 4, "oversampling": 0.3},
        "msgfem": {"modes": 4, "method": "msgfem"},
        "own": {"modes": 3, "method": own_space},
    }.items():
        basis = msfem.build_basis(problem=problem, coarse=(3, 3), **options)
        found = moments(msfem.solve(problem, basis, **STEPS, scheme="sbdf2"))
        spectrum = [basis.size, *basis.counts, np.nansum(basis.eigenvalues)]
        yield name, found[:2] if name == "accuracy" else found
        yield f"{name}: spectrum", [] if name == "accuracy" else spectrum
    msfem.save_basis(path=folder / "basis.h5", basis=basis)
    basis = msfem.load_basis(path=folder / "basis.h5", problem=problem)
    first = np.eye(basis.size)[0]
    assert np.allclose(basis.function(0).x.array, basis.prolong(first))
    yield "basis", [*basis.coarse, basis.nodes.sum(), len(basis.warnings), basis.options["modes"]]
    yield "operators", [m.norm() for m in (basis.R, basis.A, basis.M)]
    yield "restrict", [basis.restrict(basis.prolong(first))[0]]


def runs(folder):
    problem, _ = model_problem(simplices=True)
    basis = msfem.build_basis(problem, (3, 3), 3)
    own = msfem.Scheme(
        advance=lambda solve, past, time, step: solve(
            msfem.Stage(weight=step, time=time + step, start=past[0], at=past[0], source_time=time)
        ),
        integrand=lambda f, u, step: f(u) / (1 + step),
        max_growth=2.0,
        max_damping=2.0,
    )
    for name in ("implicit-euler", "etd", "sbdf2", "own"):
        scheme = own if name == "own" else name
        run = msfem.solve(problem, basis, **STEPS, scheme=scheme, reference=True, reports=3)
        yield name, [*moments(run), *moments(run.reference), None, run.values.sum()]
        rows = [[r.step, r.time, r.dofs, None, None, *r.errors] for r in run.history]
        assert run.estimate > 0 and all(r.indicator > 0 < r.estimate for r in run.history)
        yield f"{name}: history", np.ravel(rows)
        assert {"setup", "stepping", "estimate"} <= set(run.seconds)
        assert all(isinstance(text, str) for text in run.warnings)
    errors = msfem.relative_errors(u=run.u, reference=run.reference.u, kappa=problem.kappa)
    yield "errors", [errors.energy, errors.h1, errors.l2, run.errors.energy]
    for name, options in {
        "correct": {"tolerance": 1e-3, "memory": 1.0},
        "reset": {"levels": 2, "uniform": True, "operator": "stiffness"},
        "accumulate": {"levels": 1, "share": 0.7, "max_functions": 3},
    }.items():
        online = msfem.Online(method=name, **options)
        run = msfem.solve(problem, basis, **STEPS, scheme="etd", online=online, reference=True)
        levels = [[v.dofs, None, v.errors.l2 if v.errors else 0] for v in run.levels]
        assert all(level.indicator > 0 for level in run.levels)
        work = [run.enriched.sum(), *np.ravel(levels)]
        yield name, moments(run) + work * (online.tolerance is None)
    seen = []
    for end in (0.005, 0.012):
        run = msfem.solve(
            problem,
            step=1e-3,
            end=end,
            watch=lambda s: seen.append([s.step, s.time, s.u.x.array.sum(), s.source.sum()]),
            checkpoint=msfem.Checkpoint(path=folder / "c.h5", every=2, resume=True, label="a"),
            progress=lambda stage, done, count: None,
            petsc_options={"pc_type": "lu"},
            petsc_options_prefix="released_",
        )
    yield "watched", np.ravel(seen)
    raster = msfem.Raster(V=problem.V, pixels=16, normal=None)
    yield "raster", [raster(run.u).sum(), raster(problem.kappa).sum(), *raster.extent, *raster.axes]
    assert raster.plane is None


def sampling(folder):
    problem, eps = model_problem()
    basis, pod = msfem.build_basis(problem, (3, 3), 3), msfem.Pod(problem.V, 1e-6, max_modes=9)
    options = STEPS | {"scheme": "sbdf2"}
    full = msfem.solve(problem, basis, **options, watch=lambda state: pod.add(state.source))
    msfem.save_pod(path=folder / "pod.h5", pod=pod)
    pod = msfem.load_pod(path=folder / "pod.h5", V=problem.V)
    yield "pod", [pod.snapshots, *pod.modes.shape, *pod.singular_values[:4]]

    def own_points(modes):
        points = []
        for row in modes.values:
            points.append(modes.argmax(row, points))
        assert modes.at(points).shape == (len(points),) * 2
        return points

    for points in ("greedy", "qdeim", "oversampled", own_points):
        deim = msfem.Deim(pod=pod, points=points, guard=False, regions=(2, 1), start=2e-3)
        run = msfem.solve(problem, basis, **options, deim=deim)
        yield f"points {getattr(points, '__name__', points)}", [run.dofs, run.steps]
        assert msfem.relative_errors(run.u, full.u, problem).l2 < 0.01
        assert run.deim.points >= run.deim.modes > 0 and run.deim.conditioning >= 1
    record = msfem.Pod(problem.V)
    deim = msfem.Deim(tolerance=1e-7, max_modes=30, record=record)
    run = msfem.solve(problem, basis, **options, deim=deim)
    assert record.snapshots and run.deim.full_assemblies > run.deim.repeated_steps
    assert 0 <= run.deim.steps_aside <= 14
    yield "guarded", moments(run)
    swept = msfem.sweep(
        problem=problem,
        basis=basis,
        parameters={eps: [0.1, 0.11]},
        **options,
        online=None,
        reference=True,
        reports=2,
        progress=lambda stage, done, count: None,
        petsc_options=None,
        petsc_options_prefix="released_",
    )
    yield "sweep", [value for run in swept for value in (*moments(run), run.errors.l2)]
    values = {eps: [0.1, 0.11, 0.1]}
    fast = msfem.sweep(problem, basis, values, **options, deim=msfem.Deim(), compress=0.01)
    assert msfem.relative_errors(fast[2].u, swept[0].u, problem).l2 < 0.02
    try:
        msfem.sweep(problem, basis, {eps: [0.1, 1e-3]}, **options)
    except msfem.SweepError as error:
        yield "failed sweep", [run is None for run in error.solutions]


def files(folder):
    data = msfem.read_mesh(STORED / "blocks-2.2-ascii.msh", comm=MPI.COMM_WORLD)
    values = {name: 1.0 + k for k, name in enumerate(sorted(data.regions))}
    kappa = msfem.region_field(mesh=data.mesh, regions=data.regions, values=values)
    yield "mesh", [kappa.x.array.sum(), *(len(data.sides[name]) for name in sorted(data.sides))]
    np.savetxt(folder / "k.txt", np.arange(48).reshape(24, 2) / 20)
    options = {"format": None, "shape": [2, 3, 4], "fastest": "z", "column": 1, "log": "10"}
    field = msfem.read_field(folder / "k.txt", **options, layer=2)
    yield "field", [field.dim, *field.values.ravel()]


EVERY_KEY = """
[domain]
size = [1.0, 1.5]
cells = [24, 20]
simplices = true
[kappa]
generate = "inclusions"
contrast = 100
seed = 3
[equation]
source = "rate * u * (1 - u)"
initial = "x * y / 2"
parameters = { rate = 20 }
quadrature_degree = 3
[boundary]
left = { value = "sin(30*t)" }
top = { flux = "x" }
other = { flux = "0" }
[time]
step = 1e-3
end = 0.01
scheme = "sbdf2"
[basis]
coarse = [3, 2]
modes = 5
threshold = 1e3
method = "gmsfem"
boundary = "spectral"
oversampling = 0.25
snapshots = "random"
seed = 1
file = "basis.h5"
[output]
checkpoint_every = 5
series_every = 5
reports = 2
[sweep]
parameters = { rate = [10, 30] }
[petsc]
pc_type = "lu"
"""
DEIM = """
[deim]
tolerance = 1e-7
points = "qdeim"
regions = [1, 2]
guard = true
start = 0.002
max_modes = 20
pod_tolerance = 1e-4
file = "modes.h5"
train = [
  { parameters = { rate = 9 }, start = 0.001, end = 0.004 },
  { source = "u*u", initial = "x", kappa = { formula = "1 + x" } },
]
"""
ONLINE = """
[online]
method = "accumulate"
tolerance = 1e-2
levels = 2
uniform = false
share = 0.9
operator = "step"
max_functions = 4
memory = 10
"""
STEADY = "\n[equation]\nsource = 1\n"
CASES = {
    "deim": EVERY_KEY + DEIM,
    "online": EVERY_KEY + ONLINE,
    "table": '[kappa]\nfile = "k.txt"\nshape = [2, 3, 4]\nfastest = "z"\ncolumn = 1\nlayer = 2\n'
    f'log = "e"\n[domain]\ncells = [6, 6]{STEADY}',
    "arrays": f'[kappa]\nfile = "k.npz"\nformat = "npz"\nvariable = ["a", "b"]{STEADY}',
    "facies": f'[kappa]\nfile = "k.png"\nfacies = {{ 0 = 1, 255 = 50 }}{STEADY}',
    "levels": f'[kappa]\nfile = "k.png"\nlevels = [1, 80]{STEADY}',
    "accuracy": f'[kappa]\nformula = ["1 + x", "2"]\n[domain]\ncells = [24, 24]{STEADY}'
    '[basis]\naccuracy = 0.02\nmethod = "msgfem"',
}


def commands(folder):
    np.savetxt(folder / "k.txt", np.arange(48).reshape(24, 2) / 20)
    np.savez(folder / "k.npz", a=1.0 + np.arange(20).reshape(4, 5), b=np.full((4, 5), 3.0))
    Image.fromarray(np.uint8(255 * (np.arange(30).reshape(5, 6) % 4 == 0))).save(folder / "k.png")
    shutil.copy(STORED / "blocks-2.2-ascii.msh", folder / "m.msh")
    regions = sorted(msfem.read_mesh(folder / "m.msh").regions)
    listed = ", ".join(f'"{name}" = {k + 1}' for k, name in enumerate(regions))
    meshed = f'[domain]\nmesh = "m.msh"\n[kappa]\nregions = {{ {listed} }}{STEADY}'
    case, out = folder / "case.toml", folder / "out"

    def command(name, *flags):
        assert main([name, str(case), "--out", str(out), *flags]) == 0

    for name, text in {"mesh": meshed, **CASES}.items():
        case.write_text(text)
        command("run", "--reference", "--overwrite")
        summary, result = (
            json.loads((out / "summary.json").read_text()),
            np.load(out / "solution.npz"),
        )
        u, x = result["u"], result["points"]
        counts = [summary[key] or 0 for key in ("fine_dofs", "coarse_dofs", "steps", "ranks")]
        found = [u @ u, u @ np.exp(x[:, 0] - 2 * x[:, 1]), *counts, summary["errors"]["l2"]]
        yield name, found[:3] if name in TOLERANCES["commands"] else found
        assert {"estimate", "seconds", "reference_seconds", "basis", "warnings"} <= set(summary)
        assert {"case", "versions", "format_version"} <= set(summary)
    case.write_text(CASES["deim"])
    command("check", "--overwrite")
    for flags in ([], ["--vary", "rate=10:30:3", "--reference"]):
        command("sweep", *flags)
        rows = list(csv.DictReader((out / "sweep.csv").read_text().splitlines()))
        names = ("parameter_rate", "dofs", "u_norm", "u_min", "u_max")
        yield f"sweep {len(rows)}", [float(row[name]) for row in rows for name in names]
    command("sweep", "--vary", "rate=19,20,21,22", "--compress", "0.01")
    case.write_text(CASES["deim"].replace("[sweep]", "[sweep]\ncompress = 0.01"))
    command("sweep")


PARTS = {part.__name__: part for part in (spaces, runs, sampling, files, commands)}
