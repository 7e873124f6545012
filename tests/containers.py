"""Meshes, functions and a full disk, for the tests of what is written and read."""

import resource
from contextlib import contextmanager

from mpi4py import MPI

from dolfinx import fem, mesh

from msfem_dolfinx import box_mesh
from msfem_dolfinx.mesh.numbering import node_coordinates


def space(name="quadrilateral", comm=MPI.COMM_WORLD):
    if name == "one-cell":  # leaves ranks with nothing
        domain = box_mesh([1, 1], comm=comm)
    elif name == "gaps":
        parent = mesh.create_unit_square(comm, 8, 8, ghost_mode=mesh.GhostMode.none)
        cells = mesh.locate_entities(parent, 2, lambda x: (x[1] < 0.13) | (x[0] > 0.7))
        domain = mesh.create_submesh(parent, 2, cells)[0]
    elif name in ("triangle", "quadrilateral"):
        domain = mesh.create_unit_square(comm, 5, 3, mesh.CellType[name])
    else:
        domain = mesh.create_unit_cube(comm, 4, 3, 2, mesh.CellType[name])
    return fem.functionspace(domain, ("Lagrange", 1))


NAMES = ["triangle", "quadrilateral", "tetrahedron", "hexahedron", "one-cell", "gaps"]


def lopsided(points):
    return points[:, 0] + 10 * points[:, 1] + 100 * points[:, -1] ** 2


def function(V):
    u = fem.Function(V)
    u.x.array[:] = lopsided(node_coordinates(V))
    return u


@contextmanager
def disk_with_room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
