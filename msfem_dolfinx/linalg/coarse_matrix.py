"""Coarse matrices. Every rank holds coarse vectors whole."""

from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from ..support.errors import SolverError
from ..support.parallel import Array, Mask, total
from .band import DEPENDENT, independent
from .cholesky import Cholesky, Dissection, Indefinite, with_least_shift
from .distributed import Options, fetch
from .native import symmetric_product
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
        self._comm, self._counts, self._size = comm, np.diff(bounds).tolist(), bounds[-1]
        self.own = slice(bounds[comm.rank], bounds[comm.rank + 1])

    def join(self, part: Array) -> Array:
        if self._comm.size == 1:
            return part
        whole = np.empty(self._size)
        self._comm.Allgatherv(part, [whole, self._counts])
        return whole


class CoarseMatrix:
    """A symmetric coarse matrix, factored when it first has to solve.

    A small one is copied to every rank. A large one, or one with `options`, stays distributed
    and goes to PETSc.

    Args:
        mat: The matrix.
        x: The place of each function's coarse node.
        options: The user's PETSc options, with their `prefix`.
        sharing: Gives what `shared_order` has found for another matrix with the same entries.
    """

    def __init__(
        self,
        mat: PETSc.Mat,
        x: Array,
        options: Options | None = None,
        prefix: str = "",
        sharing: Callable[[], Substructure | None] | None = None,
    ) -> None:
        self._x, self._options, self._prefix = x, options, prefix
        self._parts = None if options else sharing() if sharing else shared_order(mat, x)
        distributed = options or self._parts or not is_small(mat)
        self._matrix = mat if distributed else fetch(mat, None, None)
        self._comm = mat.comm.tompi4py() if distributed else MPI.COMM_SELF

    @cached_property
    def _product(self) -> Callable[[Array], Array]:
        if isinstance(mat := self._matrix, sparse.csr_array):
            return symmetric_product(mat)
        first, last = mat.getOwnershipRange()
        rows = sparse.csr_array(mat.getValuesCSR()[::-1], (last - first, mat.getSize()[1]))
        return symmetric_product(rows, first)

    def __matmul__(self, vector: Array) -> Array:
        return total(self._comm, self._product(vector))

    def independent(self) -> Mask:
        """For a Gram matrix, the functions to keep so that none is a combination of the others."""
        if isinstance(mat := self._matrix, sparse.csr_array):
            return independent(mat)
        # If it stays definite with a lower diagonal, no pivot is that small in any order. The
        # ranks can share this test, where each would have to repeat the search.
        lowered, diagonal = mat.copy(), mat.getDiagonal()
        diagonal.scale(1 - 2 * DEPENDENT)
        lowered.setDiagonal(diagonal)
        is_definite = self._parts and self._parts.factor(lowered)
        lowered.destroy()
        return np.ones(len(self._x), bool) if is_definite else independent(fetch(mat, None, None))

    @cached_property
    def solve(self) -> Callable[[Array], Array]:
        if not isinstance(matrix := self._matrix, sparse.csr_array):
            mat, slices = matrix.copy(), Slices(self._comm, matrix.getOwnershipRanges())
            solver = Solver(mat, self._options, self._prefix, direct_options(mat), (), self._parts)
            return lambda right: slices.join(solver.solve(right[slices.own]))
        order = Dissection(matrix, self._x)

        def factor(shift: float) -> Cholesky:
            raised = matrix + shift * sparse.diags_array(matrix.diagonal()) if shift else matrix
            return Cholesky(raised, order)

        try:
            return with_least_shift(factor).solve
        except Indefinite:  # a Jacobian may be
            try:
                return splu(matrix.tocsc()).solve
            except RuntimeError as error:
                raise SolverError("the coarse system is singular") from error


def shared_order(mat: PETSc.Mat, x: Array) -> Substructure | None:
    """How the ranks share a factorization, where that pays.

    The interface is each layer of nodes in which a rank's share begins, as that parts the rest
    evenly, and any other function that overlaps the rest of an earlier rank's.
    """
    if is_small(mat) and (mat.getInfo()["nz_used"] <= SHARED_ENTRIES or mat.comm.size == 1):
        return None
    (pointers, columns, _), (first, last) = mat.getValuesCSR(), mat.getOwnershipRange()
    starts, shape = mat.getOwnershipRanges()[1:-1], np.ptp(x, axis=0) + 1
    cut = np.isin(x[:, -1], x[starts[(starts > 0) & (starts < len(x))], -1])
    reaches = np.logical_or.reduceat((columns < first) & ~cut[columns], pointers[:-1])
    entries = dissection(shape)[1] * (len(x) / shape.prod()) ** 2
    return substructure(mat, x[first:last], cut[first:last] | reaches, entries)
