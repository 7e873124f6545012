"""PETSc's solvers for a symmetric system, and the choice among them."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..support.errors import InputError, SolverError
from ..support.parallel import Array, norm
from .distributed import Matrix, Options, applied
from .iteration import Earlier, Iteration, NotConverged
from .multigrid import found_grids, multigrid_options, with_grids
from .substructure import Substructure

# Nanoseconds on one core, from squares, cubes, slabs and rods of many sizes. Only their ratios
# count. These are for an operation of a factorization, and for an entry of MUMPS's in a solve.
PETSC_OPERATION, MUMPS_OPERATION, MUMPS_ENTRY = 1.75, 0.1, 2.0
# For each unknown: multigrid's set-up and solve, and what MUMPS loses to PETSc's own in a solve.
MULTIGRID_SETUP, MULTIGRID_SOLVE, MUMPS_LOSS = 7000.0, 1500.0, 140.0
# Exactness is worth the second or two that so few operations take. So many entries take gigabytes.
FEW_OPERATIONS, MANY_ENTRIES = 1.7e10, 1.2e8
# What a factorization takes at its peak.
ENTRY_BYTES = 10
# PETSc's own factors are as quick up to this many entries. On wider rows, as of a coarse matrix in
# 3D, they take ten times as long as MUMPS.
NATIVE_ENTRIES = 200_000

# MUMPS's codes for an allocation that failed or was capped, and for an ordering that failed so.
_MUMPS_MEMORY = (-5, -7, -13, -19, -50)


def direct_options(mat: PETSc.Mat, native: bool = False, planar: bool = False) -> Options:
    """A factorization: PETSc's own if `native` or small, where there is only one rank."""
    native = mat.comm.size == 1 and (native or mat.getInfo()["nz_used"] < NATIVE_ENTRIES)
    packages = [p for p in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(p)]
    if not packages and mat.comm.size > 1:  # PETSc's own factors live on one rank
        return multigrid_options(mat)
    package = "petsc" if native or not packages else packages[0]
    options: dict[str, Any] = {
        "ksp_type": "preonly",
        "pc_type": "lu" if package == "superlu_dist" else "cholesky",
        "pc_factor_mat_solver_type": package,
        "pc_factor_zeropivot": 0.0,  # the default is absolute, and κ may be 1e-15 m²
    }
    if package == "petsc":
        options["pc_factor_mat_ordering_type"] = "nd"
    elif package == "mumps" and planar:  # there, METIS takes longer than the factorization
        options["mat_mumps_icntl_7"] = 2
    return options


def fastest_options(mat: PETSc.Mat, shape: Array, solves: float, simplices: bool) -> Options:
    """The solver that takes least time for so many solves, by counted work.

    Args:
        mat: A fine matrix.
        shape: About how many nodes its mesh has along each axis.
        solves: About how many right-hand sides will come.
        simplices: Whether its cells are.
    """
    size, (operations, entries) = float(shape.prod()), dissection(shape)
    if len(shape) < 3:
        native = PETSC_OPERATION * operations < size * solves * MUMPS_LOSS
        return direct_options(mat, native, planar=True)
    factored = MUMPS_OPERATION * operations + solves * MUMPS_ENTRY * entries
    iterated = size * (MULTIGRID_SETUP + solves * MULTIGRID_SOLVE)
    if entries > MANY_ENTRIES or (operations > FEW_OPERATIONS and factored > iterated):
        return multigrid_options(mat, simplices)
    return direct_options(mat)


def dissection(shape: Array) -> tuple[float, float]:
    """The operations and the entries of Cholesky's factors on a box of nodes.

    Nested dissection halves each piece across its longest axis. The nodes of a cut make a dense
    block with those of the earlier cuts that border the piece.
    """
    pieces, operations, entries = np.ones(len(shape)), 0.0, 0.0
    while (sides := np.maximum(shape / pieces, 1.0)).max() > 1:
        faces = sides.prod() / sides
        cut, border = faces.min(), faces @ (2 - 2 / pieces)
        operations += pieces.prod() * cut * (cut**2 / 3 + cut * border + border**2)
        entries += pieces.prod() * cut * (cut / 2 + border)
        pieces[sides.argmax()] *= 2
    return operations, entries


