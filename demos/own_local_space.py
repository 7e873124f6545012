"""A local space of your own: the paper's modes, and the response to a source.

A local space is a function of a neighborhood and a count. It returns columns of nodal values,
which the library multiplies by χ_i, and an eigenvalue or NaN for each. MPI, enrichment, DEIM and
the estimate then work as with the built-in spaces.

    ./run mpirun -n 2 python demos/own_local_space.py
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import msfem_dolfinx as msfem


def with_source_response(patch, count):
    # Any UFL form can be assembled on the neighborhood's submesh.
    mass = patch.assemble(lambda u, v, kappa: u * v * ufl.dx)
    response = patch.solve(mass @ np.ones(len(patch.x)))
    modes, eigenvalues = msfem.harmonic_modes(patch, patch.mass(patch.kappa_hat), count - 1)
    return np.column_stack([modes, response]), np.append(eigenvalues, np.nan)


mesh = msfem.box_mesh([96, 96])
problem = msfem.Problem(
    fem.functionspace(mesh, ("Lagrange", 1)),
    kappa=msfem.sample_field(mesh, msfem.generate_field("lognormal", [96, 96], 1e4)),
    source=1.0,
    bcs=[msfem.Dirichlet()],
)
errors = {}
for name, method in (("gmsfem", "gmsfem"), ("ours", with_source_response), ("msgfem", "msgfem")):
    basis = msfem.build_basis(problem, coarse=(8, 8), modes=10, method=method)
    errors[name] = msfem.solve(problem, basis, reference=True).errors.energy
    if MPI.COMM_WORLD.rank == 0:
        print(f"{name:7} {basis.size} functions, energy error {100 * errors[name]:.2f} %")
