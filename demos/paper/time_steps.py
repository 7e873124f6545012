"""The error of the time steps that the three examples take, on the fine grid.

mpirun -n 2 python demos/paper/time_steps.py --out out/paper
"""

from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from setting import (
    IS_ROOT,
    make_grid,
    make_problem,
    once,
    panels,
    percent,
    show_image,
    solve,
    start,
    write_table,
)

import msfem_dolfinx as msfem

# The grid, the sign, ε, the scheme, the step and the end.
RUNS = [
    ("short", "printed", 0.01, "implicit-euler", 1e-3, 0.1),
    ("long", "printed", 0.01, "implicit-euler", 1e-4, 0.09),
    ("short", "allen-cahn", 0.1, "etd", 1e-3, 0.1),
    ("long", "allen-cahn", 0.01, "etd", 1e-4, 0.1),
]
# Of error-controlled steps. The first gives the reference, and the second checks it.
TOLERANCES = (1e-4, 4e-4)


@cache
def converged(grid, sign, epsilon, end):
    """The solutions at both tolerances, and the logarithm of the factor that they leave out.

    The decay would underflow, so it is solved for v = u exp(t/ε²), which stays of moderate size.
    """
    rate = fem.Constant(grid.V.mesh, 1 / epsilon**2)

    def scaled(t, u):
        return rate * ufl.exp(-2 * rate * t) * u * u * u

    decays = sign == "printed"
    problem = make_problem(grid, "kappa1", sign, epsilon, source=scaled if decays else None)
    states = [solve(problem, end=end, time_tolerance=tolerance).u for tolerance in TOLERANCES]
    return *states, -end / epsilon**2 if decays else 0.0


def size(u):
    return MPI.COMM_WORLD.allreduce(float(abs(u.x.array).max()), op=MPI.MAX)


def time_error(options, name, sign, epsilon, scheme, step, end):
    """One row of the table, and images of the run and of its reference."""
    grid, end = make_grid(options, name), 4 * step if options.smoke else end
    problem = make_problem(grid, "kappa1", sign, epsilon)
    solution = msfem.solve(problem, scheme=scheme, step=step, end=end, reports=1)
    reference, check, exponent = converged(grid, sign, epsilon, end)
    row = {"sign": sign, "epsilon": epsilon, "cells": grid.cells, "scheme": scheme, "step": step}
    row |= {"end": end, "max_u": size(solution.u)}
    # How many powers of ten u is too large by. Past a few, a relative error says no more.
    row["decades"] = float(np.log10(size(solution.u) / size(reference)) - exponent / np.log(10))
    row |= dict.fromkeys(["energy", "h1", "l2"])
    if row["decades"] < 3:
        u = solution.u.copy()
        u.x.array[:] *= np.exp(-exponent)
        row |= percent(msfem.relative_errors(u, reference, problem))
    row["estimate_l2"] = 100 * solution.estimates.time.l2
    row["warned"] = bool(solution.warnings)
    row["check_l2"] = 100 * msfem.relative_errors(check, reference, problem).l2
    raster = msfem.Raster(grid.V, pixels=grid.cells)
    images = [raster(u) for u in (solution.u, reference)]
    return row, [image.round(4).tolist() for image in images] if IS_ROOT else None


def main():
    options = start(__doc__)
    rows, images = zip(*(once(options, time_error, *run) for run in RUNS), strict=True)
    write_table(options.out, "time-steps", rows, "The error of the steps alone, in %")
    if IS_ROOT:
        figure, (axes,) = panels(1, 2)
        titles = ("ETD steps of 1e-4", "error-controlled steps")
        for panel, image, title in zip(axes, images[-1], titles, strict=True):
            show_image(panel, image, title)
        figure.savefig(options.out / "time-steps.png")


if __name__ == "__main__":
    main()
