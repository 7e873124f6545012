"""The multiscale basis R, and the Galerkin operators R A Rᵀ and R M Rᵀ."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from ..linalg.distributed import Matrix, from_rows, joined, own_rows
from ..linalg.ownership import adopt
from ..linalg.projection import Projection
from ..linalg.solver import Solver
from ..linalg.two_level import two_levels
from ..mesh.geometry import bounding_box
from ..mesh.numbering import node_coordinates
from ..problem.coupled import Coupled
from ..problem.problem import Problem
from ..support.display import Rows, Summarized, counted, listed, percent
from ..support.errors import InputError
from ..support.parallel import Array, Indices, largest, one_thread
from .grid import CoarseGrid
from .lifting import Lifting
from .responses import Responses, step_shift
from .subdomain import Subdomain, coarse_grids

# The `method` of a basis from a user's matrix.
GIVEN = "given"
_MEDIUM = ("kappa", "set of Dirichlet nodes", "capacity", "mass matrix", "Robin condition")


def _medium(problem: Problem) -> tuple[Any, ...]:
    """What R A Rᵀ and R M Rᵀ depend on, in the order of `_MEDIUM`."""
    capacity = None if problem.capacity is None else problem.capacity.x.array
    kappa = problem.faces.across if problem.faces else problem.kappa.x.array
    robin = problem.robin.diagonal() if problem.robin else None
    return kappa, problem.boundary.fixed, capacity, problem.lumped, robin


class Basis(Summarized):
    """A multiscale space, made by `build_basis`, `load_basis` or `Basis.from_matrix`.

    Printing it gives a summary, and `plot` draws it.

    Attributes:
        size: The number of functions. `build_basis` numbers them node by node.
        coarse: The coarse cells along each axis.
        nodes: The coordinates of the coarse nodes, with x fastest.
        counts: The number of functions at each coarse node.
        eigenvalues: A row for each coarse node, with the eigenvalue of each of its functions.
            NaN fills the rest, and stands for a function that is no eigenfunction.
        A: R A Rᵀ, a PETSc matrix.
        M: R M Rᵀ, a PETSc matrix.
        options: What was asked for.
        warnings: What fell short of it.
    """

    def __init__(
        self,
        subdomain: Subdomain,
        projection: Projection,
        node_of: Indices,
        eigenvalues: Array,
        options: dict[str, Any],
        A: PETSc.Mat,
        M: PETSc.Mat,
    ) -> None:
        """`node_of` is the coarse node of each function."""
        self.subdomain, self.problem, self.options = subdomain, subdomain.problem, options
        self.projection, self.size, self.A, self.M = projection, projection.size, A, M
        self.node_of, self.counts = node_of, np.bincount(node_of, minlength=subdomain.grid.nodes)
        self.coarse, self.nodes = tuple(subdomain.grid.shape.tolist()), subdomain.grid.points
        self.eigenvalues = eigenvalues
        self.warnings: list[str] = []
        # The global snapshots with their solver, if it was built from such in this run.
        self.responses: Responses | None = None
        self.pilot_solvers: list[Solver] = []  # of a pilot run under laws, for the estimate
        if not self.problem.coupling:
            adopt(self, self.problem.mesh)

    @classmethod
    @one_thread()
    def from_matrix(cls, problem: Problem, R: PETSc.Mat) -> "Basis":
        """The basis of any functions, whatever their support. All ranks must call it.

        Their values at Dirichlet nodes are dropped. A run adds the κ-harmonic extension of its
        boundary values, and local responses to its wells. Enrichment and pictures use a coarse grid
        of the default size, on which each function belongs to the node nearest its centre.

        Args:
            problem: The space also serves problems that differ from it in source and data alone.
            R: A row for each function, with its values at the fine nodes. Its columns are numbered
                and distributed like those of `problem.A`. It is copied.
        """
        problem, comm = problem.current(), problem.comm
        projection, x = _given_functions(problem, R)
        grid = CoarseGrid(problem.mesh, coarse_grids(problem)[0])
        nodes = joined(comm, grid.nearest(x))
        eigenvalues = np.full((grid.nodes, np.bincount(nodes).max()), np.nan)
        options = dict.fromkeys(["coarse", "modes", "threshold", "accuracy", "boundary"])
        options |= {"method": GIVEN, "oversampling": 0.0, "snapshots": None, "seed": None}
        A, M = map(projection.galerkin, (problem.A, problem.M))
        return cls(Subdomain(problem, grid, 0.0), projection, nodes, eigenvalues, options, A, M)

    @property
    def parts(self) -> list["Basis"]:
        """That of each field."""
        return [self]

    def __repr__(self) -> str:
        return f"<Basis: {counted(self.size, 'function')} ({described(self)})>"

    def _rows(self) -> Rows:
        asked, share = self.options.get("accuracy"), self.size / self.problem.dofs
        aim = f"built for {percent(asked)} in energy; " if asked else ""
        return [
            ("estimated error", f"{aim}each solve in it estimates its own"),
            ("coarse unknowns", f"{self.size:,} ({described(self)})"),
            ("fine unknowns", f"{self.problem.dofs:,}, of which that is {percent(share)}"),
            *listed("warnings", self.warnings),
        ]

    @cached_property
    def R(self) -> PETSc.Mat:
        """The distributed matrix whose rows are the functions' values at the fine nodes."""
        return self.projection.transposed.transpose(PETSc.Mat())

    def function(self, index: int) -> fem.Function:
        """One basis function, on the fine grid."""
        coefficients = np.zeros(self.size)
        coefficients[index] = 1.0
        return self.problem.function(self.prolong(coefficients))

    def prolong(self, coefficients: Array) -> Array:
        """Rᵀ c at the owned nodes, from all coefficients."""
        if np.shape(coefficients) != (self.size,):
            raise InputError(f"the basis needs {self.size} coefficients, one for each function")
        return self.projection.prolong(coefficients[slice(*self.A.getOwnershipRange())])

    def restrict(self, vector: Array) -> Array:
        """R v on every rank, from the values at the owned nodes."""
        return joined(self.problem.comm, self.projection.restrict(vector[: self.problem.owned]))

    def precondition(self, ksp: PETSc.KSP) -> None:
        """Make the basis the coarse level of your own solver. All ranks must call it.

        Its preconditioner becomes PETSc's multigrid with two levels, which projects whatever
        operator it has when it solves. PETSc's options, such as `mg_levels_ksp_max_it`, change it.

        Args:
            ksp: For a matrix on the problem's space, with the rows and columns of its Dirichlet
                nodes zeroed as DOLFINx does.
        """
        if not isinstance(ksp, PETSc.KSP):
            raise InputError(f"precondition takes a PETSc KSP, not {type(ksp).__name__}")
        two_levels(ksp.pc, self.projection.transposed, self.A)

    def lifting(self, problem: Problem, times: Array) -> Lifting:
        """That of a problem's boundary data at these times, which leaves a rest that we hold."""
        return Lifting(problem, None if self.options["method"] == GIVEN else self.subdomain, times)

    def drop_solvers(self, end: float) -> None:
        """Let go of the fine solvers that made the global snapshots, unless this run needs them."""
        if self.responses and self.responses.end != end:
            self.pilot_solvers = []
        if self.responses and self.responses.shift != step_shift(end):
            self.responses = replace(self.responses, solver=None)

    def require_fits(self, problem: Problem) -> None:
        """Refuse a problem that differs from ours in more than its source and its data."""
        ours = self.problem
        if problem is ours:
            return
        if len(problem.parts) > 1:
            raise InputError("the basis was built for one field")
        if problem.V != ours.V:
            raise InputError("the basis was built on another function space")
        for name, theirs, own in zip(_MEDIUM, _medium(problem), _medium(ours), strict=True):
            if ours.comm.allreduce(not np.array_equal(theirs, own)):
                raise InputError(f"the basis was built for another {name}")


