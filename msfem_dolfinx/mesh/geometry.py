"""Where a mesh and its cells are."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ..support.parallel import Array, Indices, extremes


def bounding_box(mesh: Mesh) -> tuple[Array, Array]:
    """The lowest and the highest corner, over all ranks."""
    axes = mesh.geometry.x.T[: mesh.geometry.dim]
    extremes = np.array([[(sign * x).max(initial=-np.inf) for x in axes] for sign in (-1, 1)])
    mesh.comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
    return 0.0 - extremes[0], extremes[1]


def owned_cells(mesh: Mesh) -> int:
    """How many cells this rank owns. They come before its ghosts."""
    return mesh.topology.index_map(mesh.topology.dim).size_local


def cell_vertices(mesh: Mesh) -> Indices:
    """A row for each cell. Periodic sides share vertices, but not rows of the geometry."""
    return mesh.topology.connectivity(mesh.topology.dim, 0).array.reshape(
        mesh.geometry.dofmaps[0].shape
    )


def midpoints(mesh: Mesh) -> Array:
    """The mean of each owned and ghost cell's vertices."""
    x = np.ascontiguousarray(mesh.geometry.x[:, : mesh.geometry.dim])
    cells = mesh.geometry.dofmaps[0]
    return sum(x.take(vertex, axis=0) for vertex in cells.T) / cells.shape[1]


def is_congruent(mesh: Mesh) -> bool:
    """Whether each rank's cells are shifted copies of each other, but for round-off. Collective."""
    first, *others = mesh.geometry.dofmaps[0].T
    same = True
    for x in map(np.ascontiguousarray, mesh.geometry.x.T[: mesh.geometry.dim * bool(len(first))]):
        origins = x.take(first)
        edges = [extremes(MPI.COMM_SELF, x.take(vertex) - origins) for vertex in others]
        same = same and np.diff(edges).max() <= 1e-12 * np.abs(edges).max()
    return mesh.comm.allreduce(same, op=MPI.LAND)


def is_rectangular(mesh: Mesh) -> bool:
    """Whether the edges of its quadrilaterals or hexahedra all lie along the axes. Collective."""
    corners, along = np.ascontiguousarray(mesh.geometry.dofmaps[0].T), True
    for axis in mesh.geometry.x.T[: mesh.geometry.dim]:
        first, *others, last = np.ascontiguousarray(axis).take(corners)
        slack = 1e-6 * abs(last - first)
        along &= all((np.minimum(abs(x - first), abs(x - last)) <= slack).all() for x in others)
    return mesh.comm.allreduce(along and not mesh.ufl_cell().is_simplex, op=MPI.LAND)
