"""A linear solve: PETSc's KSP on the matrix itself, with our defaults under the user's options."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..support.errors import InputError, SolverError
from ..support.parallel import Array, Indices, largest, norm, total
from .choice import direct_options
from .distributed import Matrix, Options, applied, index_set, is_symmetric
from .substructure import CholeskyPC

Linear = Callable[[Array], Array]

# MUMPS's codes for an allocation that failed or was capped, and for an ordering that failed so.
_MUMPS_MEMORY = (-5, -7, -13, -19, -50)
_FACTORIZATIONS = "lu", "cholesky"
# The next iteration is trusted to do as well as the last, but no better than this.
BEST_CONTRACTION = 0.1


class NotConverged(SolverError):
    """An iterative solver stopped short of its tolerance."""


class Solver:
    """Solves for functions that vanish at some unknowns.

    Args:
        mat: The matrix, which it takes over. It need not be symmetric.
        defaults: Our options. Those of the preconditioner go if the user names another.
        options: The user's PETSc options. Those from the command line come before them.
        prefix: Their prefix in PETSc's database.
        fixed: Those unknowns, among this rank's.
        cholesky: Tries our own factorization, where the defaults name one of PETSc's.
        fields: Of how many fields, in equal runs, each rank's unknowns are.

    Attributes:
        direct: Whether solves are exact, whatever their tolerance.
    """

    def __init__(
        self,
        mat: PETSc.Mat,
        defaults: Options,
        options: Options | None = None,
        prefix: str = "msfem_",
        fixed: Indices | None = None,
        cholesky: Callable[[PETSc.Mat], CholeskyPC | None] | None = None,
        fields: int = 0,
    ) -> None:
        self._comm, self._fixed = mat.comm.tompi4py(), np.zeros(0, int) if fixed is None else fixed
        if fixed is not None:
            _hold(mat, fixed)
        self._right, self._solution = mat.createVecs()
        self.ksp = ksp = PETSc.KSP().create(mat.comm)
        ksp.setOptionsPrefix(prefix)
        options, symmetric = options or {}, is_symmetric(mat, fields or 1)
        given = {**options, **PETSc.Options(prefix).getAll()}
        ours, defaults = _defaults_under(given, mat, defaults, symmetric)
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        factors = cholesky(mat) if cholesky and ours and symmetric and _factors(defaults) else None
        if factors:
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(factors)
            defaults = {"ksp_type": "preonly"}
        elif ours and defaults.get("pc_type") == "hypre":
            mat.convert("hypre")  # in place, or hypre would keep a copy beside it
        ksp.setOperators(mat)
        self._test: EnergyTest | None = None
        if ours and defaults["ksp_type"] == "cg" and not given.keys() & EnergyTest.REPLACED_BY:
            self._test = EnergyTest(self._comm)
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            ksp.setConvergenceTest(self._test)
        try:
            with in_database(prefix, {**defaults, **options}) as added:
                ksp.setFromOptions()
                if fields and ksp.pc.getType() == "fieldsplit":
                    runs = np.split(np.arange(*mat.getOwnershipRange()), fields)
                    ksp.pc.setFieldSplitIS(
                        *((str(k), index_set(run, mat.comm)) for k, run in enumerate(runs))
                    )
                ksp.setUp()
                exact = bool(factors) or ksp.pc.getType() in _FACTORIZATIONS
                self.direct = exact and ksp.getType() in ("preonly", "none")
                if not exact:  # the smoothers read their options only now
                    ksp.setUpOnBlocks()
                    if ksp.getType() in ("preonly", "none") and not self._is_exact(mat):
                        raise InputError(
                            "ksp_type preonly solves nothing unless its pc_type is exact"
                        )
                # Whether a solver iterates may be our choice, so its tolerances are never amiss.
                for key in options.keys() - {"ksp_rtol", "ksp_atol", "ksp_max_it"}:
                    if key in added and not PETSc.Options().used(prefix + key):
                        raise InputError(
                            f"the PETSc option {key} is unknown, or unused by this solver"
                        )
        except PETSc.Error as error:
            if error.ierr == 55:  # PETSC_ERR_MEM
                raise self._out_of_memory() from None
            cause = [line for line in str(error).splitlines()[1:] if "() at " not in line]
            kind = InputError if options else SolverError
            raise kind(f"PETSc could not set up the linear solver: {' '.join(cause)}") from None
        self._tolerance = ksp.rtol

    def solve(self, right: Array, tolerance: float | None = None, beside: float = 0.0) -> Array:
        """Solve for one vector, or for each row. Its `fixed` entries are zeroed.

        An iterative solver stops at this relative `tolerance`, if one is given. Where the solution
        only corrects a function, `beside` is that one's energy norm, and the larger of both counts.
        """
        right[..., self._fixed] = 0.0
        if right.ndim > 1:
            # For several at once, PETSc's parallel factorizations gather them all on one rank.
            gathers = self._comm.size > 1 and self.ksp.pc.getType() in _FACTORIZATIONS
            if self.direct and len(right) > 1 and not gathers:
                return self._solve_together(right)
            return np.reshape([self.solve(row, tolerance) for row in right], right.shape)
        if self.direct:
            return self._solve(right)
        if not 0 < (scale := largest(self._comm, right)) < np.inf:
            return np.full_like(right, np.nan if scale else 0.0)
        self.ksp.rtol = tolerance or self._tolerance
        if self._test:
            self._test.least = min(beside / scale, 1e150) ** 2
        return scale * self._solve(right / scale)  # so that squares stay in range

    def precondition(self, right: Array) -> Array:
        """Apply the preconditioner once, to a vector that is zero at the `fixed` entries."""
        return applied(self.ksp.pc.apply, self._right, right, self._solution)

    def _solve(self, right: Array) -> Array:
        solution = applied(self.ksp.solve, self._right, right, self._solution)
        reason, reasons = self.ksp.getConvergedReason(), PETSc.KSP.ConvergedReason
        if reason > 0:
            return solution
        if reason == reasons.DIVERGED_NANORINF:  # the integrator reports what is not finite
            return np.full_like(solution, np.nan)
        pc = self.ksp.pc
        mumps = pc.getType() in _FACTORIZATIONS and pc.getFactorSolverType() == "mumps"
        if pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY or (
            mumps and pc.getFactorMatrix().getMumpsInfog(1) in _MUMPS_MEMORY
        ):
            raise self._out_of_memory()
        name = next(name for name, value in vars(reasons).items() if value == reason)
        if self.direct:
            raise SolverError(f"the factorization failed ({name}): the system may be singular")
        raise NotConverged(
            f"the iterative solver stopped after {self.ksp.its} iterations ({name}): the system "
            'may be singular or indefinite, or need other petsc_options, such as pc_type = "lu"'
        )

    def _solve_together(self, rows: Array) -> Array:
        """A factorization is read from memory only once."""
        if self.ksp.pc.getType() in _FACTORIZATIONS:
            self._solve(0 * rows[0])  # it raises what a failed factorization has to say
        sizes, solutions = (self._right.getSizes(), (None, len(rows))), np.empty(rows.shape)
        given, found = (
            PETSc.Mat().createDense(sizes, array=a.ravel(), comm=self.ksp.comm)
            for a in (np.ascontiguousarray(rows), solutions)
        )
        self.ksp.matSolve(given, found)
        given.destroy()
        found.destroy()
        return solutions

    def _out_of_memory(self) -> SolverError:
        return SolverError(
            f"the linear solver ran out of memory on {self._right.size:,} unknowns: use more "
            'machines, or multigrid (pc_type = "gamg") in place of a factorization'
        )

    def _is_exact(self, mat: PETSc.Mat) -> bool:
        matrix = Matrix(mat)
        right = matrix @ np.cos(np.arange(*mat.getOwnershipRange()))
        solution = applied(self.ksp.solve, self._right, right, self._solution)
        return norm(self._comm, matrix @ solution - right) < 1e-4 * norm(self._comm, right)


class EnergyTest:
    """Stops conjugate gradients by Hestenes and Stiefel's estimate of the error in energy.

    PETSc's own test takes one cycle of multigrid for the norm of the right-hand side, and another
    to see that it has converged. Most of our solves need only one or two.

    Attributes:
        least: The squared energy that the solution is taken to have at least.
    """

    REPLACED_BY = frozenset(f"ksp_{key}" for key in ("type", "norm_type", "atol", "divtol"))

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self.least, self._contraction = comm, 0.0, 1.0

    def __call__(self, ksp: PETSc.KSP, iteration: int, size: float) -> int:
        reasons, vector = PETSc.KSP.ConvergedReason, ksp.buildResidual()
        x, residual = ksp.getSolution().array_r.copy(), vector.array_r.copy()
        vector.destroy()
        if not iteration:
            self._energy = self._dot(x, ksp.getRhs().array_r + residual)
            self._x, self._residual, self._gain = x, residual, 0.0
            return reasons.ITERATING if size else reasons.CONVERGED_ATOL
        # An iteration gains about as much energy as the error had before it.
        gain = self._dot(x - self._x, self._residual)
        if not np.isfinite(gain):
            return reasons.DIVERGED_NANORINF
        if self._gain > 0:
            self._contraction = min(max(abs(gain / self._gain) ** 0.5, BEST_CONTRACTION), 1.0)
        self._x, self._residual, self._gain, self._energy = x, residual, gain, self._energy + gain
        if abs(gain) * self._contraction**2 <= ksp.rtol**2 * max(self._energy, self.least):
            return reasons.CONVERGED_RTOL
        return reasons.ITERATING if gain > 0 else reasons.DIVERGED_INDEFINITE_MAT

    def _dot(self, a: Array, b: Array) -> float:
        return float(total(self._comm, np.array([a @ b]))[0])


@contextmanager
def in_database(prefix: str, options: Options) -> Iterator[dict[str, Any]]:
    """Lend PETSc's database those of the options that it lacks. Gives them."""
    database = PETSc.Options(prefix)
    added = {key: value for key, value in options.items() if key not in database}
    try:
        for key, value in added.items():
            database[key] = value
        yield added
    finally:
        for key in added:
            del database[key]


