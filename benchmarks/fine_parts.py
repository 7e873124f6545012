"""The two costs of a fine step, each beside the library routine that would otherwise bear it."""

import timeit
from functools import partial

import numpy as np
from baseline import CHOLMOD, MUMPS, NATIVE
from cases import CASES, STEP, make_problem
from petsc4py import PETSc
from tables import header, line
from threadpoolctl import threadpool_limits

from msfem_dolfinx.problem.fine_solver import FineSolver
from msfem_dolfinx.problem.source import batches
from msfem_dolfinx.stepping.schemes import SCHEMES

SOLVERS = {"ours": None, "PETSc's Cholesky": NATIVE, "MUMPS": MUMPS}
if PETSc.Sys.hasExternalPackage("cholmod"):
    SOLVERS["CHOLMOD"] = CHOLMOD


def milliseconds(work):
    return f"{1e3 * np.median(timeit.repeat(work, number=1, repeat=9)):.3g}"


def factored(problem, options):
    """The solver, and the seconds that it took."""
    began = timeit.default_timer()
    solver = FineSolver(problem, problem.matrix(1.0, STEP), 1, options)
    return solver, timeit.default_timer() - began


@threadpool_limits.wrap(limits=1)
def main(_):
    factored(make_problem(CASES["tiny"])[0], None)  # warm the compile cache
    header("Case", "Solver", "First factorization, s", "A later one, s", "A solve, ms")
    for name in ("smooth", "large"):
        problem, _ = make_problem(CASES[name])
        load = problem.mass @ problem.initial_values()
        for label, options in SOLVERS.items():
            first = factored(problem, options)[1]
            solver, later = factored(problem, options)
            solve = milliseconds(partial(solver.solve, load))
            line(f"`{name}`", label, f"{first:.2g}", f"{later:.2g}", solve)

    print()
    header("Case", "Scheme", "An assembly in batches, ms", "By DOLFINx's loop, ms")
    usual = batches.FEWEST_CELLS
    for name in ("smooth", "3d"):
        for scheme in ("etd", "sbdf2"):
            times = []
            for batches.FEWEST_CELLS in (np.inf, usual):
                problem, _ = make_problem(CASES[name])
                problem.source.set_step(STEP)
                reaction = problem.source.reaction(SCHEMES[scheme].integrand)
                times.append(milliseconds(partial(reaction.assemble, problem.initial_values(), 0)))
            line(f"`{name}`", scheme, *times[::-1])
