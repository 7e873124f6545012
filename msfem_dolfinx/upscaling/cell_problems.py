"""The least energy of u = x·e + w, over the w of one kind of element.

Nodal elements try only some w, so their least energy is too high. Balanced fluxes give the same
for the dual principle, so theirs is too low.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from ..mesh.geometry import owned_cells
from ..problem.coefficients import cell_values, cell_volumes
from ..problem.faces import facet_offsets
from ..problem.facet_elements import facet_blocks
from ..problem.fine_solver import FineSolver
from ..problem.forms import QUADRATURE_DEGREE, bind, compile_form
from ..problem.problem import Problem
from ..support.parallel import Array, total


def least_energy(problem: Problem, axes: list[int], tolerance: float) -> tuple[Array, Array]:
    """Its quadratic form in e, and a row w for each axis. w is zero on the problem's sides.

    The error of an iterative solve enters the energy squared.
    """
    kind = _of_cells if problem.faces else _of_facets if problem.on_facets else _of_nodes
    loads, plain = kind(problem)
    loads, plain = loads[axes], total(problem.comm, plain)[np.ix_(axes, axes)]
    mat = problem.A.copy()
    _ground(problem, mat)
    solver = FineSolver(problem, mat, len(axes))
    correctors = np.array([solver.solve(-load, tolerance) for load in loads])
    images = np.array([problem.stiffness @ w for w in correctors])
    gains = total(problem.comm, correctors @ (2 * loads + images).T)
    return plain + (gains + gains.T) / 2, correctors


def _of_nodes(problem: Problem) -> tuple[Array, Array]:
    """The products in energy of each coordinate with the shape functions, and with the others."""
    V, mesh, dim = problem.V, problem.mesh, problem.mesh.geometry.dim
    along, dx = fem.Constant(mesh, np.zeros(dim)), ufl.dx(mesh, degree=QUADRATURE_DEGREE)
    integrand = ufl.inner(problem.kappa * along, ufl.grad(ufl.TestFunction(V)))
    form, loads = bind(compile_form(mesh.comm, integrand * dx), [V], mesh), []
    for along.value in np.eye(dim):
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        loads.append(vector.array[: problem.owned].copy())
    whole = np.tensordot(cell_volumes(mesh), cell_values(problem.kappa)[: owned_cells(mesh)], 1)
    return np.array(loads), whole if whole.ndim else whole * np.eye(dim)


def _of_cells(problem: Problem) -> tuple[Array, Array]:
    faces = problem.faces
    assert faces
    offsets, outer = faces.offsets(), faces.open * faces.halves
    loads = np.empty((offsets.shape[2], problem.owned))
    loads[:, faces.dofs] = -np.einsum("cf,cfi->ic", faces.across + outer, offsets)
    weighted = ((faces.across / 2 + outer)[..., None] * offsets).reshape(-1, len(loads))
    return loads, weighted.T @ offsets.reshape(weighted.shape)


def _of_facets(problem: Problem) -> tuple[Array, Array]:
    offsets, dofmap = facet_offsets(problem.mesh), problem.V.dofmap
    fluxes, loads = facet_blocks(problem.mesh, problem.kappa) @ offsets, []
    for along in np.moveaxis(fluxes, 2, 0):
        vector = la.vector(dofmap.index_map)
        np.add.at(vector.array, dofmap.list[: len(along)], along)
        vector.scatter_reverse(la.InsertMode.add)
        loads.append(vector.array[: problem.owned].copy())
    return np.array(loads), np.einsum("cfi,cfj->ij", offsets, fluxes)


def _ground(problem: Problem, mat: PETSc.Mat) -> None:
    """Tie each loose piece to zero at its stiffest node, by a spring that carries nothing."""
    comm, boundary, (count, labels) = problem.comm, problem.boundary, problem.pieces
    held = np.concatenate([boundary.fixed, *(term.nodes for term in boundary.holding)])
    diagonal, most = mat.getDiagonal(), np.full(count, -1.0)
    values = diagonal.array
    np.maximum.at(most, labels, values)
    stiffest = np.flatnonzero(
        (values == total(comm, most, MPI.MAX)[labels]) & problem.cut_off(held)[1]
    )
    found, first = np.unique(labels[stiffest], return_index=True)
    ranks = np.full(count, float(comm.size))
    ranks[found] = comm.rank
    ours = stiffest[first][total(comm, ranks, MPI.MIN)[found] == comm.rank]
    values[ours] = np.where(values[ours] > 0, 2 * values[ours], problem.trace / problem.dofs or 1.0)
    mat.setDiagonal(diagonal)
    diagonal.destroy()
