"""A basis of local functions, packed into a few fine vectors.

Functions of one colour do not overlap, so the k-th of them all make up one fine vector, a layer.
`layers[:, k, colour]` is that vector at the owned nodes.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..linalg.distributed import from_rows
from ..linalg.native import times
from ..linalg.projection import Projection
from ..support.errors import InputError
from ..support.limits import release_memory
from ..support.parallel import Array, Indices, Mask
from .basis import Basis
from .cell_blocks import cell_galerkin
from .subdomain import Subdomain
from .submesh import Block, Patch, Submeshes

# Rows of R that are arranged at a time, so that they stay in the cache.
CHUNK = 4096


def from_layers(
    subdomain: Subdomain,
    layers: Array,
    counts: Indices,
    eigenvalues: Array,
    options: dict[str, Any],
    blocks: dict[int, Block] | None = None,
) -> Basis:
    """`blocks` holds those that are assembled already, and is emptied."""
    problem, grid, comm = subdomain.problem, subdomain.grid, subdomain.problem.comm
    if not counts.any():
        raise InputError(
            f"coarse = {grid.shape.tolist()} with boundary = {options['boundary']!r} leaves no "
            "basis function: use more coarse cells"
        )
    if not problem.cellwise:
        A, M = _galerkin(subdomain, subdomain.link.pull(layers), counts, blocks or {})
    release_memory()
    x = grid.positions[subdomain.own].repeat(counts[subdomain.own], axis=0).astype(float)
    rows = _rows(subdomain, layers, counts)
    projection = Projection(from_rows(comm, rows, len(x)), x)
    if problem.cellwise:  # a face between two blocks belongs to neither
        A, M = (cell_galerkin(subdomain, projection, rows, mat) for mat in (problem.A, problem.M))
    elif problem.robin:
        A.axpy(1.0, projection.galerkin(problem.robin.mat))
    nodes = np.repeat(np.arange(grid.nodes), counts)
    return Basis(subdomain, projection, nodes, eigenvalues, options, A, M)


def layers_of(basis: Basis, keep: Mask | None = None) -> Iterator[Array]:
    """The fine vectors that hold the functions to `keep`."""
    grid, node = basis.subdomain.grid, basis.node_of
    keep = np.ones(basis.size, dtype=bool) if keep is None else keep
    before = np.concatenate([[0], np.cumsum(keep)])
    place = np.where(keep, before[:-1] - before[np.searchsorted(node, node)], -1)
    for k in range(place.max() + 1):
        for colour in range(grid.colours):
            yield basis.prolong(((place == k) & (grid.colour[node] == colour)).astype(float))


def places(basis: Basis) -> Indices:
    """The place of each function among those of its node."""
    return np.arange(basis.size) - np.searchsorted(basis.node_of, basis.node_of)


def subset(basis: Basis, keep: Mask) -> Basis:
    """The basis of the marked functions."""
    subdomain, node = basis.subdomain, basis.node_of
    counts = np.bincount(node[keep], minlength=len(basis.counts))
    eigenvalues = np.full((len(counts), counts.max()), np.nan)
    kept = basis.eigenvalues[node, places(basis)][keep]
    eigenvalues[np.arange(counts.max()) < counts[:, None]] = kept
    layers = np.column_stack(list(layers_of(basis, keep)))
    layers = layers.reshape(len(layers), counts.max(), subdomain.grid.colours)
    smaller = from_layers(subdomain, layers, counts, eigenvalues, basis.options)
    smaller.responses = basis.responses
    return smaller


def _rows(subdomain: Subdomain, layers: Array, counts: Indices) -> sparse.csr_array:
    """Rᵀ at the owned nodes."""
    # Every copy of a node's label is the same, so the largest is the label.
    if subdomain.problem.cellwise:
        labels = subdomain.cell_labels.astype(np.intp)
    else:
        labels = subdomain.link.push(subdomain.labels, "max").astype(np.intp)
    offsets, counts = np.cumsum(np.append(0, counts)).astype(PETSc.IntType), np.append(counts, 0)
    pointers = np.append(0, np.cumsum(counts[labels].sum(axis=1)))
    values, columns = np.empty(pointers[-1]), np.empty(pointers[-1], dtype=PETSc.IntType)
    k = np.arange(layers.shape[1], dtype=PETSc.IntType)
    for start in range(0, len(labels), CHUNK):
        order = np.argsort(labels[start : start + CHUNK], axis=1)
        rows = start + np.arange(len(order))[:, None]
        around, part = labels[rows, order], slice(pointers[start], pointers[start + len(order)])
        present = k < counts[around][..., None]
        values[part] = layers.transpose(0, 2, 1)[rows, order][present]
        columns[part] = (offsets[around][..., None] + k)[present]
    kind = sparse.get_index_dtype((columns,), pointers[-1])
    return sparse.csr_array((values, columns, pointers.astype(kind)), (len(labels), offsets[-1]))


def _galerkin(
    subdomain: Subdomain, layers: Array, counts: Indices, blocks: dict[int, Block]
) -> list[PETSc.Mat]:
    """Sum R A Rᵀ and R M Rᵀ over the blocks, on each of which R is small and dense.

    That is several times quicker than PETSc's sparse product. The `layers` are at the subdomain's
    nodes.
    """
    grid, submeshes = subdomain.grid, Submeshes(subdomain)
    offsets, matrices = np.cumsum(counts) - counts, [_blank(subdomain, counts) for _ in "AM"]
    for block in subdomain.own_blocks():
        patch = blocks.get(block) or Patch(submeshes, subdomain.cells_of(block)).block()
        corners = subdomain.corners(block)
        corner, place = np.nonzero(np.arange(layers.shape[1]) < counts[corners, None])
        numbers = (offsets[corners[corner]] + place).astype(PETSc.IntType)
        layer = place * grid.colours + grid.colour[corners[corner]]
        values = layers.take(patch.nodes, axis=0).reshape(len(patch.nodes), -1)
        for mat, matrix in zip(matrices, (patch.diffusion, patch.mass), strict=True):
            part = (values.T @ times(matrix, values)).take(layer, 0).take(layer, 1)
            mat.setValues(numbers, numbers, (part + part.T) / 2, PETSc.InsertMode.ADD)
    blocks.clear()
    for mat in matrices:
        mat.assemble()
    return matrices


def _blank(subdomain: Subdomain, counts: Indices) -> PETSc.Mat:
    """A coarse matrix with room for each pair of functions that may overlap."""
    comm = subdomain.problem.comm
    own, share = subdomain.owner == comm.rank, (int(counts[subdomain.own].sum()), int(counts.sum()))
    # PETSc would take an empty array, on a rank without rows, for no preallocation at all.
    sums = (subdomain.grid.neighbour_sums(counts * side)[own] for side in (own, ~own))
    room = tuple(int(entries.max(initial=0)) for entries in sums)
    return PETSc.Mat().createAIJ((share, share), nnz=room, comm=comm)