class Solver:
    """A symmetric system, set up once.

    Args:
        mat: The matrix.
        options: The user's PETSc options. Those from the command line come before them.
        prefix: Their prefix in PETSc's database.
        defaults: Our choice of solver. It is dropped if the user names another kind.
        interpolations: Another solver's. They spare multigrid the search for coarse grids.
        substructure: The mesh's. Unless the user gives options, it factors `mat` and destroys it.

    Attributes:
        direct: Whether solves are exact, whatever their tolerance.
    """

    def __init__(
        self,
        mat: PETSc.Mat,
        options: Options | None,
        prefix: str,
        defaults: Options,
        interpolations: Sequence[PETSc.Mat] = (),
        substructure: Substructure | None = None,
    ) -> None:
        database, options = PETSc.Options(prefix), options or {}
        named = database.getString("pc_type", "") or options.get("pc_type")
        if named is None and options and defaults["ksp_type"] != "preonly":
            named = None if all(_suits_multigrid(*item) for item in options.items()) else "lu"
        if named in ("lu", "cholesky"):
            defaults = defaults if defaults["ksp_type"] == "preonly" else direct_options(mat)
        elif named:
            defaults = {"ksp_type": "cg", "ksp_rtol": 1e-10}
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._ksp, self._size = PETSc.KSP().create(mat.comm), mat.getSize()[0]
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setOperators(mat)
        plain = not has_options(options, prefix)
        self._factors = factors = substructure.factor(mat) if substructure and plain else None
        self._right, self._solution = mat.createVecs()
        if factors:  # they need no matrix beside them
            self._ksp.setOperators(PETSc.Mat().createConstantDiagonal(mat.sizes, 1.0, mat.comm))
            mat.destroy()
            self._ksp.pc.setType("python")
            self._ksp.pc.setPythonContext(factors)
            defaults = {"ksp_type": "preonly"}
        if plain and defaults.get("pc_type") == "gamg":
            defaults = with_grids(self._ksp.pc, mat, defaults, interpolations)
        added = {k: v for k, v in {**defaults, **options}.items() if k not in database}
        try:
            for key, value in added.items():
                database[key] = value
            self._ksp.setFromOptions()
            self._ksp.setUp()
            self.direct = bool(factors) or self._ksp.pc.getType() in ("lu", "cholesky")
            if not self.direct:  # the smoothers read their options only now
                self._ksp.setUpOnBlocks()
                self._ksp.pc.apply(self._right, self._solution)
            unaccelerated = self._ksp.getType() in ("preonly", "none")
            if unaccelerated and not (self.direct or self._is_exact(mat)):
                raise InputError("ksp_type preonly solves nothing unless its pc_type is exact")
            if unused := [
                k for k in options if k in added and not PETSc.Options().used(prefix + k)
            ]:
                raise InputError(
                    f"the PETSc option {unused[0]} is unknown, or unused by this solver"
                )
        except PETSc.Error as error:
            if error.ierr == 55:  # PETSC_ERR_MEM
                raise self._out_of_memory() from None
            cause = [line for line in str(error).splitlines()[1:] if "() at " not in line]
            kind = InputError if options else SolverError
            raise kind(f"PETSc could not set up the linear solver: {' '.join(cause)}") from None
        finally:
            for key in added:
                del database[key]
        self._tolerance, self._iteration = self._ksp.rtol, None
        if plain and not self.direct:
            comm, matrix = mat.comm.tompi4py(), Matrix(mat)
            cycle = partial(applied, self._ksp.pc.apply, self._right, found=self._solution)
            earlier = Earlier(comm, self._right.getLocalSize())
            self._iteration = Iteration(comm, matrix.__matmul__, cycle, earlier)

    @property
    def iterations(self) -> int:
        """Those of the last solve."""
        return self._iteration.cycles if self._iteration else self._ksp.its

    @property
    def interpolations(self) -> list[PETSc.Mat]:
        """Those between the grids that this solver has found by aggregation, if any."""
        return found_grids(self._ksp.pc)

    def solve(self, right: Array, tolerance: float | None = None) -> Array:
        """An iterative solver stops at this relative `tolerance`, if one is given."""
        if self._iteration:
            return self._iteration.solve(right, tolerance or self._tolerance)
        if not self.direct:
            self._ksp.rtol = tolerance or self._tolerance
        solution = applied(self._ksp.solve, self._right, right, self._solution)
        reason, reasons = self._ksp.getConvergedReason(), PETSc.KSP.ConvergedReason
        if reason > 0:
            return solution
        if reason == reasons.DIVERGED_NANORINF:  # the time loop reports what is not finite
            return np.full_like(solution, np.nan)
        pc = self._ksp.pc
        mumps = pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"
        if pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY or (
            mumps and pc.getFactorMatrix().getMumpsInfog(1) in _MUMPS_MEMORY
        ):
            raise self._out_of_memory()
        name = next(name for name, value in vars(reasons).items() if value == reason)
        if self.direct:
            raise SolverError(f"the factorization failed ({name}): the system may be singular")
        raise NotConverged(self._ksp.its, name)

    def solve_all(self, rows: Array, tolerance: float | None = None) -> Array:
        """Solve for each row. A factorization is then read from memory only once."""
        if not self.direct or len(rows) < 2:
            return np.array([self.solve(row, tolerance) for row in rows]).reshape(rows.shape)
        if self._factors:  # PETSc would copy the rows
            return self._factors.solve(rows)
        self.solve(0 * rows[0])  # it raises what a failed factorization has to say
        sizes, solutions = (self._right.getSizes(), (None, len(rows))), np.empty(rows.shape)
        given, found = (
            PETSc.Mat().createDense(sizes, array=a.ravel(), comm=self._ksp.comm)
            for a in (np.ascontiguousarray(rows), solutions)
        )
        self._ksp.matSolve(given, found)
        given.destroy()
        found.destroy()
        return solutions

    def _out_of_memory(self) -> SolverError:
        return SolverError(
            f"the linear solver ran out of memory on {self._size:,} unknowns: use more machines"
            ', or multigrid (pc_type = "gamg") in place of a factorization'
        )

    def _is_exact(self, mat: PETSc.Mat) -> bool:
        matrix, comm = Matrix(mat), mat.comm.tompi4py()
        right = matrix @ np.cos(np.arange(*mat.getOwnershipRange()))
        solution = applied(self._ksp.solve, self._right, right, self._solution)
        return norm(comm, matrix @ solution - right) < 1e-4 * norm(comm, right)


def has_options(options: Options | None, prefix: str) -> bool:
    """Whether the user has given any, here or on the command line."""
    return bool(options or PETSc.Options(prefix).getAll())


def _suits_multigrid(key: str, value: Any) -> bool:
    """Options that name no preconditioner may still be meant for a factorization."""
    return not key.startswith(("pc_factor", "mat_")) and value not in ("preonly", "none")
