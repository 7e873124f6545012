"""Which cell holds a point, at any scale of the coordinates."""

from collections.abc import Callable

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

from ..linalg.distributed import joined
from ..support.parallel import Array, Indices, total

_BATCH = 2**15  # points at a time, which bounds the memory of their candidate cells


def holding_cells(mesh: Mesh, points: Array, cells: Indices) -> Indices:
    """For each point one of `cells` that holds it, or -1.

    DOLFINx's own test has an absolute tolerance, which would be a whole cell in a mesh of pores.
    """
    found, dim = np.full(len(points), -1), mesh.geometry.dim
    tree = geometry.bb_tree(mesh, dim, entities=np.asarray(cells, dtype=np.int32))
    facets = basix.topology(mesh.basix_cell())[dim - 1]
    for start in range(0, len(points) if len(cells) else 0, _BATCH):
        batch = points[start : start + _BATCH]
        near = geometry.compute_collisions_points(tree, np.pad(batch, [(0, 0), (0, 3 - dim)]))
        which = np.repeat(np.arange(len(batch)), np.diff(near.offsets))
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0][near.array], :dim] - batch[which, None]
        centres, inside = corners.mean(axis=1), np.ones(len(which), dtype=bool)
        for facet in facets:
            normal, middle = facet_normals(corners[:, facet]), corners[:, facet].mean(axis=1)
            height = ((middle - centres) * normal).sum(axis=1)
            inside &= (middle * normal).sum(axis=1) * np.sign(height) >= -1e-9 * abs(height)
        found[start + which[inside]] = near.array[inside]
    return found


def values_at(
    mesh: Mesh, values: Array, groups: list[Array], near: Callable[[Array], Indices]
) -> list[Array]:
    """The cells' values at each of this rank's groups of points, wherever they lie, or else 0.

    Collective. `near` gives the owned cells that may hold some points.
    """
    comm, dim = mesh.comm, mesh.geometry.dim
    groups = [np.zeros((0, dim)), *(group.reshape(-1, dim) for group in groups)]
    points = joined(comm, own := np.concatenate(groups))
    found, counts = np.zeros((len(points), *values.shape[1:])), np.zeros(len(points))
    if len(points):
        cells = holding_cells(mesh, points, near(points))
        found[cells >= 0], counts[cells >= 0] = values[cells[cells >= 0]], 1.0
    found = (total(comm, found).T / total(comm, counts).clip(min=1)).T
    ends = sum(comm.allgather(len(own))[: comm.rank]) + np.cumsum([*map(len, groups)])
    return np.split(found, ends)[1:-1]


def facet_normals(facets: Array) -> Array:
    """Of any length and either sense. Those of a warped quadrilateral are its mean."""
    first = facets[:, -1] - facets[:, 0]
    if facets.shape[2] == 2:
        return first[:, ::-1] * [1, -1]
    return np.cross(first, facets[:, 2] - facets[:, 1])
