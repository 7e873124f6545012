"""Why the paper's space leaves more error here than the first rows of its Tables 1-3 report.

mpirun -n 2 python demos/paper/offline_error.py --out out/paper
"""

import numpy as np
from petsc4py import PETSc
from setting import make_grid, make_problem, once, saddle, solve, start, write_table

import msfem_dolfinx as msfem


def sine(x):
    """The smoothest state that is zero on the sides."""
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


STARTS = {"saddle": saddle, "sine": sine}
# The paper has functions at interior coarse nodes only. The library's default has them at all.
NODES = {"interior": "none", "all": "spectral"}
RUNS = [("uniform", "sine"), ("uniform", "saddle"), ("kappa1", "saddle")]


def nearest(basis, problem, u):
    """The function of the space that is nearest to u in energy. No solver can do better."""
    load, right = problem.A.createVecLeft(), basis.A.createVecLeft()
    problem.A.mult(u.x.petsc_vec, load)
    basis.R.mult(load, right)
    solver, coefficients, best = PETSc.KSP().create(basis.A.comm), right.copy(), u.copy()
    solver.setOperators(basis.A)
    solver.setType("preonly")
    solver.getPC().setType("lu")
    solver.solve(right, coefficients)
    basis.R.multTranspose(coefficients, best.x.petsc_vec)
    best.x.scatter_forward()
    return best


def errors(options, field, initial, nodes):
    """The decay of Example 2.1 without enrichment, for each number of modes."""
    grid = make_grid(options, "short")
    problem = make_problem(grid, field, initial=STARTS[initial])
    steps = {"scheme": "implicit-euler", "step": 1e-3, "end": 0.1}
    fine, rows = solve(problem, **steps).u, []
    for modes in (1, 2, 3, 8):
        basis = msfem.build_basis(problem, grid.coarse, modes, boundary=NODES[nodes])
        states = {"run": solve(problem, basis, **steps).u, "best": nearest(basis, problem, fine)}
        rows.append(
            {"field": field, "start": initial, "nodes": nodes, "modes": modes, "dofs": basis.size}
            | {k: 100 * msfem.relative_errors(u, fine, problem).energy for k, u in states.items()}
        )
    return rows


def main():
    options = start(__doc__)
    rows = [row for run in RUNS for nodes in NODES for row in once(options, errors, *run, nodes)]
    write_table(options.out, "offline-error", rows, "Energy errors at t = 0.1, in %")


if __name__ == "__main__":
    main()