class Bases(Basis):
    """One for each of several fields. Its grid and its pictures are those of the first.

    Attributes:
        fields: The basis of each, by its name.
    """

    def __init__(self, whole: Coupled, parts: list[Basis]) -> None:
        vars(self).update(vars(parts[0]))
        self.whole, self.fields = whole, dict(zip(whole.fields, parts, strict=True))
        self.size = sum(part.size for part in parts)
        adopt(self, whole.mesh, len(parts))
        self.warnings = [text for part in parts for text in part.warnings]

    @property
    def parts(self) -> list[Basis]:
        return list(self.fields.values())

    def require_fits(self, problem: Any) -> None:
        if len(problem.parts) != len(self.parts):
            raise InputError(f"the basis was built for {len(self.parts)} fields")
        for basis, part in zip(self.parts, problem.parts, strict=True):
            basis.require_fits(part)


def _given_functions(problem: Problem, R: PETSc.Mat) -> tuple[Projection, Array]:
    """Those of a user's matrix, and the centres of this rank's."""
    comm = problem.comm
    if not isinstance(R, PETSc.Mat):
        raise InputError(f"R must be a PETSc matrix, not {type(R).__name__}")
    (count, nodes), (owned, columns) = R.getSize(), R.getLocalSize()
    if not count or nodes != problem.dofs:
        raise InputError(
            f"R has the shape {R.getSize()}, but needs a row for each function, and a column for "
            f"each of the {problem.dofs} fine nodes"
        )
    if R.comm.size != comm.size or comm.allreduce(columns != problem.owned):
        raise InputError("the ranks must share the columns of R as they do those of problem.A")
    rows = own_rows(R.convert("aij", PETSc.Mat()).transpose())
    if largest(comm, rows.data) == np.inf:
        raise InputError("R has entries that are not finite")
    free = np.ones(problem.owned)
    free[problem.boundary.fixed] = 0.0
    rows = sparse.csr_array(sparse.diags_array(free) @ rows)
    weights = Matrix(from_rows(comm, abs(rows), owned)).transposed_times
    if (sums := joined(comm, weights(free))).min() == 0:
        raise InputError(f"row {sums.argmin()} of R is zero, but for Dirichlet nodes")
    points = node_coordinates(problem.V)[: problem.owned]
    x = np.column_stack([weights(along) for along in points.T]) / weights(free)[:, None]
    lower, upper = bounding_box(problem.mesh)
    spacing = (np.prod(upper - lower) / count) ** (1 / len(lower))
    return Projection(from_rows(comm, rows, owned), (x - lower) / spacing), x


def described(basis: Basis) -> str:
    """The kind and the size of a basis, in a few words."""
    if basis.options["method"] == GIVEN:
        return "from a matrix"
    counts, snapshots = basis.counts[basis.counts > 0], basis.options.get("snapshots", "harmonic")
    kind = basis.options["method"] + f" with {snapshots} snapshots" * (snapshots != "harmonic")
    modes = f"{counts.min()} to {counts.max()}" if np.ptp(counts) else counts[0]
    return f"{kind}, {' x '.join(map(str, basis.coarse))} cells, {modes} a node"
