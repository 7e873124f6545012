"""The facets that are called left, right and so on. All of this is collective."""

import numpy as np
from dolfinx.mesh import Mesh, entities_to_geometry, exterior_facet_indices

from ..support.parallel import Indices
from .geometry import bounding_box
from .lattice import lattice_of, node_indices

SIDES = ("left", "right", "bottom", "top", "front", "back")


def box_sides(mesh: Mesh) -> dict[str, Indices]:
    """The boundary facets on each side, and as "inactive" the walls of cells that were left out.

    On a lattice a side is its first or last plane of nodes, however that is warped. On any other
    mesh it is a face of the bounding box.
    """
    dim, lattice = mesh.topology.dim, lattice_of(mesh)
    facets, nodes = boundary_facets(mesh)
    places = (mesh.geometry.x if lattice is None else node_indices(mesh, lattice))[nodes]
    lower, upper = bounding_box(mesh) if lattice is None else lattice.bounds
    margins = 1e-9 * (upper - lower)
    on = [
        (abs(places[:, :, axis] - end[axis]) <= margins[axis]).all(axis=1)
        for axis in range(dim)
        for end in (lower, upper)
    ]
    sides = {name: facets[mask] for name, mask in zip(SIDES, on, strict=False)}
    if lattice is not None and lattice.active is not None:
        sides["inactive"] = facets[~np.any(on, axis=0)]
    return sides


def boundary_facets(mesh: Mesh) -> tuple[Indices, Indices]:
    """This rank's facets on the boundary, and their rows of `mesh.geometry.x`."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = exterior_facet_indices(mesh.topology)
    return facets, entities_to_geometry(mesh, dim - 1, facets)
