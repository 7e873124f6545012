"""Small problems that many tests share."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import create_submesh, locate_entities, locate_entities_boundary

import msfem_dolfinx as msfem

ETD = {"step": 1e-3, "end": 0.03, "scheme": "etd"}


def space(cells, size=None, simplices=False):
    return fem.functionspace(msfem.box_mesh(cells, size, simplices=simplices), ("Lagrange", 1))


def facets(V, where=lambda x: np.full(x.shape[1], True)):
    return locate_entities_boundary(V.mesh, V.mesh.topology.dim - 1, where)


def side(V, axis, value):
    return facets(V, lambda x: np.isclose(x[axis], value))


def saddle(x):
    return 4 * (0.5 - x[0]) * (0.5 - x[1])


def bump(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


def medium(V, field=None, contrast=1e4, seed=1):
    if field is None or isinstance(field, str):
        cells = [48] * 2 if V.mesh.geometry.dim == 2 else [24] * 3
        field = msfem.generate_field(field or "channels", cells, contrast, seed)
    return msfem.sample_field(V.mesh, field)


def steady(V=None, field=None, source=1.0, **options):
    V = V or space([48, 48])
    kappa = medium(V, field, **options)
    return msfem.Problem(V, kappa, source, bcs=[msfem.Dirichlet(facets(V))])


def allen_cahn(V=None, field=None, eps=0.1, sign=1.0, initial=bump, closed=False, **options):
    """The problem carries its Constant as `eps`. `closed` means no flow on every side."""
    V = V or space([48, 48])
    width, factor = fem.Constant(V.mesh, eps), fem.Constant(V.mesh, sign)
    problem = msfem.Problem(
        V,
        medium(V, field, **options),
        lambda u: factor * (u - u * u * u) / (width * width),
        initial,
        [] if closed else [msfem.Dirichlet(facets(V))],
    )
    problem.eps = width
    return problem


def slotted_space():
    """Triangles with a hole that empties a neighborhood, and a slot that cuts others in two."""
    mesh = msfem.box_mesh([40, 40], simplices=True)

    def removed(x):
        hole = (abs(x[0] - 0.625) < 0.151) & (abs(x[1] - 0.625) < 0.151)
        return hole | ((abs(x[1] - 0.2) < 0.026) & (x[0] < 0.8))

    kept = np.setdiff1d(
        np.arange(mesh.topology.index_map(2).size_local), locate_entities(mesh, 2, removed)
    )
    return fem.functionspace(create_submesh(mesh, 2, kept.astype(np.int32))[0], ("Lagrange", 1))


def by_position(u):
    """All values of a function, in an order that does not depend on the rank count."""
    V = u.function_space
    owned = V.dofmap.index_map.size_local
    rows = np.column_stack([V.tabulate_dof_coordinates().round(9), u.x.array])[:owned]
    rows = np.vstack(MPI.COMM_WORLD.allgather(rows))
    return rows[np.lexsort(rows.T[:3]), 3]


def distance(problem, solution, other):
    return msfem.relative_errors(solution.u, other.u, problem)


def layered(axis, flow):
    """Flat cells, a diagonal tensor, a flux in and a value out: along layers and across them."""
    size, layers = [80.0, 40.0, 8.0], np.array([1.0, 1e5, 30.0, 1e-2])
    V, anisotropy = space([8, 8, 8], size), np.array([1.0, 2.0, 0.01])
    field = np.moveaxis(np.tile(layers, (4, 4, 1)), 2, 2 - axis)[..., None] * anisotropy
    across = axis == flow
    far = (
        msfem.Flux(side(V, flow, size[flow]), 3.0)
        if across
        else msfem.Dirichlet(side(V, flow, size[flow]), 7.0)
    )
    problem = msfem.Problem(
        V, msfem.sample_field(V.mesh, field), bcs=[msfem.Dirichlet(side(V, flow, 0.0), 2.0), far]
    )
    along = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, flow] / size[flow]
    exact = 2 + 5 * along
    if across:
        drops = 3.0 * size[flow] / 4 / (layers * anisotropy[flow])
        exact = 2 + np.interp(along, np.linspace(0, 1, 5), np.cumsum([0, *drops]))
    return problem, exact
