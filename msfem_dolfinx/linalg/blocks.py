"""Matrices of several fields. A rank's unknowns are those of each field in turn."""

from collections.abc import Callable, Sequence
from typing import Any

from petsc4py import PETSc

from ..support.parallel import Indices
from .distributed import Options
from .solver import Solver
from .substructure import CholeskyPC


def stacked(blocks: Sequence[Sequence[Any]]) -> PETSc.Mat:
    """One matrix of these. A block off the diagonal may be None."""
    if len(blocks) == 1:
        return blocks[0][0]
    nest = PETSc.Mat().createNest(blocks, comm=blocks[0][0].comm)
    whole = nest.convert("aij", PETSc.Mat())
    nest.destroy()
    return whole


def block_diagonal(mats: Sequence[PETSc.Mat]) -> PETSc.Mat:
    return stacked(
        [[mat if j == k else None for j in range(len(mats))] for k, mat in enumerate(mats)]
    )


def block_solver(
    mat: PETSc.Mat,
    count: int,
    defaults: Options,
    cholesky: Callable[[PETSc.Mat], CholeskyPC | None],
    fixed: Indices,
    options: Options | None,
    prefix: str,
) -> Solver:
    """A factorization of the whole, or PETSc's field split with multigrid in each field."""
    if defaults["ksp_type"] == "preonly":
        return Solver(mat, defaults, options, prefix, fixed, cholesky, count)
    split: dict[str, Any] = {"ksp_type": "gmres", "pc_type": "fieldsplit", "ksp_rtol": 1e-6}
    for k in range(count):
        own = {key: value for key, value in defaults.items() if not key.startswith("ksp_")}
        split |= {f"fieldsplit_{k}_{key}": value for key, value in own.items()}
    return Solver(mat, split, options, prefix, fixed, fields=count)
