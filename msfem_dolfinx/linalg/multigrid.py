"""Algebraic multigrid for a fine matrix: hypre's where PETSc has it, and else by aggregation."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..support.parallel import shared_failure
from .distributed import Options
from .iteration import MAX_ITERATIONS, TOLERANCE
from .native import loops, narrowed, pointers

_ACCELERATED = {
    "ksp_type": "cg",
    "ksp_norm_type": "natural",
    "ksp_max_it": MAX_ITERATIONS,
    "ksp_rtol": TOLERANCE,
}
# With a user's options, PETSc's own iteration takes the place of an `Iteration`.
_GUESS = {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "3,8"}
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
_GALERKIN = {"pc_type": "mg", "pc_mg_galerkin": "both"}
# GAMG's coarsest grid lies on one rank.
_COARSEST = {"mg_coarse_pc_type": "bjacobi", "mg_coarse_sub_pc_type": "lu"}
# Of the Jacobi step that smooths an aggregate, with the rows' absolute sums for a diagonal. The
# usual weight is 4/3 over the top of the spectrum, which those sums put at one or a little under.
_DAMPING = 1.5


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
    return {**_ACCELERATED, **_GUESS, **method}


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


def with_grids(
    pc: PETSc.PC, mat: PETSc.Mat, options: Options, known: Sequence[PETSc.Mat]
) -> Options:
    """Give `pc` the `known` interpolations, or else the first, and return its options with them.

    GAMG finds the grids below the first. On the fine matrix itself it would square the graph, which
    takes longer than all the rest of the set-up, and no less on two ranks than on one.
    """
    if known:
        below: Options = _COARSEST
    elif first := _interpolation(mat, bool(options.get("pc_gamg_agg_nsmooths", 1))):
        known, below = [first], {"mg_coarse_pc_gamg_aggressive_coarsening": 0}
        below |= {f"mg_coarse_{k}": v for k, v in options.items() if not k.startswith("ksp")}
    else:
        return options
    pc.setType("mg")
    pc.setMGLevels(len(known) + 1)
    for level, interpolation in enumerate(known, start=1):
        pc.setMGInterpolation(level, interpolation)
    return {**options, **_GALERKIN, **below}


def found_grids(pc: PETSc.PC) -> list[PETSc.Mat]:
    """The interpolations of a hierarchy that GAMG has completed, from the coarsest on."""
    first = []
    if pc.getType() == "mg" and pc.getMGLevels() == 2:
        first, pc = [pc.getMGInterpolation(1)], pc.getMGCoarseSolve().pc
    levels = pc.getMGLevels() if pc.getType() == "gamg" else 0
    below = [pc.getMGInterpolation(level) for level in range(1, levels)]
    return below and below + first


def _interpolation(mat: PETSc.Mat, smooth: bool) -> PETSc.Mat | None:
    """From aggregates of each rank's own unknowns. None if no two are strongly coupled."""
    comm, diagonal = mat.comm.tompi4py(), mat.getDiagonal()
    (starts, columns, values), first = mat.getValuesCSR(), mat.getOwnershipRange()[0]
    columns -= first
    np.abs(values, out=values)
    aggregates, scales = np.empty(len(starts) - 1, np.int32), np.sqrt(abs(diagonal.array_r))
    with shared_failure(comm):
        arrays = *narrowed(starts, columns), values, scales
    count = loops().lib.aggregate(len(aggregates), _STRONG, *pointers(*arrays, aggregates))
    diagonal.array_w[:] = np.add.reduceat(values, starts[:-1])
    del arrays, columns, values
    counts, inside = comm.allgather(count), aggregates >= 0
    if not any(counts):
        return None
    rows = np.cumsum(np.append(0, inside), dtype=PETSc.IntType)
    columns = aggregates[inside].astype(PETSc.IntType) + sum(counts[: comm.rank])
    sizes = mat.sizes[0], (count, sum(counts))
    constants = PETSc.Mat().createAIJ(sizes, csr=(rows, columns, np.ones(len(columns))), comm=comm)
    if not smooth:
        return constants
    product = mat.matMult(constants)
    smoothed = product.copy()  # the product would keep `mat` alive
    product.destroy()
    diagonal.reciprocal()
    diagonal.scale(-_DAMPING)
    smoothed.diagonalScale(diagonal)
    smoothed.axpy(1.0, constants, structure=PETSc.Mat.Structure.SUBSET)
    constants.destroy()
    return smoothed
