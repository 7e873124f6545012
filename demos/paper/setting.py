"""What the scripts share: the paper's problem, and the output of tables and figures."""

import argparse
import json
import math
import warnings
from functools import cache
from pathlib import Path
from time import process_time

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary
from matplotlib.figure import Figure

import msfem_dolfinx as msfem

# The factor on (u - u³)/ε². Section 2 of the paper prints the first, and section 3 solves the
# second. The first decays to zero, and the second separates into phases.
SIGNS = {"printed": -1.0, "allen-cahn": 1.0}
# The paper's fields are not published. Ours have its contrasts.
FIELDS = {"kappa1": {"contrast": 1e4, "seed": 1}, "kappa2": {"contrast": 1e5, "seed": 2}}
# Fine and coarse cells along a side. With --quick, runs with steps of 1e-4 take the "long" grid.
GRIDS = {"paper": (256, 16), "short": (128, 16), "long": (64, 8), "smoke": (32, 4)}
# The paper's space has two modes at each interior node. The global one is to hold the solution.
SPACES = ("paper", "global")
NAMES = {"printed": "Decay", "allen-cahn": "Allen-Cahn", "kappa1": "κ₁", "kappa2": "κ₂"}
IS_ROOT = MPI.COMM_WORLD.rank == 0


def start(description):
    """Read the command line."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("out/paper"), help="where files go")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="coarser grids than the paper's")
    size.add_argument("--smoke", action="store_true", help="a tiny grid and a few steps, as a test")
    parser.add_argument("--full", action="store_true", help="Allen-Cahn in Tables 1 and 3 too")
    parser.add_argument("--resume", action="store_true", help="reuse the runs that --out holds")
    options = parser.parse_args()
    options.size = "quick" if options.quick else "smoke" if options.smoke else "paper"
    (options.out / "runs").mkdir(parents=True, exist_ok=True)
    # Many of these runs are poor on purpose, and the tables give their true errors.
    warnings.simplefilter("ignore", msfem.AccuracyWarning)
    return options


def once(options, function, *labels):
    """`function(options, *labels)`, which is saved so that --resume need not run it again."""
    name = "-".join(map(str, [options.size, function.__name__, *labels]))
    path, began = options.out / "runs" / f"{name}.json", process_time()
    if MPI.COMM_WORLD.bcast(options.resume and path.exists()):
        return json.loads(path.read_text())
    result = function(options, *labels)
    if IS_ROOT:
        path.with_suffix(".part").write_text(json.dumps(result))
        path.with_suffix(".part").replace(path)
        print(f"{name}: {process_time() - began:.1f} s", flush=True)
    return result


@cache
class Grid:
    """The fine space, the coarse grid and the two fields."""

    def __init__(self, cells, coarse):
        self.cells, self.coarse = cells, (coarse, coarse)
        self.V = fem.functionspace(msfem.box_mesh((cells, cells)), ("Lagrange", 1))
        self.fields = {
            name: msfem.generate_field("channels", (cells, cells), **field)
            for name, field in FIELDS.items()
        }


def make_grid(options, name):
    return Grid(*GRIDS[name if options.quick else options.size])


def grid_for(options, step):
    return make_grid(options, "long" if step < 1e-3 else "short")


def saddle(x):
    return 4 * (0.5 - x[0]) * (0.5 - x[1])


def make_problem(grid, field, sign="printed", epsilon=0.01, initial=saddle, source=None):
    """u_t - div(κ∇u) = ±(u - u³)/ε² on the unit square, with u = 0 on its sides."""
    mesh = grid.V.mesh
    # As a Constant, the rate lets every sign and ε share one compiled form.
    rate = fem.Constant(mesh, SIGNS[sign] / epsilon**2)
    sides = locate_entities_boundary(mesh, 1, lambda x: np.full(x.shape[1], True))
    return msfem.Problem(
        grid.V,
        1.0 if field == "uniform" else msfem.sample_field(mesh, grid.fields[field]),
        source=source or (lambda u: rate * (u - u * u * u)),
        initial=initial,
        bcs=[msfem.Dirichlet(sides)],
    )


@cache
def paper_basis(grid, field, modes=2):
    """The paper's space, on interior coarse nodes only. It serves every source and start."""
    return msfem.build_basis(make_problem(grid, field), grid.coarse, modes, boundary="none")


def make_basis(space, grid, field, sign, epsilon, *, scheme, step, end):
    """One of `SPACES`. The global one is made for this very run, without its fine solution."""
    if space == "paper":
        return paper_basis(grid, field)
    # Thin fronts need more modes, and states from early in the run, when they move fastest.
    # They take some steps to form.
    fronts = sign == "allen-cahn" and epsilon < 0.1 and end > 100 * step
    modes, states, parts = (24, 16, (0.01, 0.1, 0.5, 1)) if fronts else (8, 8, (1,))
    problem = make_problem(grid, field, sign, epsilon)
    basis = msfem.build_basis(problem, grid.coarse, modes, snapshots="global", end=end)
    for steps in sorted({math.ceil(part * round(end / step)) for part in parts}):
        basis = msfem.improve_basis(basis, states, scheme=scheme, step=step, end=steps * step)
    return basis


def solve(problem, basis=None, reports=1, **options):
    """The errors here are measured, so the costly part of the estimate is left out."""
    return msfem.solve(problem, basis, estimate="residual", reports=reports, **options)


def solve_and_keep(problem, basis=None, *, every, watch=None, kept=None, **options):
    """Solve, and keep u every few steps, so that one run can be the reference of many."""
    kept = {} if kept is None else kept

    def keep(state):
        if state.step and state.step % every == 0:
            kept[round(state.time, 9)] = state.u.copy()
        if watch:
            watch(state)

    return solve(problem, basis, watch=keep, **options), kept


@cache
def fine_states(grid, field, sign, epsilon, **settings):
    """The fine solution with the same steps, which is the reference in every space."""
    return solve_and_keep(make_problem(grid, field, sign, epsilon), **settings)[1]


def select(rows, **wanted):
    return [row for row in rows if wanted.items() <= row.items()]


def column(rows, name):
    return np.array([row[name] for row in rows], dtype=float)


def percent(errors):
    return {name: 100 * value for name, value in errors._asdict().items()}


def write_table(out, name, rows, title=None):
    """Write rows of like dicts as NAME.json and, if they have a title, print them."""
    if not IS_ROOT:
        return
    (out / f"{name}.json").write_text(json.dumps(rows, indent=1))
    if title:
        lines = [list(rows[0]), *([_text(value) for value in row.values()] for row in rows)]
        widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
        print(f"\n{title}")
        for line in lines:
            print(*map(str.rjust, line, widths), sep="  ", flush=True)


def _text(value):
    return "-" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)


def panels(rows, columns):
    figure = Figure(figsize=(3.4 * columns, 2.8 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def show_image(axes, image, title, **style):
    """Draw what a `Raster` gave. By default, zero is white."""
    image = np.asarray(image)
    if not style:
        largest = abs(image).max()
        style = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    axes.figure.colorbar(axes.imshow(image, origin="lower", extent=(0, 1, 0, 1), **style))
    axes.set(title=title, xticks=[], yticks=[])
