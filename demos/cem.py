"""A basis from another code: CEM-GMsFEM (Chung, Efendiev and Leung, 2018), and its rate in H.

Each function has the least energy on a patch of several coarse cells, under a penalty that ties it
to one eigenfunction of one cell. The library takes them as a matrix, and estimates their error.

    ./run python demos/cem.py
"""

import argparse
import math
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

import msfem_dolfinx as msfem

MODES = 4


def lattice_numbers(V, cells):
    """Each owned node's number with x fastest."""
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :2]
    return np.rint(x * cells).astype(int) @ [1, cells + 1]


def cem_functions(field, coarse, share):
    """The functions of those coarse cells that `share` picks, as rows of values on the lattice."""
    cells, width = len(field), len(field) // coarse
    mesh = msfem.box_mesh([cells, cells], comm=MPI.COMM_SELF)
    V, kappa = fem.functionspace(mesh, ("Lagrange", 1)), msfem.sample_field(mesh, field)
    u, v, order = ufl.TrialFunction(V), ufl.TestFunction(V), np.argsort(lattice_numbers(V, cells))
    forms = fem.form(
        [kappa * ufl.inner(*pair) * ufl.dx for pair in (map(ufl.grad, (u, v)), (u, v))]
    )

    def assembled(marked):
        kappa.x.array[:] = msfem.sample_field(mesh, field * marked).x.array
        return [fem.assemble_matrix(form).to_scipy()[order][:, order] for form in forms]

    def nodes(i, j, reach, inset=0):
        low, high = (np.clip([i + k, j + k], 0, coarse) * width for k in (-reach, reach + 1))
        x, y = map(np.arange, low + inset, high + 1 - inset)
        return (x + (cells + 1) * y[:, None]).ravel()

    # Coarse cells of one colour share no node, so one assembly holds the matrices of them all.
    parity = np.arange(cells) // width % 2
    colours = {(a, b): assembled(np.outer(parity == b, parity == a)) for a, b in np.ndindex(2, 2)}
    ties = sparse.lil_array(((cells + 1) ** 2, MODES * coarse**2))
    for k, (j, i) in enumerate(np.ndindex(coarse, coarse)):
        own = nodes(i, j, 0)
        A, S = (matrix[own][:, own].toarray() for matrix in colours[i % 2, j % 2])
        S *= 8 / 3 * coarse**2  # the mean of Σ |∇χ|² over the cell
        modes = linalg.eigh(A, S, subset_by_index=[0, MODES - 1])[1]
        ties[own, MODES * k : MODES * (k + 1)] = S @ modes

    A, ties, reach = assembled(1.0)[0], ties.tocsr(), math.ceil(1.5 * math.log2(coarse))
    rows = np.zeros((MODES * len(share), (cells + 1) ** 2))
    for place, k in enumerate(share):
        patch = nodes(k % coarse, k // coarse, reach, inset=1)
        Q = ties[patch]
        saddle = sparse.block_array([[A[patch][:, patch], Q], [Q.T, -sparse.eye_array(Q.shape[1])]])
        loads = np.pad(Q[:, MODES * k : MODES * (k + 1)].toarray(), ((0, Q.shape[1]), (0, 0)))
        found = splu(saddle.tocsc(), "MMD_AT_PLUS_A", 0.0).solve(loads)
        rows[MODES * place : MODES * (place + 1), patch] = found[: len(patch)].T
    return rows


def cem_basis(problem, field, coarse):
    comm = problem.comm
    share = np.array_split(np.arange(coarse**2), comm.size)[comm.rank]
    columns = np.concatenate(comm.allgather(lattice_numbers(problem.V, len(field))))
    rows = sparse.csr_array(cem_functions(field, coarse, share)[:, columns])
    sizes = (rows.shape[0], None), problem.A.getSizes()[1]
    R = PETSc.Mat().createAIJ(sizes, csr=(rows.indptr, rows.indices, rows.data), comm=comm)
    return msfem.Basis.from_matrix(problem, R)


def main(cells=96, grids=(4, 8, 16)):
    field, mesh = msfem.generate_field("channels", [cells] * 2), msfem.box_mesh([cells] * 2)
    V, kappa = fem.functionspace(mesh, ("Lagrange", 1)), msfem.sample_field(mesh, field)
    problem, errors = msfem.Problem(V, kappa, 1.0, bcs=[msfem.Dirichlet()]), []
    say = print if mesh.comm.rank == 0 else lambda _: None
    say("     H  functions  energy error  estimate  rate")
    for coarse in grids:
        solution = msfem.solve(problem, cem_basis(problem, field, coarse), reference=True)
        errors.append(solution.errors.energy)
        rate = f"{math.log2(errors[-2] / errors[-1]):4.1f}" if errors[1:] else ""
        figures = f"{solution.dofs:9}  {errors[-1]:12.2%}  {solution.estimate:8.2%}"
        say(f"{f'1/{coarse}':>6}  {figures}  {rate}")
    return errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=96, help="a multiple of 16")
    warnings.simplefilter("ignore", msfem.AccuracyWarning)  # the table has the errors
    main(parser.parse_args().cells)
