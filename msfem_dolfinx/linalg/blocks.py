"""Matrices of several fields. A rank's unknowns are those of each field in turn."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..support.parallel import Indices
from .distributed import Options, from_rows, own_rows
from .solver import Solver
from .substructure import CholeskyPC


def stacked(blocks: Sequence[Sequence[Any]]) -> PETSc.Mat:
    """One matrix of these. A block off the diagonal may be None."""
    if len(blocks) == 1:
        return blocks[0][0]
    diagonal = [row[k] for k, row in enumerate(blocks)]
    comm, ranges = diagonal[0].comm.tompi4py(), [mat.getOwnershipRangesColumn() for mat in diagonal]
    widths = np.diff(ranges).T  # [rank, field]
    starts = (np.cumsum(widths) - widths.ravel()).reshape(widths.shape)
    rows = []
    for mat, row in zip(diagonal, blocks, strict=True):
        rows.append(sparse.csr_array((mat.getLocalSize()[0], widths.sum())))
        for k, block in enumerate(row):
            if block:
                part = own_rows(block)
                ranks = np.searchsorted(ranges[k], part.indices, side="right") - 1
                columns = part.indices - ranges[k][ranks] + starts[ranks, k]
                rows[-1] += sparse.csr_array((part.data, columns, part.indptr), rows[-1].shape)
    return from_rows(comm, sparse.vstack(rows, "csr"), int(widths[comm.rank].sum()))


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
