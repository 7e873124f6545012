"""Pieces of a mesh that share no node, and seams where they should. All of this is collective."""

from typing import Any

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..support.parallel import Array, Indices
from .geometry import cell_vertices, midpoints, owned_cells
from .lattice import is_whole_box
from .locate import holding_cells
from .sides import boundary_facets

# Nodes coincide within this share of the shortest boundary edge at either. It is far above the
# round-off of coordinates that were written with six digits, and far below any meshed gap.
COINCIDENT = 1e-3


def pieces(mesh: Mesh) -> tuple[int, Indices]:
    """How many pieces the mesh has, and the piece of each row of `mesh.geometry.x`."""
    rows, cells = np.zeros(len(mesh.geometry.x), dtype=np.int32), cell_vertices(mesh)
    if is_whole_box(mesh):
        return 1, rows
    count, labels = joined_by(cells, mesh.topology.index_map(0))
    rows[mesh.geometry.dofmaps[0]] = labels[cells]
    return count, rows


def joined_by(cells: Indices, index_map: Any) -> tuple[int, Indices]:
    """How many groups these rows of local numbers make, and the group of each number."""
    comm, nodes = index_map.comm, index_map.size_local + index_map.num_ghosts
    count, labels = components(np.repeat(cells[:, 0], cells.shape[1]), cells.ravel(), nodes)
    counts = comm.allgather(count)
    labels = labels + sum(counts[: comm.rank])
    # A ghost node joins its piece here to its piece on the rank that owns it.
    owners = la.vector(index_map)
    owners.array[:] = labels
    owners.scatter_forward()
    pairs = np.column_stack([labels, owners.array.astype(int)])[labels != owners.array]
    pairs = np.concatenate(comm.allgather(np.unique(pairs, axis=0)))
    count, merged = components(pairs[:, 0], pairs[:, 1], sum(counts))
    return count, merged[labels]


def lowest_point(mesh: Mesh, points: Array) -> list[float]:
    """One of all ranks' points for a message, the same on any number of ranks."""
    own = points[np.lexsort(points.T[::-1])[:1]].tolist()
    return [float(f"{x:.9g}") for x in min(mesh.comm.allreduce(own))]


def twin_nodes(mesh: Mesh) -> tuple[Indices, Indices, Array]:
    """The ids of nodes that lie on a node with a lower id, that id, and their coordinates."""
    _, nodes = boundary_facets(mesh)
    x = mesh.geometry.x[nodes, : mesh.geometry.dim]
    shortest = np.linalg.norm(x - np.roll(x, 1, axis=1), axis=2).min(axis=1)
    ids = np.asarray(mesh.geometry.input_global_indices, dtype=np.int64)[nodes]
    own = ids.ravel(), x.reshape(-1, x.shape[2]), np.repeat(shortest, nodes.shape[1])
    ids, x, lengths = (np.concatenate(mesh.comm.allgather(part)) for part in own)
    order = np.lexsort([lengths, ids])
    first = order[np.unique(ids[order], return_index=True)[1]]
    ids, x, reach = ids[first], x[first], COINCIDENT * lengths[first]
    # Each node reaches the first of its twins, as fewer than eight bodies meet at a point.
    distance, near = KDTree(x).query(x, k=min(8, len(x)))
    close = distance <= np.minimum(reach[:, None], reach[near])
    _, groups = components(np.nonzero(close)[0], near[close], len(x))
    lowest = np.unique(groups, return_index=True)[1][groups]
    twins = lowest != np.arange(len(x))
    return ids[twins], ids[lowest[twins]], x[twins]


def buried_facets(mesh: Mesh) -> Array:
    """The midpoints of all boundary facets that have a cell on their outer side as well."""
    dim, (facets, nodes) = mesh.geometry.dim, boundary_facets(mesh)
    cells = mesh.topology.connectivity(dim - 1, dim)
    middles = mesh.geometry.x[nodes, :dim].mean(axis=1)
    # A hundredth of the way from the cell's centre clears round-off, and stays within a gap.
    beyond = middles + 0.01 * (middles - midpoints(mesh)[cells.array[cells.offsets[facets]]])
    middles, beyond = (np.concatenate(mesh.comm.allgather(x)) for x in (middles, beyond))
    held = holding_cells(mesh, beyond, np.arange(owned_cells(mesh))) >= 0
    return middles[mesh.comm.allreduce(held.astype(np.int32)) > 0]


def components(first: Indices, second: Indices, size: int) -> tuple[int, Indices]:
    links = sparse.coo_array((np.ones(len(first), dtype=bool), (first, second)), (size, size))
    return connected_components(links, directed=False)
