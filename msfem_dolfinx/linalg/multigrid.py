"""The options of algebraic multigrid: hypre's where PETSc has it, and else GAMG's."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from .distributed import Options

# On the energy of the error. It keeps a run of a thousand steps within 1e-6 of a direct solver's.
TOLERANCE = 1e-9

_ACCELERATED: dict[str, Any] = {
    "ksp_type": "cg",
    "ksp_rtol": TOLERANCE,
    "ksp_max_it": 1000,
    # The guess is the best combination of the last solutions, which extrapolates any steps.
    "ksp_guess_type": "fischer",
    "ksp_guess_fischer_model": "3,10",
}
# Short rows of interpolation and one sweep each way take a third of the time of hypre's defaults.
# The high threshold and the quick first coarsening halve that again on flat or long cells.
_HYPRE = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_strong_threshold": 0.7,
    "pc_hypre_boomeramg_agg_nl": 1,
    "pc_hypre_boomeramg_no_CF": True,
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
}
# The threshold keeps aggregates from crossing a jump in κ, and ICC smooths along flat cells. With
# both, SPE10 takes a fifth of the iterations of GAMG's defaults, and channels a tenth.
_STRONG = 0.01
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": _STRONG,
    "pc_gamg_square_0_mat_product_algorithm": "at*b",  # the same graph, sooner on several ranks
    "mg_levels_ksp_max_it": 1,
    # A smoother diverges on what lies above its estimate of the spectrum. At high contrast PETSc's
    # own, by GMRES with a margin of 1.1, is often too low.
    "mg_levels_esteig_ksp_type": "cg",
    "mg_levels_ksp_chebyshev_esteig": "0,0.1,0,1.4",
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "icc",
    "mg_levels_sub_pc_factor_zeropivot": 0.0,
    "mg_coarse_sub_pc_factor_zeropivot": 0.0,
    "mg_coarse_sub_pc_factor_shift_type": "none",
}
# Among slivers ICC meets negative pivots, and the shift that cures them costs ten times the work.
_GAMG_ON_SIMPLICES = _GAMG | {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
    "mg_levels_pc_sor_omega": 1.001,  # at 1, PETSc inverts blocks of rows, and takes 1e-15 for zero
}


def multigrid_options(mat: PETSc.Mat, simplices: bool = True) -> Options:
    """hypre sets up sooner than GAMG, and is the steadier on flat cells."""
    if PETSc.Sys.hasExternalPackage("hypre"):
        method = _HYPRE
    elif simplices:
        # Aggregates along lines leave the other axes fine. Smoothing them would widen the rows on
        # every level, and the set-up would take up to hundreds of times as long.
        method = _GAMG_ON_SIMPLICES | {"pc_gamg_agg_nsmooths": int(_share_on_lines(mat) < 0.1)}
    else:
        method = _GAMG
    return _ACCELERATED | method


def _share_on_lines(mat: PETSc.Mat) -> float:
    """That of the unknowns which GAMG takes as coupled to one or two others, as on flat cells."""
    scales = mat.getDiagonal()
    scales.sqrtabs()
    scales.reciprocal()
    scaled = mat.copy()
    scaled.diagonalScale(scales, scales)
    pointers, _, values = scaled.getValuesCSR()
    scaled.destroy()
    others = np.add.reduceat(abs(values) > _STRONG, pointers[:-1], dtype=np.int32) - 1
    return mat.comm.tompi4py().allreduce(int(np.isin(others, (1, 2)).sum())) / mat.getSize()[0]
