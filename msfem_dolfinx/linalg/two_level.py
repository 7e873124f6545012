"""A two-level preconditioner for a solver of the user's own."""

from petsc4py import PETSc

from .choice import direct_options
from .solver import in_database

# Chebyshev's method is safe on any number of ranks, where plain sweeps may diverge. At high
# contrast PETSc's own estimate of the spectrum, by GMRES, is often too low for it.
_SMOOTHER = {
    "ksp_type": "chebyshev",
    "ksp_max_it": 2,
    "esteig_ksp_type": "cg",
    "ksp_chebyshev_esteig": "0,0.1,0,1.2",
    "pc_type": "sor",
    "pc_sor_omega": 1.001,  # at 1, PETSc inverts blocks of rows, and takes 1e-15 for zero
}


def two_levels(pc: PETSc.PC, interpolation: PETSc.Mat, like: PETSc.Mat) -> None:
    """Make `pc` PETSc's multigrid, whose coarse level is a Galerkin matrix such as `like`."""
    # An earlier choice may linger there, as DOLFINx's `LinearProblem` leaves its own.
    PETSc.Options(pc.getOptionsPrefix()).delValue("pc_type")
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, interpolation)
    # The user's matrix need not be symmetric.
    coarse = {**direct_options(like), "pc_type": "lu", "pc_factor_shift_type": "none"}
    for part, options in (
        (pc, {"pc_mg_galerkin": "both"}),
        (pc.getMGSmoother(1), _SMOOTHER),
        (pc.getMGCoarseSolve(), coarse),
    ):
        with in_database(part.getOptionsPrefix() or "", options):
            part.setFromOptions()
