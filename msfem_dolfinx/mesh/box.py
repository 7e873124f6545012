"""A box, meshed without passing through one rank."""

import itertools
import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, graph
from dolfinx.mesh import Mesh, to_type
from numpy.typing import ArrayLike

from ..support.arguments import positive_integers, positive_number
from ..support.errors import InputError
from ..support.limits import require_cells, require_memory
from ..support.parallel import Array, Indices, exchange, shared_failure
from .lattice import Lattice, along_axis, remember

Widths = Sequence[float | Sequence[float]]


def box_mesh(
    cells: Sequence[int],
    size: Sequence[float] | None = None,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    simplices: bool = False,
    widths: Widths | None = None,
    active: ArrayLike | None = None,
) -> Mesh:
    """Mesh a box that starts at the origin.

    No rank holds the whole mesh. Each gets one slab of cells, across the box's longest axis.

    Args:
        cells: The number of cells along x, y and, in 3D, z.
        size: The box's lengths; 1 along each axis by default.
        comm: The ranks that share the mesh.
        simplices: Split each cell into 2 triangles or 6 tetrahedra.
        widths: In place of `size`, the cells' widths along each axis, from the origin: one
            number, or one for each cell.
        active: Booleans indexed [y, x] or [z, y, x]. Cells that are False are left out.
    """
    with shared_failure(comm):
        coordinates = box_coordinates(cells, size, widths)
        mask = None if active is None else np.array(active)
        if mask is not None and (mask.dtype != bool or mask.shape != tuple(cells)[::-1]):
            raise InputError(
                f"active must be booleans of shape {tuple(map(int, cells))[::-1]}, "
                f"not {mask.dtype} of shape {mask.shape}"
            )
    return lattice_mesh(Lattice(coordinates, mask), comm, simplices)


def box_coordinates(
    cells: Sequence[int], size: Sequence[float] | None, widths: Widths | None
) -> tuple[Array, ...]:
    """A `Lattice`'s coordinates, from the arguments of `box_mesh`."""
    cells = positive_integers("cells", cells)
    if size is not None and widths is not None:
        raise InputError("size and widths both give the box's lengths: give one")
    name, given = ("size", size) if widths is None else ("widths", widths)
    lengths: list[Any] = [1.0] * len(cells) if given is None else list(given)
    if len(cells) not in (2, 3) or len(lengths) != len(cells):
        raise InputError(
            f"cells = {list(cells)} and {name} = {lengths!s:.60} need 2 entries each, or 3"
        )
    require_cells(math.prod(cells), f"a box of {list(cells)}")
    lines: list[np.ndarray] = []
    for axis, n, length in zip("xyz", cells, lengths, strict=False):
        if widths is None:
            lines.append(np.arange(n + 1) / n * positive_number("size", length))
        elif isinstance(length, Real) or not np.iterable(length):
            lines.append(np.arange(n + 1) * positive_number("each width", length))
        elif len(steps := [positive_number("each width", w) for w in length]) == n:
            lines.append(np.cumsum([0.0, *steps]))
        else:
            raise InputError(f"widths lists {len(steps)} cells along {axis}, but there are {n}")
    return tuple(along_axis(line, axis, len(cells)) for axis, line in enumerate(lines))


def lattice_mesh(lattice: Lattice, comm: MPI.Comm, simplices: bool) -> Mesh:
    """Mesh the active cells. A node's id is its number in the whole lattice, with x fastest."""
    cells, dim = lattice.cells, len(lattice.cells)
    active = None if lattice.active is None else np.flatnonzero(lattice.active)
    count = math.prod(cells) if active is None else len(active)
    with shared_failure(comm):
        if not count:
            raise InputError("every cell is inactive")
        if count / comm.size * cell_corners(dim, simplices)[..., 0].size >= 2**31:
            raise InputError(
                f"a box of {list(cells)} cells overflows the 32-bit indices that DOLFINx has on "
                f"each of {comm.size} rank(s): use more ranks"
            )
    require_memory(400 * count / comm.size, f"a box of {list(cells)} cells", comm)

    slabs = _Slabs(lattice, comm.size, count)
    ours = slabs.cells(comm.rank)
    first = np.ravel_multi_index(np.unravel_index(ours, cells, "F"), lattice.nodes, order="F")
    ids, strides = first, np.cumprod([1, *lattice.nodes[:-1]])
    for stride in strides:
        ids = np.sort(np.concatenate([ids, ids + stride]), kind="stable")
        ids = ids[np.diff(ids, prepend=-1) > 0]
    indices = lattice.indices(ids)
    order, nodes = _node_map(comm, ids, slabs.owners(indices))
    local = np.empty(len(ids), dtype=np.int32)
    local[order] = np.arange(len(ids))
    offsets = cell_corners(dim, simplices) @ strides
    vertices = np.column_stack([local[np.searchsorted(ids, first + k)] for k in offsets.ravel()])
    vertices = vertices.reshape(-1, offsets.shape[1])
    numbers = ours if active is None else np.searchsorted(active, ours)
    numbers = (len(offsets) * numbers[:, None] + np.arange(len(offsets))).ravel()

    # `create_mesh` would take ten times as long, to find an order that a lattice already has.
    name = [["quadrilateral", "hexahedron"], ["triangle", "tetrahedron"]][bool(simplices)][dim - 2]
    element = basix.ufl.element("Lagrange", name, 1, shape=(dim,))
    # All of these are DOLFINx's compiled classes, as their wrappers change between its releases.
    links = graph.adjacencylist(vertices)._cpp_object
    mapping = fem.coordinate_element(to_type(name), 1)._cpp_object
    cell_map, points = cpp.common.IndexMap(comm, len(numbers)), lattice.points(indices[order])
    topology = cpp.mesh.Topology(to_type(name), nodes, cell_map, links, numbers)
    geometry = cpp.mesh.Geometry_float64(nodes, vertices, mapping, points, ids[order])
    mesh = Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))
    remember(mesh, lattice)
    return mesh


