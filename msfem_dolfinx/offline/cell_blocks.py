"""Matrices of cell-centred elements, a block of the coarse grid at a time.

On a block and the cells that it is linked to, a basis is small and dense.
"""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..linalg.distributed import own_rows
from ..linalg.native import times
from ..linalg.projection import Projection
from ..mesh.numbering import node_coordinates
from ..support.parallel import Array, Indices
from .subdomain import Subdomain


def cell_blocks(subdomain: Subdomain) -> list[Indices]:
    """The owned values of each block that has any."""
    problem, grid = subdomain.problem, subdomain.grid
    blocks = grid.block(grid.position(node_coordinates(problem.V)[: problem.owned]))
    order = np.argsort(blocks, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1) if problem.owned else []


class BlockRows:
    """A fine matrix's owned rows. Its columns are the owned values, and then the `ghosts`."""

    def __init__(self, mat: PETSc.Mat) -> None:
        rows, first = own_rows(mat), mat.getOwnershipRange()[0]
        columns, owned = rows.indices - first, rows.shape[0]
        foreign = (columns < 0) | (columns >= owned)
        self.ghosts, places = np.unique(rows.indices[foreign], return_inverse=True)
        columns[foreign] = owned + places
        shape = owned, owned + len(self.ghosts)
        self._rows = sparse.csr_array((rows.data, columns, rows.indptr), shape)

    def on(self, blocks: list[Indices]) -> Iterator[tuple[Indices, Indices, sparse.csr_array]]:
        """For each: the columns near it, the places of its own among those, and its matrix."""
        for block in blocks:
            rows = self._rows[block]
            near, columns = np.unique(np.append(block, rows.indices), return_inverse=True)
            arrays = rows.data, columns[len(block) :], rows.indptr
            yield near, columns[: len(block)], sparse.csr_array(arrays, (len(block), len(near)))


def cell_galerkin(
    subdomain: Subdomain, projection: Projection, functions: sparse.csr_array, mat: PETSc.Mat
) -> PETSc.Mat:
    """R K Rᵀ, where `functions` is Rᵀ at the owned values. PETSc's product takes far longer."""
    matrix, sizes = BlockRows(mat), (projection.owned, projection.size)
    beyond = projection.rows(matrix.ghosts) if projection.comm.size > 1 else functions[:0]
    found = PETSc.Mat().create(projection.comm)
    found.setSizes((sizes, sizes))
    found.setType("aij")
    found.setUp()
    for near, inside, block in matrix.on(cell_blocks(subdomain)):
        split = np.searchsorted(near, functions.shape[0])
        rows = sparse.vstack([functions[near[:split]], beyond[near[split:] - functions.shape[0]]])
        (numbers, values), (tested, tests) = _dense(rows), _dense(rows[inside])
        found.setValues(tested, numbers, tests.T @ times(block, values), PETSc.InsertMode.ADD)
    found.assemble()
    return found


def _dense(rows: sparse.csr_array) -> tuple[Indices, Array]:
    """The columns that have entries, and their values."""
    used = np.zeros(rows.shape[1], dtype=bool)
    used[rows.indices] = True
    numbers = np.flatnonzero(used).astype(PETSc.IntType)
    arrays = rows.data, (np.cumsum(used) - 1)[rows.indices], rows.indptr
    return numbers, sparse.csr_array(arrays, (rows.shape[0], len(numbers))).toarray()
