"""PETSc matrices, solvers and scatters that take and give each rank's part as an array."""

from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..support.errors import InputError, SolverError
from ..support.parallel import Array, Indices, norm

Options = Mapping[str, Any]


class Matrix:
    """A PETSc matrix that multiplies arrays."""

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat = mat
        self._right, self._left = mat.createVecs()

    def __matmul__(self, values: Array) -> Array:
        return applied(self.mat.mult, self._right, values, self._left)

    def transposed_times(self, values: Array) -> Array:
        return applied(self.mat.multTranspose, self._left, values, self._right)

    def rows(self, owned: Indices) -> "Matrix":
        """The matrix of some of each rank's own rows."""
        mat = self.mat
        rows, columns = (
            owned + mat.getOwnershipRange()[0],
            np.arange(*mat.getOwnershipRangeColumn()),
        )
        return Matrix(mat.createSubMatrix(index_set(rows, mat.comm), index_set(columns, mat.comm)))

    def diagonal(self) -> Array:
        self.mat.getDiagonal(self._left)
        return self._left.array_r.copy()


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


def index_set(indices: Indices, comm: MPI.Comm = MPI.COMM_SELF) -> PETSc.IS:
    return PETSc.IS().createGeneral(np.asarray(indices, dtype=PETSc.IntType), comm=comm)


def fetch(mat: PETSc.Mat, rows: Indices | None, columns: Indices | None) -> sparse.csr_array:
    """Bring a block of a distributed matrix to this rank. None stands for all."""
    sets = [
        PETSc.IS().createStride(size, 0, 1, comm=MPI.COMM_SELF) if it is None else index_set(it)
        for it, size in zip((rows, columns), mat.getSize(), strict=True)
    ]
    (block,) = mat.createSubMatrices(*sets)
    result = sparse.csr_array(block.getValuesCSR()[::-1], shape=block.getSize())
    block.destroy()
    return result


def local_mat(matrix: sparse.csr_array) -> PETSc.Mat:
    """A PETSc matrix on this rank alone."""
    arrays = (matrix.indptr, matrix.indices, matrix.data)
    return PETSc.Mat().createAIJ(matrix.shape, csr=arrays, comm=MPI.COMM_SELF)


class Solver:
    """A symmetric system, factored once unless `options` choose another PETSc solver."""

    def __init__(self, mat: PETSc.Mat, options: Options | None, prefix: str, planar: bool) -> None:
        # PETSc's own factors solve several times faster than MUMPS's, but only on one rank,
        # and they take too long to make where separators are large.
        native = mat.comm.size == 1 and (planar or mat.getSize()[0] < 20_000)
        packages = [p for p in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(p)]
        package = "petsc" if native or not packages else packages[0]
        defaults = {
            "ksp_type": "preonly",
            "pc_type": "lu" if package == "superlu_dist" else "cholesky",
            "pc_factor_mat_solver_type": package,
            "pc_factor_zeropivot": 0.0,  # the default is absolute, and κ may be 1e-15 m²
            **({"pc_factor_mat_ordering_type": "nd"} if package == "petsc" else {}),
        }
        if options and "pc_type" in options and options["pc_type"] not in ("lu", "cholesky"):
            defaults = {"ksp_type": "cg", "ksp_rtol": 1e-10}
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._ksp = PETSc.KSP().create(mat.comm)
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setOperators(mat)
        self._right, self._solution = mat.createVecs()
        database = PETSc.Options(prefix)
        # Options from the command line or PETSC_OPTIONS come first.
        added = {k: v for k, v in {**defaults, **(options or {})}.items() if k not in database}
        try:
            for key, value in added.items():
                database[key] = value
            self._ksp.setFromOptions()
            self._ksp.setUp()
            direct = self._ksp.pc.getType() in ("lu", "cholesky")
            if self._ksp.getType() in ("preonly", "none") and not (direct or self._is_exact(mat)):
                raise InputError("ksp_type preonly solves nothing unless its pc_type is exact")
            if unused := [
                k for k in options or () if k in added and not PETSc.Options().used(prefix + k)
            ]:
                raise InputError(
                    f"the PETSc option {unused[0]} is unknown, or unused by this solver"
                )
        except PETSc.Error as error:
            cause = [line for line in str(error).splitlines()[1:] if "() at " not in line]
            kind = InputError if options else SolverError
            raise kind(f"PETSc could not set up the linear solver: {' '.join(cause)}") from None
        finally:
            for key in added:
                del database[key]

    def solve(self, right: Array) -> Array:
        solution = applied(self._ksp.solve, self._right, right, self._solution)
        reason = self._ksp.getConvergedReason()
        # A right-hand side that is not finite is the time loop's to report.
        if reason < 0 and reason != PETSc.KSP.ConvergedReason.DIVERGED_NANORINF:
            names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items()}
            raise SolverError(
                f"the linear solver failed ({names[reason]}): the system may be singular, "
                "or petsc_options may not suit it"
            )
        return solution if reason > 0 else np.full_like(solution, np.nan)

    def _is_exact(self, mat: PETSc.Mat) -> bool:
        matrix = Matrix(mat)
        right = matrix @ np.cos(np.arange(*mat.getOwnershipRange()))
        comm = mat.comm.tompi4py()
        return norm(comm, matrix @ self.solve(right) - right) < 1e-4 * norm(comm, right)


class Link:
    """Ties entries of a distributed vector to copies of them on this rank."""

    def __init__(self, comm: MPI.Comm, owned: int, indices: Indices) -> None:
        self._owned = PETSc.Vec().createMPI((owned, None), comm=comm)
        self._copies = PETSc.Vec().createSeq(len(indices), comm=MPI.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._owned, index_set(indices), self._copies, None)

    def pull(self, owned: Array) -> Array:
        """The copies, from the owners' values."""
        return applied(self._scatter.scatter, self._owned, owned, self._copies)

    def push(self, copies: Array, mode: str = "add") -> Array:
        """The owners' values, as the sum (`"add"`) or the maximum (`"max"`) of all copies."""

        def gather(copies: PETSc.Vec, owned: PETSc.Vec) -> None:
            owned.set(0.0 if mode == "add" else -np.inf)
            how = PETSc.InsertMode.ADD if mode == "add" else PETSc.InsertMode.MAX
            self._scatter.scatter(copies, owned, how, PETSc.ScatterMode.REVERSE)

        return applied(gather, self._copies, copies, self._owned)
