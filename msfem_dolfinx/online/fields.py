"""Online enrichment for fields with laws: their bases, and corrections from the fine residual."""

import math

from petsc4py import PETSc

from ..linalg.blocks import block_diagonal
from ..linalg.distributed import applied
from ..linalg.solver import Linear
from ..linalg.two_level import two_levels
from ..offline.basis import Basis
from ..stepping.fields import FieldSystem
from ..stepping.schemes import Stage
from ..stepping.setting import Setting
from ..support.errors import InputError
from ..support.parallel import Array
from .options import Online

# The errors of the stages add up over a run, so each is solved to this share of the tolerance.
STAGE_SHARE = 0.1


class CorrectedFields(FieldSystem):
    """A state is fine. Each level smooths the residual locally, and corrects it in the bases."""

    def __init__(self, setting: Setting, basis: Basis, online: Online) -> None:
        if online.method != "correct" or not online.goal or online.levels is not None:
            raise InputError(
                'with laws or several fields, enrichment is by "correct", to a tolerance'
            )
        super().__init__(setting)
        self.tolerance = self.noise = STAGE_SHARE * online.goal
        self._transposed = block_diagonal([part.projection.transposed for part in basis.parts])
        self._like, self.dofs = basis.parts[0].A, basis.size

    def linearize(self, stage: Stage, u: Array, steepest: float = math.inf) -> Linear:
        mat, self.jacobian.shift = self.jacobian_matrix(stage, u), stage.shift
        mat.zeroRowsColumns((mat.getOwnershipRange()[0] + self.fixed).astype(PETSc.IntType))
        pc = PETSc.PC().create(mat.comm)
        pc.setOptionsPrefix("msfem_online_")
        two_levels(pc, self._transposed, self._like)
        pc.setOperators(mat)
        pc.setUp()
        found, given = mat.createVecs()
        return lambda right: applied(pc.apply, given, right, found)
