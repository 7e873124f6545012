"""Linear solves on the fine grid, for functions that vanish at the Dirichlet nodes."""

from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np
from petsc4py import PETSc

from ..linalg.distributed import Link, Options, index_set
from ..linalg.iteration import NotConverged
from ..linalg.ownership import release
from ..linalg.solver import (
    ENTRY_BYTES,
    Solver,
    direct_options,
    dissection,
    fastest_options,
    has_options,
)
from ..linalg.substructure import Substructure, substructure
from ..mesh.geometry import bounding_box, owned_cells
from ..mesh.lattice import lattice_of
from ..mesh.numbering import node_coordinates, node_ids
from ..support.errors import InputError
from ..support.limits import release_memory, require_memory
from ..support.parallel import Array, Indices, total
from .problem import Problem

# Multigrid's interpolations for A + shift M serve any larger shift as well. A smaller one needs
# its own, as the nodes where mass dominates are left out of the coarse grids.
_INTERPOLATIONS = WeakKeyDictionary[Problem, tuple[float, list[PETSc.Mat]]]()
_NODE_COUNTS = WeakKeyDictionary[Problem, Array]()
_SUBSTRUCTURES = WeakKeyDictionary[Problem, Substructure | None]()


class FineSolver:
    """The fastest solver for a symmetric fine matrix, which it takes over and may destroy.

    Args:
        problem: Gives the mesh and the Dirichlet nodes.
        mat: The matrix, without boundary conditions.
        solves: About how many right-hand sides will come.
        options: The user's PETSc options, with their `prefix`.
        shift: Says that the matrix is a multiple of A + shift M.
    """

    def __init__(
        self,
        problem: Problem,
        mat: PETSc.Mat,
        solves: float,
        options: Options | None = None,
        prefix: str = "msfem_",
        shift: float | None = None,
    ) -> None:
        release(problem.comm)  # of earlier factors
        self._fixed, self._comm, self._prefix = problem.boundary.fixed, problem.comm, prefix
        # Multigrid needs these rows on the scale of the others, whatever the unit of κ.
        scale = mat.getDiagonal().norm(PETSc.NormType.N1) / problem.dofs
        mat.zeroRowsColumnsLocal(self._fixed.astype(PETSc.IntType), scale or 1.0)
        self._entries, shape = factor_entries(problem), _node_counts(problem)
        defaults = fastest_options(mat, shape, solves, problem.mesh.ufl_cell().is_simplex)
        self._link: Link | None = None
        if defaults["ksp_type"] != "preonly":
            order = _sweep_order(problem)
            self._link, rows = Link(self._comm, problem.owned, order), index_set(order, self._comm)
            unordered, mat = mat, mat.createSubMatrix(rows, rows)
            unordered.destroy()
            mat.compose("SubMatrix", None)  # a second copy, which PETSc keeps for an update
            release_memory()
            if defaults["pc_type"] == "hypre" and not has_options(options, prefix):
                mat.convert("hypre")  # in place, or hypre would keep a copy beside it
        least, known = _INTERPOLATIONS.get(problem, (np.inf, []))
        shift = None if options or self._link is None else shift
        served = shift is not None and shift >= least
        parts = None if options or self._link else _substructure(problem)
        self._solver = Solver(mat, options, prefix, defaults, known if served else (), parts)
        if shift is not None and (found := self._solver.interpolations):
            _INTERPOLATIONS[problem] = shift, found
        self._spare = None if options or self._solver.direct else mat

    @property
    def direct(self) -> bool:
        return self._solver.direct

    def solve(self, right: Array, tolerance: float | None = None) -> Array:
        """Solve for one vector, or for each row. Its entries at the Dirichlet nodes are zeroed."""
        right[..., self._fixed] = 0.0
        if (link := self._link) is None:
            return self._solve(right, tolerance)
        rows = [link.push(self._solve(link.pull(row), tolerance)) for row in np.atleast_2d(right)]
        return np.reshape(rows, right.shape)

    def _solve(self, right: Array, tolerance: float | None) -> Array:
        try:
            solve = self._solver.solve if right.ndim == 1 else self._solver.solve_all
            return solve(right, tolerance)
        except NotConverged:
            mat, self._spare = self._spare, None
            if mat is None or not self._has_room():
                raise
        # Multigrid was our choice, and fails on an indefinite Jacobian or at extreme contrast.
        self._solver = Solver(mat.convert("aij"), None, self._prefix, direct_options(mat))
        return self._solve(right, tolerance)

    def _has_room(self) -> bool:
        try:
            require_memory(ENTRY_BYTES * self._entries / self._comm.size, "its factor", self._comm)
        except InputError:
            return False
        return True


