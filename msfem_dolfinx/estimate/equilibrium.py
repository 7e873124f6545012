"""Whether a steady state is one that time would leave."""

import numpy as np
from petsc4py import PETSc

from ..linalg.distributed import Matrix, applied
from ..stepping.fine import FineSystem
from ..stepping.schemes import Stage
from ..stepping.setting import Setting
from ..support.parallel import Array

# Growth must outweigh diffusion and decay by this share. A free interface balances them exactly.
MARGIN = 1e-3
UNSTABLE = (
    "this steady state is unstable: the source makes a small disturbance grow faster than "
    "diffusion damps it, so a run in time would leave it. For a stable one, give an initial state "
    "nearer to that, or reach it by time steps"
)


def instability_warning(setting: Setting, u: Array) -> str | None:
    """Say if the Jacobian at the fine steady state `u` is not positive definite.

    Conjugate gradients on such a matrix cannot converge without meeting a direction of negative
    energy. The same Jacobian without the source's growth is definite, and preconditions them.
    """
    fine = FineSystem(setting)
    if not (spread := fine.rates(u, 0.0).spread):
        return None
    stage = Stage(1.0, 0.0, None)
    damped, mat = (fine.jacobian_matrix(stage, u, cap) for cap in (-MARGIN * spread, np.inf))
    # The disturbance that grows fastest has one sign, so this load cannot miss it.
    load = Matrix(damped) @ (ones := np.ones(len(u))) - Matrix(mat) @ ones
    load[fine.fixed] = 0.0
    mat.scale(1 - MARGIN)
    mat.axpy(MARGIN, damped, structure=PETSc.Mat.Structure.SAME)
    mat.zeroRowsColumnsLocal(fine.fixed.astype(PETSc.IntType))
    pc = fine.make_solver(damped).ksp.pc
    ksp = PETSc.KSP().create(mat.comm)
    ksp.setType("cg")
    ksp.setPC(pc)
    ksp.setOperators(mat, pc.getOperators()[1])
    pc.setReusePreconditioner(True)
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setTolerances(1e-6, atol=0.0, divtol=np.inf, max_it=1000)
    given, found = mat.createVecs()
    response = applied(ksp.solve, given, load, found)
    # PETSc sees only a change of the energy's sign, and not one that is negative from the start.
    indefinite = ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT
    return UNSTABLE if indefinite or fine.comm.allreduce(response @ load) < 0 else None
