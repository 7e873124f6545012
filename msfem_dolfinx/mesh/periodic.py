"""Meshes whose opposite sides are one. Their cells lie where they lay, but share vertices."""

from collections.abc import Iterable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import cpp, graph, la
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from ..support.errors import InputError
from ..support.parallel import Array, Indices, Mask
from .geometry import bounding_box
from .lattice import faulted, lattice_of, remember_like
from .pieces import components, lowest_point
from .sides import boundary_facets

# Partners coincide within this share of the period. Mesh files may have only eight digits.
MATCHED = 1e-6
# With fewer cells across, two facets would have the same vertices.
FEWEST_ACROSS = 3


class Periods(NamedTuple):
    """How a mesh repeats. Of the nodes that are one vertex, the lowest stands for all.

    Attributes:
        lengths: The period along each axis, or zero.
        ids: For each row of `mesh.geometry.x`, the id of the node that stands for it.
        x: The coordinates of that node.
        plain: The mesh whose sides were joined.
    """

    lengths: Array
    ids: Indices
    x: Array
    plain: Mesh


_PERIODS = WeakKeyDictionary[Mesh, Periods]()


def periods_of(mesh: Mesh) -> Periods | None:
    return _PERIODS.get(mesh)


def period_lengths(mesh: Mesh) -> Array:
    return periods.lengths if (periods := periods_of(mesh)) else np.zeros(mesh.geometry.dim)


def unwrapped(x: Array, near: Array, lengths: Array) -> Array:
    """Of each point's periodic images, the one nearest to `near`."""
    if not lengths.any():
        return x
    return x - lengths * np.round((x - near) / np.where(lengths > 0, lengths, np.inf))


def outline(mesh: Mesh) -> tuple[Array, Array]:
    """The corners of the box that repeats. It holds a lattice's inactive cells too."""
    if (lattice := lattice_of(mesh)) is None or lattice.lines is None:
        return bounding_box(mesh)
    lower, upper = np.transpose([line[[0, -1]] for line in lattice.lines])
    return lower, upper


def periodic_mesh(mesh: Mesh, axes: Iterable[str]) -> Mesh:
    """The mesh with its opposite sides joined along some axes. All ranks must call it.

    Its cells are those of `mesh`, in the same order, but its facets are numbered anew. The joined
    sides are no longer a boundary, so they take no conditions.

    Args:
        mesh: One whose nodes match on those sides of its bounding box, with three cells or more
            between them. On a `box_mesh`, an inactive cell may face an active one.
        axes: Any of `"x"`, `"y"` and `"z"`.

    Raises:
        InputError: With the first node that has no partner.
    """
    comm, dim, names = mesh.comm, mesh.geometry.dim, list(axes)
    if unknown := [name for name in names if name not in list("xyz"[:dim])]:
        raise InputError(f"periodic names the axis {unknown[0]!r}, which a mesh in {dim}D lacks")
    if not names:
        return mesh
    if faulted(mesh):
        raise InputError("a grid with faults cannot be periodic")
    joined = np.array([name in names for name in "xyz"[:dim]]) | (period_lengths(mesh) > 0)
    mesh = periods.plain if (periods := periods_of(mesh)) else mesh
    (lower, upper), geometry = outline(mesh), mesh.geometry
    lattice, cells = lattice_of(mesh), geometry.dofmaps[0]
    has_walls = bool(lattice and lattice.lines and lattice.active is not None)
    places = (geometry.x[:, :dim] - lower) / (upper - lower)
    for axis in np.flatnonzero(joined):
        if comm.allreduce(bool((np.ptp(places[:, axis][cells], axis=1) > 0.5 - MATCHED).any())):
            raise InputError(
                f"periodic sides along {'xyz'[axis]} need {FEWEST_ACROSS} cells or more between "
                "them, and none that reaches halfway"
            )

    rows = np.flatnonzero(_at_ends(places)[:, joined].any(axis=1))
    ids, x = np.array(geometry.input_global_indices, dtype=np.int64), geometry.x[:, :dim].copy()
    nodes = geometry.index_map()
    own = rows[rows < nodes.size_local]
    gathered = (ids[own], x[own], np.full(len(own), comm.rank))
    known, at, ranks = (np.concatenate(comm.allgather(part)) for part in gathered)
    lowest = _lowest_partners(at, (at - lower) / (upper - lower), joined, has_walls)
    order = np.argsort(known)
    found = order[np.searchsorted(known[order], ids[rows])]
    kept = np.ones(len(x), dtype=bool)
    kept[rows] = lowest[found] == found
    ids[rows], x[rows] = known[lowest[found]], at[lowest[found]]

    owned = np.flatnonzero(kept[: nodes.size_local])
    start, numbers = sum(comm.allgather(len(owned))[: comm.rank]), la.vector(nodes)
    numbers.array[owned] = start + np.arange(len(owned))
    numbers.scatter_forward()
    numbers.array[rows] = np.concatenate(comm.allgather(numbers.array[own]))[lowest[found]]
    owners = np.append(np.full(nodes.size_local, comm.rank), nodes.owners).astype(np.int32)
    owners[rows] = ranks[lowest[found]]
    result = _with_vertices(mesh, numbers.array.astype(np.int64), owners, start, len(owned))
    _PERIODS[result] = Periods(joined * (upper - lower), ids, x, mesh)
    remember_like(result, mesh)

    corners = boundary_facets(result)[1]
    left = _at_ends(places[corners].mean(axis=1))[:, joined].any(axis=1)
    if not has_walls and comm.allreduce(bool(left.any())):
        middle = lowest_point(mesh, geometry.x[corners[left], :dim].mean(axis=1))
        raise InputError(f"the periodic sides do not match: the facet at {middle} has no partner")
    return result


