"""Linear solves on the fine grid, for functions that vanish at the Dirichlet nodes."""

from collections.abc import Callable, Hashable
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np
from petsc4py import PETSc

from ..linalg.choice import ENTRY_BYTES, direct_options, dissection, fastest_options
from ..linalg.distributed import Link, Options
from ..linalg.ownership import release
from ..linalg.solver import NotConverged, Solver
from ..linalg.substructure import CholeskyPC, Substructure, reaching_back, substructure
from ..mesh.geometry import bounding_box, owned_cells
from ..mesh.lattice import cell_indices, lattice_of
from ..mesh.numbering import node_coordinates, node_ids
from ..support.errors import InputError
from ..support.limits import require_memory
from ..support.parallel import Array, total
from .problem import Problem

_NODE_COUNTS = WeakKeyDictionary[Problem, Array]()
_SUBSTRUCTURES = WeakKeyDictionary[Problem, Substructure | None]()
_SHARED = WeakKeyDictionary[Problem, WeakValueDictionary[Hashable, Solver]]()


class FineSolver(Solver):
    """The fastest solver for a fine matrix, which it takes over.

    Args:
        problem: Gives the mesh and the Dirichlet nodes.
        mat: The matrix, without boundary conditions.
        solves: About how many right-hand sides will come.
        options: The user's PETSc options, with their `prefix`.
    """

    def __init__(
        self,
        problem: Problem,
        mat: PETSc.Mat,
        solves: float,
        options: Options | None = None,
        prefix: str = "msfem_",
    ) -> None:
        def cholesky(held: PETSc.Mat) -> CholeskyPC | None:
            parts = _substructure(problem)
            return parts.factor(held) if parts else None

        release(problem.comm)  # of earlier factors
        simplices = problem.mesh.ufl_cell().is_simplex
        defaults = fastest_options(mat, _node_counts(problem), solves, simplices)
        super().__init__(mat, defaults, options, prefix, problem.boundary.fixed, cholesky)
        self._chosen, self._bytes = not options, ENTRY_BYTES * factor_entries(problem)

    def solve(self, right: Array, tolerance: float | None = None, beside: float = 0.0) -> Array:
        try:
            return super().solve(right, tolerance, beside)
        except NotConverged:
            if not (self._chosen and self._has_room()):
                raise
        # Multigrid was our choice, and fails on an indefinite Jacobian or at extreme contrast.
        mat, self._chosen = self.ksp.getOperators()[0].convert("aij"), False
        prefix = self.ksp.getOptionsPrefix()
        super().__init__(mat, direct_options(mat), None, prefix, self._fixed)
        return super().solve(right, tolerance, beside)

    def _has_room(self) -> bool:
        try:
            require_memory(self._bytes / self._comm.size, "its factor", self._comm)
        except InputError:
            return False
        return True


def shifted_solver(problem: Problem, shift: float, solves: float) -> Solver:
    """The solver for A + shift M."""
    return shared_solver(
        problem, f"{shift:.13e}", lambda: FineSolver(problem, problem.matrix(shift, 1.0), solves)
    )


def shared_solver(problem: Problem, key: Hashable, make: Callable[[], Solver]) -> Solver:
    """While anyone keeps it, all who ask with this key get the same one."""
    kept = _SHARED.setdefault(problem, WeakValueDictionary())
    solver = kept.get(key)
    # Python frees objects at different times on different ranks.
    if problem.comm.allreduce(solver is None) or solver is None:
        kept[key] = solver = make()
    return solver


def several_fields(problem: Problem, mat: PETSc.Mat, solves: float) -> tuple[Options, Any]:
    """A `Solver`'s defaults and its own factorization, for fields on this problem's nodes."""
    count, x = mat.getSize()[0] // problem.dofs, node_coordinates(problem.V)[: problem.owned]

    def cholesky(held: PETSc.Mat) -> CholeskyPC | None:
        entries = count**2 * factor_entries(problem)
        parts = substructure(held, np.tile(x, (count, 1)), reaching_back(held), entries)
        return parts.factor(held) if parts else None

    counts = _node_counts(problem) * count**0.5  # fronts are so many times as wide
    return fastest_options(mat, counts, solves, problem.mesh.ufl_cell().is_simplex), cholesky


def factor_entries(problem: Problem) -> float:
    """About how many a fine matrix's Cholesky factor has. A solve's work is in proportion."""
    return dissection(_node_counts(problem))[1]


def diffusion_time(problem: Problem) -> float:
    """About how long u takes to spread along the mesh's longest axis."""
    lower, upper = bounding_box(problem.mesh)
    capacity = 1.0
    if problem.capacity is not None:
        sums = np.array([problem.lumped_mass.sum(), problem.volumes.sum()])
        capacity = np.divide(*total(problem.comm, sums))
    return float(capacity * ((upper - lower) ** 2).max() / problem.typical_kappa)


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
        x = node_coordinates(V)
        if lattice and problem.cellwise:
            x[V.dofmap.list[:, 0]] = cell_indices(problem.mesh, lattice)
        elif lattice and not problem.on_facets:
            x = lattice.indices(node_ids(V)).astype(float)
        shared = np.zeros(problem.owned, dtype=bool)
        if problem.comm.size > 1 and (problem.cellwise or problem.boundary.exchange):
            shared = reaching_back(problem.A)
        elif problem.comm.size > 1:
            ghosts = V.dofmap.index_map.ghosts
            shared = Link(problem.comm, problem.owned, ghosts).push(np.ones(len(ghosts))) > 0
        entries = factor_entries(problem)
        _SUBSTRUCTURES[problem] = substructure(problem.A, x[: problem.owned], shared, entries)
    return _SUBSTRUCTURES[problem]


def _node_counts(problem: Problem) -> Array:
    """The nodes along each axis of a box with the mesh's proportions, and as many in all."""
    if problem not in _NODE_COUNTS:  # it takes a pass over the cells, and each new step size asks
        counts = 1 + 1 / cell_extents(problem)[0]
        _NODE_COUNTS[problem] = counts * (problem.dofs / counts.prod()) ** (1 / len(counts))
    return _NODE_COUNTS[problem]