_SHARED = WeakKeyDictionary[Problem, WeakValueDictionary[float, FineSolver]]()


def shifted_solver(problem: Problem, shift: float, solves: float) -> FineSolver:
    """The solver for A + shift M. While anyone keeps it, all who ask get the same one."""
    kept = _SHARED.setdefault(problem, WeakValueDictionary())
    solver = kept.get(shift)
    # Python frees objects at different times on different ranks.
    if problem.comm.allreduce(solver is None) or solver is None:
        kept[shift] = solver = FineSolver(problem, problem.matrix(shift, 1.0), solves, shift=shift)
    return solver


def factor_entries(problem: Problem) -> float:
    """About how many a fine matrix's Cholesky factor has. A solve's work is in proportion."""
    return dissection(_node_counts(problem))[1]


def cell_extents(problem: Problem) -> tuple[Array, Array]:
    """The mean and the largest width of the cells along each axis, as shares of the mesh's."""
    mesh, comm = problem.mesh, problem.comm
    if lattice := lattice_of(mesh):  # coarse lines and separators count cells, not lengths
        share = 1 / np.subtract(*lattice.bounds[::-1])
        return share, share
    corners = np.ascontiguousarray(mesh.geometry.dofmaps[0][: owned_cells(mesh)].T)
    lower, upper = bounding_box(mesh)
    extents = np.array([np.ptp(x[corners], axis=0) for x in mesh.geometry.x.T[: len(lower)]])
    mean = total(comm, extents.sum(axis=1)) / comm.allreduce(corners.shape[1])
    widest = np.max(comm.allgather(extents.max(axis=1, initial=0)), axis=0)
    return mean / (upper - lower), widest / (upper - lower)


def _substructure(problem: Problem) -> Substructure | None:
    """It serves every fine matrix, as all have the pattern of A."""
    if problem not in _SUBSTRUCTURES:
        V, lattice = problem.V, lattice_of(problem.mesh)
        x = node_coordinates(V) if lattice is None else lattice.indices(node_ids(V)).astype(float)
        shared = np.zeros(problem.owned, dtype=bool)
        if problem.comm.size > 1:
            ghosts = V.dofmap.index_map.ghosts
            shared = Link(problem.comm, problem.owned, ghosts).push(np.ones(len(ghosts))) > 0
        entries = factor_entries(problem)
        _SUBSTRUCTURES[problem] = substructure(problem.A, x[: problem.owned], shared, entries)
    return _SUBSTRUCTURES[problem]


def _sweep_order(problem: Problem) -> Indices:
    """The global dofs that this rank takes in multigrid, in the order that its smoother needs.

    On flat cells, incomplete factors are nearly exact if they sweep whole rows and planes in turn,
    and useless otherwise. But DOLFINx deals the nodes between two ranks to either at random.
    """
    V, comm = problem.V, problem.comm
    index_map = V.dofmap.index_map
    local = np.flatnonzero(np.bincount(V.dofmap.list[: owned_cells(V.mesh)].ravel()))
    dofs = index_map.local_to_global(local)
    link = Link(comm, problem.owned, dofs)
    ours = link.pull(link.push(np.full(len(dofs), comm.rank), "max")) == comm.rank
    keys = node_ids(V)[:, None] if lattice_of(V.mesh) else node_coordinates(V)
    return dofs[ours][np.lexsort(keys[local[ours]].T)]


def _node_counts(problem: Problem) -> Array:
    """The nodes along each axis of a box with the mesh's proportions, and as many in all."""
    if problem not in _NODE_COUNTS:  # it takes a pass over the cells, and each new step size asks
        counts = 1 + 1 / cell_extents(problem)[0]
        _NODE_COUNTS[problem] = counts * (problem.dofs / counts.prod()) ** (1 / len(counts))
    return _NODE_COUNTS[problem]
