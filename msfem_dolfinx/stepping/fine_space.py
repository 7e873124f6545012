"""The fine finite element space."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..linalg.distributed import Matrix, Solver, combination
from ..support.errors import InputError
from ..support.parallel import Array, largest, total
from .newton import Linear
from .schemes import Stage
from .setting import Setting
from .space import Space, System
from .stages import solve_stage


class FineSpace(Space):
    """A state is the values at this rank's nodes."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        problem = self.problem
        self.comm, self.dofs, self._boundary = problem.comm, problem.dofs, problem.boundary
        self._data_time = 0.0
        self._data = self._boundary.values(0.0), self._boundary.load(0.0)
        given = largest(self.comm, np.concatenate(self._data)) > 0
        self.inhomogeneous = self._boundary.timed or given

    def from_fine(self, values: Array, time: float) -> Array:
        return values

    def to_fine(self, u: Array) -> Array:
        return u

    def constrain(self, u: Array, time: float) -> Array:
        u = u.copy()
        u[self._boundary.fixed] = self._data_at(time)[0]
        return u

    def mass(self, u: Array) -> Array:
        return self.problem.mass @ u

    def load(self, time: float) -> Array:
        load = np.zeros(self.problem.owned)
        load[self._boundary.loaded] = self._data_at(time)[1]
        return load

    def assemble(self, u: Array, time: float) -> Array:
        return self.setting.reaction.assemble(u, time)

    def matrix(self, stage: Stage) -> PETSc.Mat:
        return combination((stage.key[0], self.problem.M), (stage.weight, self.problem.A))

    def jacobian_matrix(self, stage: Stage, u: Array) -> PETSc.Mat:
        mat, slope = self.matrix(stage), self.setting.reaction.jacobian(u, stage.when)
        mat.axpy(-stage.weight, slope, structure=PETSc.Mat.Structure.SAME)
        slope.destroy()
        return mat

    def solve(self, stage: Stage, past: Sequence[Array]) -> Array:
        return solve_stage(self, stage, past)

    def make_system(self, stage: Stage) -> System:
        mat = self.matrix(stage)
        solve = None if self.needs_jacobian(stage) else self._factor(mat.copy())
        return System(Matrix(mat).__matmul__, solve)

    def linearize(self, stage: Stage, u: Array) -> Linear:
        return self._factor(self.jacobian_matrix(stage, u))

    def residual(self, stage: Stage, u: Array) -> Array:
        """What `u` leaves of the stage's equation, at the nodes that are not prescribed."""
        source = self.source(u if stage.at is None else stage.at, stage.when)
        residual = stage.weight * (source - self.problem.stiffness @ u)
        if self.inhomogeneous:
            residual += stage.weight * self.load(stage.time)
        if stage.start is not None:
            residual += self.mass(stage.start - u)
        residual[self._boundary.fixed] = 0.0
        return residual

    def _factor(self, mat: PETSc.Mat) -> Linear:
        PETSc.garbage_cleanup(mat.comm)  # in parallel, this is what frees earlier factors
        fixed = self._boundary.fixed
        mat.zeroRowsColumnsLocal(fixed.astype(PETSc.IntType))
        planar = self.problem.mesh.topology.dim < 3
        solver = Solver(mat, self.setting.options, self.setting.prefix, planar)

        def solve(right: Array) -> Array:
            right[fixed] = 0.0
            return solver.solve(right)

        return solve

    def _data_at(self, time: float) -> tuple[Array, Array]:
        if self._boundary.timed and time != self._data_time:
            self._data_time = time
            self._data = self._boundary.values(time), self._boundary.load(time)
        return self._data


def require_determined(fine: FineSpace, u: Array) -> None:
    """Refuse a steady solution that round-off has made, as it does where the system is singular."""
    problem = fine.problem
    supply = fine.source(u, 0.0) + fine.load(0.0)
    if problem.boundary.has_dirichlet:
        forces = abs(supply) + abs(problem.stiffness @ fine.origin(u, 0.0))
        noise = np.finfo(float).eps * abs(problem.stiffness.diagonal() * u)
        fault, scale = total(problem.comm, np.array([noise.sum(), forces.sum()]))
    else:  # nothing can leave, so the supply must sum to zero
        forces = abs(supply) + abs(fine.source(0 * u, 0.0)) + abs(fine.source(u / 2, 0.0))
        fault, scale = total(problem.comm, np.array([supply.sum(), np.nansum(forces)]))
    if abs(fault) > 0.05 * scale > 0:
        raise InputError(
            "the steady problem is singular to round-off. Each piece of the mesh needs a Dirichlet "
            "side or a source that depends on u, and the contrast must be well under 1e16"
        )
