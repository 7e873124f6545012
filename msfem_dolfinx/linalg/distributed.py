"""PETSc matrices and scatters that take and give each rank's part as an array."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any
from weakref import WeakValueDictionary

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..support.errors import InputError
from ..support.parallel import Array, Indices, largest

Options = Mapping[str, Any]
_INDICES = np.iinfo(PETSc.IntType)
_BLANKS = WeakValueDictionary[int, Array]()


class Matrix:
    """A PETSc matrix that multiplies arrays."""

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat = mat
        self._left, self._right = (blank_vec(mat.comm, sizes) for sizes in mat.sizes)

    def __matmul__(self, values: Array) -> Array:
        return applied(self.mat.mult, self._right, values, self._left)

    def transposed_times(self, values: Array) -> Array:
        return applied(self.mat.multTranspose, self._left, values, self._right)

    def rows(self, owned: Indices) -> "Matrix":
        """The matrix of some of each rank's own rows."""
        mat = self.mat
        rows = owned + mat.getOwnershipRange()[0]
        columns = np.arange(*mat.getOwnershipRangeColumn())
        return Matrix(mat.createSubMatrix(index_set(rows, mat.comm), index_set(columns, mat.comm)))

    def diagonal(self) -> Array:
        diagonal = self.mat.getDiagonal()
        values = diagonal.array_r.copy()
        diagonal.destroy()
        return values


class Multiple:
    """A number times a `Matrix`, which takes no memory of its own."""

    def __init__(self, factor: float, matrix: Matrix) -> None:
        self.factor, self.matrix = factor, matrix

    def __matmul__(self, values: Array) -> Array:
        return self.factor * (self.matrix @ values)


def blank_vec(comm: MPI.Comm | PETSc.Comm, sizes: tuple[int, int | None]) -> PETSc.Vec:
    """A vector for `applied`. Its own entries are never used, so all of one length share them."""
    entries = _BLANKS.setdefault(sizes[0], np.empty(sizes[0]))
    return PETSc.Vec().createWithArray(entries, sizes, comm=comm)


def applied(operation: Callable, given: PETSc.Vec, values: Array, found: PETSc.Vec) -> Array:
    """Run `operation(given, found)` with the two vectors standing on arrays, to copy nothing."""
    result = np.empty(found.getLocalSize())
    given.placeArray(np.ascontiguousarray(values, dtype=float))
    found.placeArray(result)
    try:
        operation(given, found)
    finally:
        given.resetArray()
        found.resetArray()
    return result


def combination(*terms: tuple[float, PETSc.Mat]) -> PETSc.Mat:
    """A weighted sum of matrices whose entries lie within the first one's pattern."""
    (weight, first), *rest = terms
    result = first.copy()
    result.scale(weight)
    for weight, mat in rest:
        same = mat.getInfo()["nz_used"] == result.getInfo()["nz_used"]
        pattern = PETSc.Mat.Structure.SAME if same else PETSc.Mat.Structure.DIFFERENT
        result.axpy(weight, mat, structure=pattern)
    return result


def plus_diagonal(comm: MPI.Comm, mat: PETSc.Mat | None, diagonal: Array) -> PETSc.Mat:
    """Add this to a square matrix, in place. None stands for zero."""
    if mat is None:
        mat = PETSc.Mat().createAIJ(((len(diagonal), None),) * 2, nnz=(1, 0), comm=comm)
    mat.setDiagonal(PETSc.Vec().createWithArray(diagonal, comm=comm), PETSc.InsertMode.ADD)
    return mat


