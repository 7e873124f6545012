"""Coarse matrices. Every rank holds coarse vectors whole."""

from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from ..support.errors import SolverError
from ..support.parallel import Array
from .cholesky import Cholesky, Dissection, Indefinite, with_least_shift
from .distributed import Matrix, Options, fetch, local_mat
from .solver import Solver, direct_options, dissection
from .substructure import Substructure, substructure

# Up to this many entries, solving on every rank beats a general parallel solver. From the second
# number on, a few ranks do better to share the work by a `Substructure`.
REDUNDANT_ENTRIES, SHARED_ENTRIES = 2_000_000, 200_000


def is_small(mat: PETSc.Mat) -> bool:
    return mat.getInfo()["nz_used"] <= REDUNDANT_ENTRIES


class Slices:
    """The ranks' shares of a coarse vector."""

    def __init__(self, comm: MPI.Comm, bounds: np.ndarray) -> None:
        self._comm, self._bounds = comm, bounds
        self.own = slice(bounds[comm.rank], bounds[comm.rank + 1])

    def join(self, part: Array) -> Array:
        if self._comm.size == 1:
            return part
        whole = np.empty(self._bounds[-1])
        self._comm.Allgatherv(part, [whole, np.diff(self._bounds)])
        return whole


class CoarseMatrix:
    """A symmetric coarse matrix, factored when it first has to solve.

    A small one is copied to every rank. A large one, or one with `options`, stays distributed
    and goes to PETSc.

    Args:
        mat: The matrix.
        x: The place of each function's coarse node.
        options: The user's PETSc options, with their `prefix`.
        block: Divides the number of functions at every node.
    """

    def __init__(
        self,
        mat: PETSc.Mat,
        x: Array,
        options: Options | None = None,
        prefix: str = "",
        block: int = 1,
    ) -> None:
        self._x, self._options, self._prefix, self._block = x, options, prefix, block
        large = mat.getInfo()["nz_used"] > SHARED_ENTRIES and mat.comm.size > 1
        shared = not options and (large or not is_small(mat))
        self._parts = _substructure(mat, x) if shared else None
        distributed = options or self._parts or not is_small(mat)
        self._copy = None if distributed else fetch(mat, None, None)
        self._mat = mat = mat if self._copy is None else local_mat(self._copy)
        self._slices = Slices(mat.comm.tompi4py(), mat.getOwnershipRanges())

    @cached_property
    def _matrix(self) -> Matrix:
        mat = self._mat
        # Half the entries and few indices make products several times faster.
        if self._block > 3 and not self._options:
            mat.setBlockSize(self._block)
            mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            mat = mat.convert(PETSc.Mat.Type.SBAIJ, PETSc.Mat())
        return Matrix(mat)

    def __matmul__(self, vector: Array) -> Array:
        return self._slices.join(self._matrix @ vector[self._slices.own])

    @cached_property
    def solve(self) -> Callable[[Array], Array]:
        if self._copy is None:
            mat = self._mat.copy()
            solver = Solver(mat, self._options, self._prefix, direct_options(mat), (), self._parts)
            return lambda right: self._slices.join(solver.solve(right[self._slices.own]))
        matrix, order = self._copy, Dissection(self._copy, self._x)

        def factor(shift: float) -> Cholesky:
            raised = matrix + shift * sparse.diags_array(matrix.diagonal()) if shift else matrix
            return Cholesky(raised, order)

        try:
            return with_least_shift(factor).solve
        except Indefinite:  # a Jacobian may be
            try:
                return splu(self._copy.tocsc()).solve
            except RuntimeError as error:
                raise SolverError("the coarse system is singular") from error


def _substructure(mat: PETSc.Mat, x: Array) -> Substructure | None:
    """The interface is the functions that overlap those of an earlier rank."""
    (pointers, columns, _), (first, last) = mat.getValuesCSR(), mat.getOwnershipRange()
    shared, shape = columns[pointers[:-1]] < first, np.ptp(x, axis=0) + 1
    entries = dissection(shape)[1] * (len(x) / shape.prod()) ** 2
    return substructure(mat, x[first:last], shared, entries)