class _Slabs:
    """Shares `count` active cells out in equal runs, counted slowest along the longest axis.

    Multigrid's smoother works within a rank, and misses the coupling across a cut. That is weakest
    across the longest axis. Between the flat layers of a reservoir it is by far the strongest.
    """

    def __init__(self, lattice: Lattice, ranks: int, count: int) -> None:
        self._lattice, dim = lattice, len(lattice.cells)
        lengths = [lattice.mean_widths(axis).sum() for axis in range(dim)]
        axes = np.argsort(-np.array(lengths[::-1], np.float32), kind="stable")  # z first in a cube
        self._axes, active = dim - 1 - axes, lattice.active
        self._shape = np.take(lattice.cells, self._axes)
        self._active = None if active is None else np.flatnonzero(active.transpose(axes))
        self._bounds = -(-count * np.arange(ranks + 1) // ranks)

    def cells(self, rank: int) -> Indices:
        """The rank's cells, by their numbers in the whole lattice, ascending."""
        places = np.arange(*self._bounds[rank : rank + 2])
        at = np.unravel_index(places if self._active is None else self._active[places], self._shape)
        at = tuple(at[k] for k in np.argsort(self._axes))
        return np.sort(np.ravel_multi_index(at, self._lattice.cells, order="F"), kind="stable")

    def owners(self, nodes: Indices) -> Indices:
        """For each row of indices, the last rank that has a cell at that node.

        That rank sweeps the node in multigrid, so no row of a fine matrix has to move for it.
        """
        highest, nodes = np.zeros(len(nodes), dtype=np.int64), nodes.T[self._axes]
        # The cell that starts at a node comes after the others there, unless it is inactive.
        steps = cell_corners(len(nodes), False)[0, : 1 if self._active is None else None]
        for step in steps if len(self._bounds) > 2 else ():
            # Past a side, this gives another cell at the same node.
            places = np.ravel_multi_index(nodes - step[:, None], self._shape, "clip")
            if self._active is not None:
                found = np.searchsorted(self._active, places).clip(max=len(self._active) - 1)
                places = np.where(self._active[found] == places, found, 0)
            highest = np.maximum(highest, places)
        return np.searchsorted(self._bounds, highest, side="right") - 1


def _node_map(comm: MPI.Comm, ids: Indices, owners: Indices) -> tuple[Indices, Any]:
    """An order of the ascending `ids` that has the owned nodes first, and its `IndexMap`."""
    owned, ghosts = np.flatnonzero(owners == comm.rank), np.flatnonzero(owners != comm.rank)
    ghosts = ghosts[np.argsort(owners[ghosts], kind="stable")]
    asked, askers = exchange(comm, owners[ghosts], ids[ghosts], np.full(len(ghosts), comm.rank))
    start = sum(comm.allgather(len(owned))[: comm.rank])
    (numbers,) = exchange(comm, askers, start + np.searchsorted(ids[owned], asked))
    nodes = cpp.common.IndexMap(comm, len(owned), numbers, owners[ghosts].astype(np.int32), tag=1)
    return np.concatenate([owned, ghosts]), nodes


def cell_corners(dim: int, simplices: bool) -> Indices:
    """The steps from a box's first corner to the vertices of its cells: [cell, vertex, axis]."""
    corners = np.array(list(itertools.product((0, 1), repeat=dim)))[:, ::-1]
    if not simplices:
        return corners[None]
    # One simplex for each path along the edges from the first corner to the last.
    return corners[[np.cumsum([0, *path]) for path in itertools.permutations(2 ** np.arange(dim))]]
