"""The choice between a factorization and multigrid, as PETSc's options."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ..support.parallel import Array
from .distributed import Options
from .multigrid import multigrid_options

# Nanoseconds on one core, of which only the ratios count: for an operation of a factorization, for
# an entry of its factor in a solve, and for an unknown in multigrid's set-up and in its solve.
OPERATION, ENTRY, MULTIGRID_SETUP, MULTIGRID_SOLVE = 0.1, 2.0, 7000.0, 1500.0
# Exactness is worth the second or two that so few operations take. So many entries take gigabytes.
FEW_OPERATIONS, MANY_ENTRIES = 1.7e10, 1.2e8
# What a factorization takes at its peak.
ENTRY_BYTES = 10
# PETSc's own factors are as quick as MUMPS's up to this many entries of the matrix.
NATIVE_ENTRIES = 200_000


def direct_options(mat: PETSc.Mat, native: bool = False, planar: bool = False) -> Options:
    """A factorization: PETSc's own if `native` or small, where there is only one rank."""
    native = mat.comm.size == 1 and (native or mat.getInfo()["nz_used"] < NATIVE_ENTRIES)
    packages = [p for p in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(p)]
    if not packages and mat.comm.size > 1:  # PETSc's own factors live on one rank
        return multigrid_options(mat)
    package = "petsc" if native or not packages else packages[0]
    options: dict[str, Any] = {
        "ksp_type": "preonly",
        "pc_type": "lu" if package == "superlu_dist" else "cholesky",
        "pc_factor_mat_solver_type": package,
        "pc_factor_zeropivot": 0.0,  # the default is absolute, and κ may be 1e-15 m²
    }
    if package == "petsc":
        options["pc_factor_mat_ordering_type"] = "nd"
    elif package == "mumps" and planar:  # there, METIS takes longer than the factorization
        options["mat_mumps_icntl_7"] = 2
    return options


def fastest_options(mat: PETSc.Mat, shape: Array, solves: float, simplices: bool) -> Options:
    """The solver that takes least time for so many solves, by counted work.

    Args:
        mat: A fine matrix.
        shape: About how many nodes its mesh has along each axis.
        solves: About how many right-hand sides will come.
        simplices: Whether its cells are.
    """
    size, (operations, entries) = float(shape.prod()), dissection(shape)
    if len(shape) < 3:
        return direct_options(mat, planar=True)
    factored = OPERATION * operations + solves * ENTRY * entries
    iterated = size * (MULTIGRID_SETUP + solves * MULTIGRID_SOLVE)
    if entries > MANY_ENTRIES or (operations > FEW_OPERATIONS and factored > iterated):
        return multigrid_options(mat, simplices)
    return direct_options(mat)


def dissection(shape: Array) -> tuple[float, float]:
    """The operations and the entries of Cholesky's factors on a box of nodes.

    Nested dissection halves each piece across its longest axis. The nodes of a cut make a dense
    block with those of the earlier cuts that border the piece.
    """
    pieces, operations, entries = np.ones(len(shape)), 0.0, 0.0
    while (sides := np.maximum(shape / pieces, 1.0)).max() > 1:
        faces = sides.prod() / sides
        cut, border = faces.min(), faces @ (2 - 2 / pieces)
        operations += pieces.prod() * cut * (cut**2 / 3 + cut * border + border**2)
        entries += pieces.prod() * cut * (cut / 2 + border)
        pieces[sides.argmax()] *= 2
    return operations, entries
