"""Fields with laws, each in its own basis."""

import math
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..linalg.blocks import block_diagonal
from ..linalg.choice import direct_options
from ..linalg.distributed import Matrix, from_rows
from ..linalg.projection import PENALTY
from ..linalg.solver import Solver
from ..stepping.discretization import Discretization
from ..stepping.fields import FieldSystem
from ..stepping.functionals import Functionals
from ..stepping.schemes import Stage
from ..stepping.setting import Setting
from ..stepping.sizes import Size
from ..support.parallel import Array, largest
from .basis import Basis
from .coarse_system import CoarseSystem


class CoarseFields(FieldSystem):
    """Galerkin's equations. Each residual is formed on the fine grid.

    Attributes:
        spaces: For each field, its basis with its liftings and the responses to its wells.
    """

    nodal = False

    def __init__(
        self, setting: Setting, basis: Basis, earlier: Discretization | None = None
    ) -> None:
        super().__init__(setting)
        self.basis, same = basis, isinstance(earlier, CoarseFields) and earlier.basis is basis
        before = (
            earlier.spaces
            if same and isinstance(earlier, CoarseFields)
            else [None] * len(self.parts)
        )
        given = zip(setting.parts, basis.parts, before, strict=True)
        self.spaces: list[CoarseSystem] = [CoarseSystem(*arguments) for arguments in given]
        self.ends = np.cumsum([0, *(space.projection.owned for space in self.spaces)])
        self.fixed = np.concatenate(
            [k + s.fixed for k, s in zip(self.ends, self.spaces, strict=False)]
        )
        self.dofs = sum(space.dofs for space in self.spaces)

    @cached_property
    def mass(self) -> Matrix:
        return Matrix(block_diagonal([space.mass.mat for space in self.spaces]))

    @cached_property
    def tests(self) -> list[Functionals]:
        return [Functionals(s.problem, s.indicators, steady=True) for s in self.spaces]

    def from_fine(self, values: Array, time: float) -> Array:
        pairs = zip(self.spaces, self.problem.split(values), strict=True)
        return np.concatenate([space.from_fine(part, time) for space, part in pairs])

    def to_fine(self, u: Array) -> Array:
        pairs = zip(self.spaces, self.split(u), strict=True)
        return np.concatenate([space.projection.prolong(part) for space, part in pairs])

    def restricted(self, vector: Array) -> Array:
        pairs = zip(self.spaces, self.problem.split(vector), strict=True)
        return np.concatenate([space.projection.restrict(part) for space, part in pairs])

    def prescribed(self, time: float) -> Array:
        return np.concatenate([space.prescribed(time) for space in self.spaces])

    def size(self, u: Array) -> Size:
        pairs = zip(self.spaces, self.split(u), strict=True)
        return Size(*np.transpose([space.size(part) for space, part in pairs]))

    def probes(self, u: Array) -> Array:
        pairs = zip(self.spaces, self.split(u), strict=True)
        return np.transpose([space.probes(part) for space, part in pairs])

    def ranges(self, u: Array) -> Array | float:
        """Coefficients are on the scale of u, but have far more round-off."""
        return 100 * super().ranges(u)

    def is_small(self, change: Array) -> bool:
        """Round-off mixes nearly dependent functions, which the fine grid does not show."""
        size = largest(self.comm, change)
        return size <= 1 or (size < 1e5 and super().is_small(self.to_fine(change)))

    def jacobian_matrix(self, stage: Stage, u: Array, steepest: float = math.inf) -> PETSc.Mat:
        mat = super().jacobian_matrix(stage, u).ptap(self._transposed)
        mat.setDiagonal((1 + PENALTY) * mat.getDiagonal())
        return mat

    def make_solver(self, mat: PETSc.Mat) -> Solver:
        if len(self.spaces) == 1:
            return self.spaces[0].make_solver(mat)
        return Solver(
            mat, direct_options(mat), self.setting.options, self.setting.prefix, self.fixed
        )

    def comparison(self, setting: Setting, ratio: float) -> Discretization:
        setting.start, setting.settled = self.setting.start, self.setting.settled
        return CoarseFields(setting, self.basis, self)

    @cached_property
    def _transposed(self) -> PETSc.Mat:
        own = np.arange(*self.parts[0].A.getOwnershipRange())
        projections = [space.projection for space in self.spaces]
        return block_diagonal([from_rows(self.comm, p.rows(own), p.owned) for p in projections])