def facets_in(periodic: Mesh, plain: Mesh) -> Indices:
    """The number that each facet of the `plain` mesh has in the `periodic` one."""
    dim, lists = plain.topology.dim, []
    for topology in (plain.topology, periodic.topology):
        topology.create_connectivity(dim, dim - 1)
        lists.append(topology.connectivity(dim, dim - 1).array)
    numbers = np.zeros(lists[0].max(initial=-1) + 1, dtype=np.int32)
    numbers[lists[0]] = lists[1]
    return numbers


def _at_ends(places: Array) -> Mask:
    return abs(places - 0.5) > 0.5 - MATCHED


def _lowest_partners(x: Array, places: Array, joined: Mask, has_walls: bool) -> Indices:
    """For each node on the joined sides, the lowest of those that it becomes one with."""
    order, tree = np.lexsort(x.T[::-1]), KDTree(places)
    for axis in np.flatnonzero(joined & (not has_walls)):
        ends = order[_at_ends(places)[order, axis]]
        opposite = places[ends]
        opposite[:, axis] = 1 - opposite[:, axis]
        if (apart := tree.query(opposite)[0] > 2 * MATCHED).any():
            raise InputError(
                f"the periodic sides along {'xyz'[axis]} do not match: the node at "
                f"{[float(f'{along:.9g}') for along in x[ends[apart.argmax()]]]} has no partner"
            )
    wrapped = np.where(joined & _at_ends(places), 0.0, places)
    pairs = KDTree(wrapped).query_pairs(2 * MATCHED, output_type="ndarray")
    groups = components(pairs[:, 0], pairs[:, 1], len(x))[1]
    return order[np.unique(groups[order], return_index=True)[1]][groups]


def _with_vertices(mesh: Mesh, numbers: Indices, owners: Indices, start: int, count: int) -> Mesh:
    """The same cells, where each row of the geometry is the vertex with this global number."""
    comm, topology, local = mesh.comm, mesh.topology, (numbers - start).astype(np.int32)
    foreign = owners != comm.rank
    ghosts, first, places = np.unique(numbers[foreign], return_index=True, return_inverse=True)
    local[foreign] = count + places
    vertices = cpp.common.IndexMap(comm, count, ghosts, owners[foreign][first], tag=1)
    links = graph.adjacencylist(local[mesh.geometry.dofmaps[0]])._cpp_object
    cells, originals = topology.index_map(topology.dim), np.array(topology.original_cell_index)
    joined = cpp.mesh.Topology(topology.cell_type, vertices, cells, links, originals)
    domain = ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element())
    return Mesh(cpp.mesh.Mesh_float64(comm, joined, mesh.geometry._cpp_object), domain)
