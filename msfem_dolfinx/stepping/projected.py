"""Galerkin's projection of a system, which is a system too."""

import math
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..linalg.distributed import Matrix, Options
from ..linalg.projection import Projection
from ..linalg.solver import Solver
from ..problem.schedule import Window
from ..support.parallel import Array, Indices, largest, norm, total
from .events import Events
from .schemes import Stage
from .sizes import Size
from .stability import Rates
from .system import System


class ProjectedSystem[Fine: System](System):
    """The equations of `fine`, for a combination of some functions and tested with them.

    Args:
        fine: What is projected.
        projection: The functions. They vanish at its fixed unknowns, but for the `fixed` ones.
        fixed: Those of this rank's whose coefficients are `prescribed`.
        options: The user's PETSc options, with their `prefix`.
    """

    def __init__(
        self,
        fine: Fine,
        projection: Projection,
        fixed: Indices | None = None,
        options: Options | None = None,
        prefix: str = "msfem_",
    ) -> None:
        fixed = np.zeros(0, dtype=np.intp) if fixed is None else fixed
        super().__init__(fine.comm, projection.size - fine.comm.allreduce(len(fixed)), fixed)
        self.fine, self.projection, self._options = fine, projection, (options, prefix)
        self.reacts, self.linear = fine.reacts, fine.linear
        self._anchor: tuple[Array, Array] | None = None

    @cached_property
    def mass(self) -> Matrix:
        return Matrix(self.projection.galerkin(self.fine.mass.mat))

    @cached_property
    def stiffness(self) -> Matrix:
        return Matrix(self.projection.galerkin(self.fine.stiffness.mat))

    @cached_property
    def volumes(self) -> Array:
        return self.projection.restrict(self.fine.volumes)

    @cached_property
    def mass_solver(self) -> Solver:
        return self.make_solver(self.mass.mat.copy())

    @property
    def events(self) -> Events:
        return self.fine.events

    @property
    def time_scale(self) -> float:
        return self.fine.time_scale

    def from_fine(self, values: Array, time: float) -> Array:
        """The L² projection."""
        u = self.constrain(np.zeros(self.projection.owned), time)
        right = self.projection.restrict(self.fine.mass @ values) - self.mass @ u
        return u + self.mass_solver.solve(right)

    def to_fine(self, u: Array) -> Array:
        return self.projection.prolong(u)

    def storage(self, u: Array, time: float = 0.0) -> Array:
        if self.linear:
            return self.mass @ u
        return self.projection.restrict(self.fine.storage(self.to_fine(u), time))

    def outflow(self, u: Array) -> Array:
        if not self.linear:
            return self.projection.restrict(self.fine.outflow(self.to_fine(u)))
        if self._anchor is None:
            return self.stiffness @ u
        state, exact = self._anchor
        level = float(total(self.comm, np.array([state @ u]))[0])
        return self.stiffness @ (u - level * state) + level * exact

    def anchor(self, u: Array) -> bool:
        if anchored := self.linear and self.fine.anchor(values := self.to_fine(u)):
            size = norm(self.comm, u)
            self._anchor = u / size, self.projection.restrict(self.fine.outflow(values)) / size
        return anchored

    def source(self, u: Array, time: float, window: Window | None = None) -> Array:
        vector = self.fine.source(self.to_fine(u), time, window)
        self.supplied = self.fine.supplied
        return self.projection.restrict(vector)

    def load(self, time: float, window: Window | None = None) -> Array | float:
        load = self.fine.load(time, window)
        return self.projection.restrict(load) if isinstance(load, np.ndarray) else load

    def rates(self, u: Array, time: float) -> Rates:
        return self.fine.rates(self.to_fine(u), time) if self.reacts else super().rates(u, time)

    def begin_step(self, length: float) -> None:
        self.fine.begin_step(length)

    def size(self, u: Array) -> Size:
        if (scale := largest(self.comm, u)) in (0.0, math.inf):
            return Size(scale, scale)
        u = u / scale
        sums = np.array([self.volumes @ u, u @ (self.mass @ u)])
        mean, square = (total(self.comm, sums) / self._volume).tolist()
        return Size(scale * math.sqrt(max(square - mean * mean, 0.0)), scale * mean)

    def jacobian_matrix(self, stage: Stage, u: Array, steepest: float) -> PETSc.Mat:
        mat = self.fine.jacobian_matrix(stage, self.to_fine(u), steepest)
        projected = self.projection.galerkin(mat)
        mat.destroy()
        return projected

    def make_solver(self, mat: PETSc.Mat) -> Solver:
        return self.projection.solver(mat, *self._options, self.fixed)

    @cached_property
    def _volume(self) -> float:
        return self.comm.allreduce(self.fine.volumes.sum())