def _hold(mat: PETSc.Mat, fixed: Indices) -> None:
    """Multigrid needs these rows on the scale of the others, whatever the unit of κ."""
    diagonal = mat.getDiagonal()
    scale = diagonal.norm(PETSc.NormType.N1) / diagonal.size
    diagonal.destroy()
    mat.zeroRowsColumns((mat.getOwnershipRange()[0] + fixed).astype(PETSc.IntType), scale or 1.0)


def _factors(options: Options) -> bool:
    return options.get("pc_type") in _FACTORIZATIONS


def _defaults_under(
    given: Options, mat: PETSc.Mat, defaults: Options, symmetric: bool
) -> tuple[bool, Options]:
    """Whether the preconditioner is ours, and the defaults that suit the user's options."""
    named = given.get("pc_type")
    if named == "cholesky" and not symmetric:
        raise InputError('the matrix is not symmetric, so it needs pc_type = "lu", not "cholesky"')
    # Options that name no preconditioner may still be meant for one of PETSc's factorizations.
    factored = _factors(given) or (
        not named
        and (
            any(key.startswith(("pc_factor", "mat_")) for key in given)
            or (given.get("ksp_type") in ("preonly", "none") and not _factors(defaults))
        )
    )
    if factored and not _factors(defaults):
        defaults = direct_options(mat)
    elif named and not factored:
        defaults = {"ksp_type": "cg", "ksp_rtol": 1e-10}
    if not symmetric:
        general = {"cg": "gmres", "cholesky": "lu", "icc": "ilu"}
        defaults = {key: general.get(value, value) for key, value in defaults.items()}
    return not (named or factored), defaults
