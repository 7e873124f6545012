"""`solve(accuracy=0.01)` against the plain SBDF2 script at the longest step that is as accurate.

    python benchmarks/accuracy.py smooth sharp forced [--keep FOLDER]

The search for that step is not counted. Times are processor seconds on one rank, with warm compile
caches. Errors are against a Richardson extrapolation of the script.
"""

import argparse
import time
from bisect import bisect_left
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import ufl
from baseline import JIT, Baseline
from cases import CASES, END, initial
from dolfinx import fem
from measure import lattice_places
from tables import header, line, percent
from threadpoolctl import threadpool_limits

import msfem_dolfinx as msfem

ACCURACY, FREQUENCY = 0.01, 2 * np.pi * 37.15 / END
# Each has the step counts from which its converged solution is extrapolated, and those to try.
RUNS = {
    "smooth": (CASES["smooth"], (1280, 640), range(20, 200, 4)),
    "sharp": (CASES["sharp"], (4000, 2000), range(1000, 2001, 125)),
    "forced": (CASES["3d"], (3000, 2000), [2000, 2750, 3000]),
}


def forcing(mesh, t):
    """A spot that is heated and cooled 37 times in the run."""
    x = ufl.SpatialCoordinate(mesh) - ufl.as_vector([0.4, 0.55, 0.5])
    return 4e3 * ufl.cos(FREQUENCY * t) * ufl.exp(-ufl.dot(x, x) / 0.2**2)


class Forced(Baseline):
    """The script with the forcing, whose shape it assembles only once."""

    def __init__(self, case, steps, scheme):
        super().__init__(case, steps, scheme)
        mesh, weight = self.V.mesh, 2 / 3 * END / steps
        form = forcing(mesh, fem.Constant(mesh, 0.0)) * ufl.TestFunction(self.V) * ufl.dx(degree=2)
        self._shape = weight * fem.assemble_vector(fem.form(form, jit_options=JIT)).array
        self.bc.set(self._shape)
        self._times = iter(END / steps * np.array([2 / 3, 2 / 3, 4 / 3, *range(2, steps + 1)]))
        self._plain, self.solver = self.solver, self

    def solve(self, load, result):
        load.array += np.cos(FREQUENCY * next(self._times)) * self._shape
        self._plain.solve(load, result)


def script(name, case, steps, folder):
    """The script's values, in the order of the lattice, and its seconds."""
    file = folder and folder / f"{name}-{case.cells[0]}-{steps}.npz"
    if file and file.exists():
        return tuple(np.load(file).values())
    began = time.process_time()
    solver = (Forced if name == "forced" else Baseline)(case, steps, "sbdf2")
    with np.errstate(all="ignore"):
        values = solver.run().x.array
    found = values[np.argsort(lattice_places(solver.V, case.cells))], time.process_time() - began
    if file:
        np.savez(file, *found)
    return found


def ours(name, case):
    began = time.process_time()
    mesh = msfem.box_mesh(case.cells)
    eps = fem.Constant(mesh, case.eps)

    def source(t, u):
        return (u - u * u * u) / (eps * eps) + (forcing(mesh, t) if name == "forced" else 0)

    V, kappa = fem.functionspace(mesh, ("Lagrange", 1)), msfem.sample_field(mesh, case.field())
    problem = msfem.Problem(V, kappa, source, initial, [msfem.Dirichlet()])
    return msfem.solve(problem, end=END, accuracy=ACCURACY), time.process_time() - began


def compare(name, folder, cells):
    case, (many, fewer), counts = RUNS[name]
    case = case._replace(cells=(cells,) * len(case.cells)) if cells else case
    tiny = case._replace(cells=CASES["tiny" if len(case.cells) == 2 else "tiny-3d"].cells)
    script(name, case._replace(cells=(8,) * len(case.cells)), many, None), ours(name, tiny)
    fine, coarse = (script(name, case, steps, folder)[0] for steps in (many, fewer))
    converged = fine + (fine - coarse) / ((many / fewer) ** 2 - 1)
    solution, seconds = ours(name, case)
    problem, places = solution.problem, lattice_places(solution.problem.V, case.cells)
    truth = problem.function(converged[places])

    def error(values):
        errors = msfem.relative_errors(problem.function(values), truth, problem)
        return max(errors.energy, errors.l2)

    def suffices(steps):
        return error(script(name, case, steps, folder)[0][places]) <= ACCURACY

    steps = counts[bisect_left(counts, True, hi=len(counts) - 1, key=suffices)]
    values, theirs = script(name, case, steps, folder)
    line(
        *(name, steps, percent(error(values[places])), f"{theirs:.1f}"),
        *(solution.route.space, solution.steps, percent(error(solution.values))),
        *(percent(max(solution.estimates.total)), f"{seconds:.1f}", f"{seconds / theirs:.2f}"),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="+", choices=RUNS)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the script's runs")
    parser.add_argument("--cells", type=int, help="along each axis, in place of the case's")
    given = parser.parse_args()
    header(
        *("Case", "Script's steps", "Error", "Seconds"),
        *("Route", "Steps", "Error", "Estimate", "Seconds", "Ratio"),
    )
    with threadpool_limits(1), TemporaryDirectory() as folder:
        for name in given.names:
            compare(name, given.keep or Path(folder), given.cells)
