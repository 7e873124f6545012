"""The fine finite element space."""

from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..linalg.distributed import Matrix
from ..problem import closed
from ..problem.boundary_terms import Sum
from ..problem.fine_solver import FineSolver, shifted_solver
from ..problem.schedule import Window
from ..support.errors import InputError
from ..support.parallel import Array, largest, total
from .newton import Linear
from .schemes import Stage
from .setting import Setting
from .space import Space, System
from .stability import SWAMPED
from .stages import solve_stage


class FineSpace(Space):
    """A state is the values at this rank's nodes."""

    nodal = True

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        problem = self.problem
        self.comm, self.dofs, self._boundary = problem.comm, problem.dofs, problem.boundary
        self._values = Sum(self._boundary.valued, self._boundary.fixed, setting.duration)
        self._load = Sum(self._boundary.loading, self._boundary.loaded, setting.duration)
        given = largest(self.comm, np.concatenate([self._values(0.0), self._load(0.0)])) > 0
        self.inhomogeneous = self._boundary.timed or given
        self._forcing: Array | None = None

    def from_fine(self, values: Array, time: float) -> Array:
        return values

    def to_fine(self, u: Array) -> Array:
        return closed.centred(self.problem, u) if self.closed else u

    def restrict(self, vector: Array) -> Array:
        return vector

    def companion(self, setting: Setting, ratio: float) -> Space:
        return self if setting is self.setting else FineSpace(setting)

    def functionals(self, rows: sparse.csr_array) -> Callable[[Array], Array]:
        return lambda u: total(self.comm, rows @ self.to_fine(u))

    def constrain(self, u: Array, time: float) -> Array:
        u = u.copy()
        u[self._boundary.fixed] = self._values(time)
        return u

    def mass(self, u: Array) -> Array:
        return self.problem.mass @ u

    def load(self, time: float, window: Window | None = None) -> Array:
        load = np.zeros(self.problem.owned)
        load[self._boundary.loaded] = self._load(time, window)
        return load

    def assemble(self, u: Array, time: float) -> Array:
        setting, f = self.setting, self.problem.source
        if unforced := setting.unforced:
            self._forcing = f.shapes() if self._forcing is None else self._forcing
            return self.measure(unforced.assemble(u, time) + f.amplitudes(time) @ self._forcing)
        source = setting.reaction.assemble(u, time)
        return self.measure(closed.balanced(self.problem, source) if self.closed else source)

    def restart(self) -> None:
        super().restart()
        self._forcing = None

    def matrix(self, stage: Stage) -> PETSc.Mat:
        mat = self.problem.matrix(stage.key[0], stage.weight)
        if self.closed:
            closed.ground(self.problem, mat)
        return mat

    def jacobian_matrix(self, stage: Stage, u: Array) -> PETSc.Mat:
        mat = self.matrix(stage)
        slope = self.setting.reaction.jacobian(u, stage.when, self.problem.A)
        mat.axpy(-stage.weight, slope, structure=PETSc.Mat.Structure.SAME)
        slope.destroy()
        return mat

    def solve(self, stage: Stage, past: Sequence[Array]) -> Array:
        return solve_stage(self, stage, past)

    def make_system(self, stage: Stage) -> System:
        setting = self.setting
        plain = not (setting.options or self.closed) and setting.prefix == Setting.prefix
        if stage.key == (0.0, 1.0) and plain and not self.is_implicit(stage):
            solver = shifted_solver(self.problem, 0.0, 1)  # a global basis may have made it
            return System(self.problem.stiffness.__matmul__, solver.solve)
        mat = self.matrix(stage)
        shift = stage.key[0] / stage.key[1] if plain and stage.key[1] else None
        solve = None if self.needs_jacobian(stage) else self._factor(mat.copy(), shift)
        return System(Matrix(mat).__matmul__, solve)

    def linearize(self, stage: Stage, u: Array) -> Linear:
        return self._factor(self.jacobian_matrix(stage, u))

    def residual(self, stage: Stage, u: Array, source: Array | None = None) -> Array:
        """What `u` leaves of the stage's equation, at the nodes that are not prescribed."""
        if source is None:
            source = self.source(u if stage.at is None else stage.at, stage.when, stage.window)
        residual = stage.weight * (source - self.problem.outflow(u))
        if self.inhomogeneous:
            residual += stage.weight * self.load(stage.time, stage.window)
        if stage.start is not None:
            residual += self.mass(stage.start - u)
        residual[self._boundary.fixed] = 0.0
        return residual

    def _factor(self, mat: PETSc.Mat, shift: float | None = None) -> Linear:
        setting = self.setting
        solves = setting.steps.per_matrix
        return FineSolver(self.problem, mat, solves, setting.options, setting.prefix, shift).solve


def require_determined(fine: FineSpace, u: Array) -> None:
    """Refuse a steady solution that round-off has made, as it does where the system is singular."""
    problem = fine.problem
    supply = fine.source(u, 0.0) + fine.load(0.0)
    if problem.boundary.anchored or fine.closed:
        forces = abs(supply) + abs(problem.stiffness @ fine.origin(u, 0.0))
        noise = np.finfo(float).eps * abs(problem.stiffness.diagonal() * u)
        fault, scale = total(problem.comm, np.array([noise.sum(), forces.sum()]))
    else:  # nothing can leave, so the supply must sum to zero
        forces = abs(supply) + abs(fine.source(0 * u, 0.0)) + abs(fine.source(u / 2, 0.0))
        fault, scale = total(problem.comm, np.array([supply.sum(), np.nansum(forces)]))
    if abs(fault) > SWAMPED * scale > 0:
        raise InputError(
            "the steady problem is singular to round-off. Each piece of the mesh needs a Dirichlet "
            "side or a source that depends on u, and the contrast must be well under 1e16"
        )
