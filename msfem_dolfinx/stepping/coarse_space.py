"""The multiscale space: the paper's problem (6)."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..linalg.distributed import Matrix, Options
from ..linalg.iteration import TOLERANCE
from ..linalg.recycling import Recycled
from ..mesh.numbering import owned_ids
from ..offline.basis import Basis
from ..offline.lifting import Lifting
from ..offline.subdomain import Subdomain
from ..offline.well_responses import with_wells
from ..problem.schedule import Window
from ..support.parallel import Array, Indices, scrambled, total
from .fine_space import FineSpace
from .newton import Linear
from .schemes import Stage
from .setting import Setting
from .space import Space, System
from .stages import solve_stage

# Solutions are kept up to this share of the unknowns in a layer of coarse nodes, which is half
# the memory of band factors.
RECYCLED_SHARE = 0.25
# Fewer than the first would not span a run, and more than the second are slow to search.
FEWEST_RECYCLED, MOST_RECYCLED = 64, 200
# So many probes all read an error a hundred times too low once in 10⁸ steps.
PROBES = 4
# Boundary values that a step misses by more than this share of their change have jumped within it.
# Less is part of the scheme's own error.
ABRUPT = 0.05


class Operator(Protocol):
    """A matrix of the coarse space, on vectors that every rank holds whole."""

    @property
    def solve(self) -> Linear: ...

    def __matmul__(self, vector: Array) -> Array: ...


class CoarseBasis(Protocol):
    """What stepping needs of a basis R. `Basis` documents each of these."""

    size: int
    subdomain: Subdomain

    def prolong(self, coefficients: Array) -> Array: ...

    def restrict(self, vector: Array) -> Array: ...

    def rows(self, dofs: Indices) -> Any: ...

    def operator(
        self, mass: float, stiffness: float, options: Options | None = None, prefix: str = ""
    ) -> Operator: ...

    def project(self, mat: PETSc.Mat, options: Options | None, prefix: str) -> Operator: ...


class CoarseSpace(Space):
    """A state is the coefficients of the basis, then the amplitudes of the liftings.

    The responses to wells join the basis. Every rank holds all of a state.

    Attributes:
        slack: The relative error that a solve may leave.
    """

    nodal, slack = False, TOLERANCE

    def __init__(
        self, setting: Setting, basis: CoarseBasis, other: "CoarseSpace | None" = None
    ) -> None:
        """`other` has the same operators and options. In the same basis, its solvers serve."""
        super().__init__(setting)
        self.offline_basis = basis
        self.lifting = lifting = Lifting(self.problem, basis.subdomain, setting.steps.times)
        if isinstance(basis, Basis):
            basis = with_wells(basis, lifting.loads[:, lifting.rates], setting.duration)
        self.comm, self.basis, self.dofs = MPI.COMM_SELF, basis, basis.size
        self.inhomogeneous = self.lifting.size > 0
        self._fine = FineSpace(setting)
        self._lifted_mass, self._lifted_stiffness = (
            self._restricted(self.lifting.functions, matrix)
            for matrix in (self.problem.mass, self.problem.stiffness)
        )
        self._loads = self._restricted(self.lifting.loads, None)
        self.mass_matrix: Operator
        self._solvers: dict[tuple[float, float], tuple[Operator, Linear | Recycled]]
        if other and other.basis is basis:
            self.mass_matrix, self._solvers = other.mass_matrix, other._solvers
        else:
            self.mass_matrix = basis.operator(1.0, 0.0, setting.options, setting.prefix)
            self._solvers = {}
        self._times_mass = self._bordered(self.mass_matrix.__matmul__, self._lifted_mass)

    def from_fine(self, values: Array, time: float) -> Array:
        """The L² projection."""
        u = self.constrain(np.zeros(self.dofs + self.lifting.size), time)
        right = self.basis.restrict(self.problem.mass @ values)
        u[: self.dofs] = self.mass_matrix.solve(right - self._lifted_mass @ u[self.dofs :])
        return u

    def to_fine(self, u: Array) -> Array:
        values = self.basis.prolong(u[: self.dofs])
        if self.lifting.functions.nnz:
            values = values + self.lifting.functions @ u[self.dofs :]
        return self._fine.to_fine(values)

    def restrict(self, vector: Array) -> Array:
        return self.basis.restrict(vector)

    def visible(self, load: Array, stored: Array, flowing: Array) -> Array:
        """The fine function whose product with M is what the basis sees of a sum of three loads.

        They are a fine `load`, M times the state `stored`, and -A times the state `flowing`.
        """
        seen = self.restrict(load) + self.mass(stored) - self._times_stiffness(flowing)
        return self.basis.prolong(self.mass_matrix.solve(seen))

    def companion(self, setting: Setting, ratio: float) -> Space:
        return self if setting is self.setting else CoarseSpace(setting, self.offline_basis, self)

    def functionals(self, rows: sparse.csr_array) -> Callable[[Array], Array]:
        if self.closed:  # read once, and `to_fine` takes the mean off
            return lambda u: total(self.problem.comm, rows @ self.to_fine(u))
        lifted = total(self.problem.comm, (rows @ self.lifting.functions).toarray())
        return np.hstack([self._restricted(rows.T, None).T, lifted]).dot

    def constrain(self, u: Array, time: float) -> Array:
        if not self.inhomogeneous:
            return u.copy()
        return np.concatenate([u[: self.dofs], self.lifting.amplitudes(time, rates=False)])

    def mended(self, u: Array, time: float, before: Array) -> Array:
        """Only the boundary nodes should move. The basis offsets the rest of their lifting."""
        mended = self.constrain(u, time)
        change, whole = ((mended - state)[self.dofs :] for state in (u, before))
        if abs(change).max() > ABRUPT * abs(whole).max() + 1e-12 * abs(u[self.dofs :]).max():
            inside = self.lifting.functions @ change
            inside[self.problem.boundary.fixed] = 0.0
            mended[: self.dofs] -= self.mass_matrix.solve(self.restrict(self.problem.mass @ inside))
        return mended

    def mass(self, u: Array) -> Array:
        return self._times_mass(u)

    def load(self, time: float, window: Window | None = None) -> Array:
        return self._loads @ self.lifting.amplitudes(time, window)

    def assemble(self, u: Array, time: float) -> Array:
        return self.basis.restrict(self.measure(self._fine.assemble(self.to_fine(u), time)))

    def restart(self) -> None:
        super().restart()
        self._fine.restart()

    def solve(self, stage: Stage, past: Sequence[Array]) -> Array:
        return solve_stage(self, stage, past)

    def make_system(self, stage: Stage) -> System:
        border = stage.key[0] * self._lifted_mass + stage.weight * self._lifted_stiffness
        if self.needs_jacobian(stage):
            return System(self._bordered(self._operator(stage).__matmul__, border), None)
        if (found := self._solvers.get(stage.key)) is None:
            found = (matrix := self._operator(stage)), self._recycled(matrix.solve)
            if not self.setting.steps.adaptive:  # those come to ever new weights
                self._solvers[stage.key] = found
        matrix, kept = found
        solve = (lambda right: kept(right, self.slack)) if isinstance(kept, Recycled) else kept
        return System(self._bordered(matrix.__matmul__, border), self._padded(solve))

    def linearize(self, stage: Stage, u: Array) -> Linear:
        mat = self._fine.jacobian_matrix(stage, self.to_fine(u))
        matrix = self.basis.project(mat, self.setting.options, self.setting.prefix)
        mat.destroy()
        return self._padded(matrix.solve)

    def tested(self, vectors: Array) -> Array:
        """Rows that were tested against the offline basis, as this space tests them."""
        return vectors

    def _operator(self, stage: Stage) -> Operator:
        options, prefix = self.setting.options, self.setting.prefix
        if self.closed:
            return self.basis.project(self._fine.matrix(stage), options, prefix)
        return self.basis.operator(*stage.key, options, prefix)

    def _recycled(self, solve: Linear) -> Linear:
        """Where the coarse factors are wide, as in 3D, earlier solutions answer far sooner."""
        layers = self.basis.subdomain.grid.shape.max() + 1
        room = min(int(RECYCLED_SHARE * self.dofs / layers), MOST_RECYCLED)
        # A user's solver may not be exact.
        if room < FEWEST_RECYCLED or self.setting.options or not self.setting.duration:
            return solve
        return Recycled(self.problem.comm, solve, self._probes, room)

    @cached_property
    def _times_stiffness(self) -> Linear:
        matrix = self.basis.operator(0.0, 1.0, self.setting.options, self.setting.prefix)
        return self._bordered(matrix.__matmul__, self._lifted_stiffness)

    @cached_property
    def _probes(self) -> Array:
        """White noise, whose products with a function are on the scale of its L² norm."""
        ids, weights = owned_ids(self.problem.V), np.sqrt(self.problem.lumped_mass)
        noise = (scrambled(PROBES * ids + k) / 2.0**64 - 0.5 for k in range(PROBES))
        return np.array([self.basis.restrict(weights * row) for row in noise])

    def _restricted(self, columns: sparse.csc_array, matrix: Matrix | None) -> Array:
        result = np.empty((self.dofs, columns.shape[1]))
        for k in range(columns.shape[1]):
            column = columns[:, [k]].toarray().ravel()
            result[:, k] = self.basis.restrict(column if matrix is None else matrix @ column)
        return result

    def _bordered(self, multiply: Callable[[Array], Array], border: Array) -> Linear:
        if not self.inhomogeneous:
            return multiply
        return lambda u: multiply(u[: self.dofs]) + border @ u[self.dofs :]

    def _padded(self, solve: Linear) -> Linear:
        if not self.inhomogeneous:
            return solve
        return lambda right: np.concatenate([solve(right), np.zeros(self.lifting.size)])
