"""What the three examples share: the paper's problem, and the output of tables and figures."""

import argparse
import json
import warnings
from pathlib import Path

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
IS_ROOT = MPI.COMM_WORLD.rank == 0


def start(description):
    """Read the command line, and make the fine space: h = 1/256, or 1/32 with --quick."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("out/paper"), help="where files go")
    parser.add_argument("--quick", action="store_true", help="a small grid and a few steps")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    # Many of these runs are poor on purpose. The tables say which ones drew a warning.
    warnings.simplefilter("ignore", msfem.AccuracyWarning)
    cells, options.coarse = (32, 4) if options.quick else (256, 16)
    options.fields = {
        name: msfem.generate_field("channels", (cells, cells), **field)
        for name, field in FIELDS.items()
    }
    return fem.functionspace(msfem.box_mesh((cells, cells)), ("Lagrange", 1)), options


def saddle(x):
    return 4 * (0.5 - x[0]) * (0.5 - x[1])


def make_problem(V, field, sign="printed", epsilon=0.01, initial=saddle):
    """u_t - div(κ∇u) = ±(u - u³)/ε² on the unit square, with u = 0 on its sides."""
    mesh = V.mesh
    # As a Constant, the rate lets every sign and ε share one compiled form.
    rate = fem.Constant(mesh, SIGNS[sign] / epsilon**2)
    sides = locate_entities_boundary(mesh, 1, lambda x: np.full(x.shape[1], True))
    return msfem.Problem(
        V,
        msfem.sample_field(mesh, field),
        source=lambda u: rate * (u - u * u * u),
        initial=initial,
        bcs=[msfem.Dirichlet(sides)],
    )


def make_basis(V, options, field, modes):
    """The paper's space, on interior coarse nodes only. It serves every source and start."""
    problem = make_problem(V, options.fields[field])
    return msfem.build_basis(problem, (options.coarse,) * 2, modes, boundary="none")


def solve_and_keep(problem, basis=None, *, every, watch=None, **options):
    """Solve, and keep u every few steps, so that one run can be the reference of many."""
    kept = {}

    def keep(state):
        if state.step and state.step % every == 0:
            kept[round(state.time, 9)] = state.u.copy()
        if watch:
            watch(state)

    return msfem.solve(problem, basis, watch=keep, **options), kept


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
    if not style:
        largest = abs(image).max()
        style = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    axes.figure.colorbar(axes.imshow(image, origin="lower", extent=(0, 1, 0, 1), **style))
    axes.set(title=title, xticks=[], yticks=[])