def is_symmetric(mat: PETSc.Mat, fields: int = 1) -> bool:
    """Judged on one vector, and in each row on its own scale, as κ may be tiny there.

    A rank's unknowns may be equal runs of several `fields`. Each block then has its own units.
    """
    matrix, comm = Matrix(mat), mat.comm.tompi4py()
    scales = np.sqrt(abs(matrix.diagonal()))
    scales[scales == 0] = 1.0
    x = np.cos(np.arange(*mat.getOwnershipRange()) ** 1.5) / scales
    for marks in np.eye(fields):
        part = x * marks.repeat(len(x) // fields)
        images = np.array([matrix @ part, matrix.transposed_times(part)]) / scales
        for one, other in np.split(images, fields, axis=1):
            if largest(comm, one - other) > 1e-8 * largest(comm, one):
                return False
    return True


def require_indices(comm: MPI.Comm, count: int, what: str) -> None:
    """Refuse a `count`, on any rank, that PETSc's integers cannot hold. Collective."""
    count, limit = comm.allreduce(int(count), op=MPI.MAX), _INDICES
    if count > limit.max:
        raise InputError(
            f"{what} number {count:,}, and PETSc's {limit.bits}-bit indices end at {limit.max:,}: "
            "use a PETSc built with 64-bit indices, or more ranks if the count is one rank's"
        )


def index_set(indices: Indices, comm: MPI.Comm = MPI.COMM_SELF) -> PETSc.IS:
    return PETSc.IS().createGeneral(np.asarray(indices, dtype=PETSc.IntType), comm=comm)


def fetch(mat: PETSc.Mat, rows: Indices | None, columns: Indices | None) -> sparse.csr_array:
    """Bring a block of a distributed matrix to this rank. None stands for all."""
    if rows is None and columns is None and mat.comm.size == 1:
        return own_rows(mat)
    sets = [
        PETSc.IS().createStride(size, 0, 1, comm=MPI.COMM_SELF) if it is None else index_set(it)
        for it, size in zip((rows, columns), mat.getSize(), strict=True)
    ]
    (block,) = mat.createSubMatrices(*sets)
    result = own_rows(block)
    block.destroy()
    return result


def own_rows(mat: PETSc.Mat) -> sparse.csr_array:
    """Those that this rank holds, with all columns."""
    return sparse.csr_array(mat.getValuesCSR()[::-1], (mat.getLocalSize()[0], mat.getSize()[1]))


def from_rows(comm: MPI.Comm, rows: sparse.csr_array, owned_columns: int) -> PETSc.Mat:
    """The inverse of `own_rows`. On one rank it copies nothing, so `rows` must not change."""
    require_indices(comm, rows.nnz, "one rank's entries of a matrix")
    rows.sort_indices()
    sizes = (rows.shape[0], None), (owned_columns, rows.shape[1])
    pattern = (array.astype(PETSc.IntType, copy=False) for array in (rows.indptr, rows.indices))
    if comm.size == 1:
        return PETSc.Mat().createAIJWithArrays(sizes, (*pattern, rows.data), comm=comm)
    return PETSc.Mat().createAIJ(sizes, csr=(*pattern, rows.data), comm=comm)


def summed_entries(
    comm: MPI.Comm, owned: int, rows: Indices, columns: Indices, values: Array
) -> PETSc.Mat:
    """A square matrix of all ranks' entries, in any rows. It keeps zeros, and has a diagonal."""
    own = sum(comm.allgather(owned)[: comm.rank]) + np.arange(owned)
    draft = PETSc.Mat().createAIJ(((owned, None),) * 2, comm=comm)
    draft.setPreallocationCOO(*(np.append(k, own).astype(PETSc.IntType) for k in (rows, columns)))
    draft.setValuesCOO(np.append(values, np.zeros(owned)))
    result = from_rows(comm, own_rows(draft), owned)  # without the lists of entries
    draft.destroy()
    return result


def by_local_numbers(mat: PETSc.Mat, index_map: Any) -> PETSc.Mat:
    """The same matrix. DOLFINx can now assemble into copies of it."""
    numbers = np.append(np.arange(*index_map.local_range), index_map.ghosts)
    local = PETSc.LGMap().create(numbers.astype(PETSc.IntType), comm=mat.comm)
    mat.setLGMap(local, local)
    return mat


def local_mat(matrix: sparse.csr_array) -> PETSc.Mat:
    """A PETSc matrix on this rank alone."""
    return from_rows(MPI.COMM_SELF, matrix.copy(), matrix.shape[1])


def joined(comm: MPI.Comm, part: np.ndarray) -> np.ndarray:
    """The whole of a distributed vector, on every rank."""
    return part if comm.size == 1 else np.concatenate(comm.allgather(part))


class Link:
    """Ties entries of a distributed vector to copies of them on this rank.

    An entry may be a number, or a whole array of them.
    """

    def __init__(self, comm: MPI.Comm, owned: int, indices: Indices) -> None:
        self._owned, self._copies = owned, len(indices)
        starts = np.cumsum([0, *comm.allgather(owned)])
        remote = np.empty((len(indices), 2), dtype=PETSc.IntType)
        remote[:, 0] = ranks = np.searchsorted(starts, indices, side="right") - 1
        remote[:, 1] = indices - starts[ranks]
        self._forest = PETSc.SF().create(comm)
        self._forest.setGraph(owned, None, remote.ravel())
        self._forest.setUp()

    def pull(self, owned: Array) -> Array:
        """The copies, from the owners' values."""
        assert len(owned) == self._owned
        copies = np.empty((self._copies, *owned.shape[1:]))
        return _moved(self._forest.bcastBegin, self._forest.bcastEnd, owned, copies, MPI.REPLACE)

    def push(self, copies: Array | Indices, mode: str = "add") -> Array:
        """The owners' values, as the sum (`"add"`) or the maximum (`"max"`) of all copies."""
        assert len(copies) == self._copies
        shape = (self._owned, *copies.shape[1:])
        owned, how = (
            (np.zeros(shape), MPI.SUM) if mode == "add" else (np.full(shape, -np.inf), MPI.MAX)
        )
        return _moved(self._forest.reduceBegin, self._forest.reduceEnd, copies, owned, how)


def _moved(
    begin: Callable, end: Callable, given: Array | Indices, found: Array, how: MPI.Op
) -> Array:
    if width := math.prod(given.shape[1:]):
        arguments = _unit(width), np.ascontiguousarray(given, dtype=float), found, how
        begin(*arguments)
        end(*arguments)
    return found


@cache
def _unit(width: int) -> MPI.Datatype:
    return MPI.DOUBLE if width == 1 else MPI.DOUBLE.Create_contiguous(width).Commit()


def columns(size: int, vectors: Iterable[tuple[Indices, Array]]) -> sparse.csc_array:
    """A matrix from the nodes and the entries of each column."""
    nodes, entries = zip((np.zeros(0, dtype=np.int32), np.zeros(0)), *vectors, strict=True)
    arrays = np.concatenate(entries), np.concatenate(nodes), np.cumsum([len(n) for n in nodes])
    return sparse.csc_array(arrays, (size, len(nodes) - 1))
