"""A box, meshed without passing through one rank."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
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
from .lattice import Lattice, along_axis, faulted, remember
from .periodic import periodic_mesh

Widths = Sequence[float | Sequence[float]]


def box_mesh(
    cells: Sequence[int],
    size: Sequence[float] | None = None,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    simplices: bool = False,
    widths: Widths | None = None,
    active: ArrayLike | None = None,
    periodic: Sequence[str] = (),
) -> Mesh:
    """Mesh a box that starts at the origin.

    No rank holds the whole mesh. Each gets one block of cells.

    Args:
        cells: The number of cells along x, y and, in 3D, z.
        size: The box's lengths; 1 along each axis by default.
        comm: The ranks that share the mesh.
        simplices: Split each cell into 2 triangles or 6 tetrahedra.
        widths: In place of `size`, the cells' widths along each axis, from the origin: one
            number, or one for each cell.
        active: Booleans indexed [y, x] or [z, y, x]. Cells that are False are left out.
        periodic: The axes along which opposite sides are joined, as in `["x"]`.
    """
    with shared_failure(comm):
        coordinates = box_coordinates(cells, size, widths)
        mask = None if active is None else np.array(active)
        if mask is not None and (mask.dtype != bool or mask.shape != tuple(cells)[::-1]):
            raise InputError(
                f"active must be booleans of shape {tuple(map(int, cells))[::-1]}, "
                f"not {mask.dtype} of shape {mask.shape}"
            )
    return periodic_mesh(lattice_mesh(Lattice(coordinates, mask), comm, simplices), periodic)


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
        if simplices and lattice.corners:
            raise InputError("a grid with faults cannot be split into simplices")
        if count / comm.size * cell_corners(dim, simplices)[..., 0].size >= 2**31:
            raise InputError(
                f"a box of {list(cells)} cells overflows the 32-bit indices that DOLFINx has on "
                f"each of {comm.size} rank(s): use more ranks"
            )
    require_memory(400 * count / comm.size, f"a box of {list(cells)} cells", comm)

    blocks = _Blocks(lattice, comm.size)
    ours = blocks.cells(comm.rank)
    first = np.ravel_multi_index(np.unravel_index(ours, cells, "F"), lattice.nodes, order="F")
    ids, strides = first, np.cumprod([1, *lattice.nodes[:-1]])
    for stride in strides:
        ids = np.sort(np.concatenate([ids, ids + stride]), kind="stable")
        ids = ids[np.diff(ids, prepend=-1) > 0]
    indices = lattice.indices(ids)
    order, nodes = _node_map(comm, ids, blocks.owners(indices, comm.rank))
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
    ids = ids[order]
    if lattice.corners:  # cells keep their neighbours, but each has its own points
        at = 2 * lattice.indices(first)[:, None] + cell_corners(dim, False)
        points, ids = Lattice(lattice.corners).points(at.reshape(-1, dim)), ids[vertices.ravel()]
        nodes = cpp.common.IndexMap(comm, len(ids))
        vertices = np.arange(len(ids), dtype=np.int32).reshape(vertices.shape)
    geometry = cpp.mesh.Geometry_float64(nodes, vertices, mapping, points, ids)
    mesh = Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))
    remember(mesh, lattice)
    return mesh


def without_faults(mesh: Mesh) -> Mesh:
    """The same cells in the same order, moved so that they share their nodes."""
    lattice = faulted(mesh)
    return lattice_mesh(replace(lattice, corners=()), mesh.comm, False) if lattice else mesh


class _Blocks:
    """Shares the active cells out by recursive bisection, each time across the longest axis.

    Multigrid's smoother works within a rank, and misses the coupling across a cut. That is weakest
    across the longest axis. Between the flat layers of a reservoir it is by far the strongest.
    """

    def __init__(self, lattice: Lattice, ranks: int) -> None:
        self._lattice, self._active = lattice, None if lattice.active is None else lattice.active.T
        self._widths = [lattice.mean_widths(axis) for axis in range(len(lattice.cells))]
        self._boxes = self._bisected([range(count) for count in lattice.cells], ranks)

    def cells(self, rank: int) -> Indices:
        """The rank's cells, by their numbers in the whole lattice, ascending."""
        box = self._boxes[rank]
        axes = np.ix_(*(np.arange(along.start, along.stop) for along in box))
        strides = np.cumprod([1, *self._lattice.cells[:-1]])
        numbers: Any = sum(along * stride for along, stride in zip(axes, strides, strict=True))
        return numbers.T.ravel() if self._active is None else numbers.T[self._within(box).T]

    def owners(self, nodes: Indices, rank: int) -> Indices:
        """For each row of indices of this rank's nodes, the last rank that has a cell there."""
        owners, steps = np.full(len(nodes), rank), cell_corners(nodes.shape[1], False)[0]
        for other, box in enumerate(self._boxes[rank + 1 :], rank + 1):
            pairs = zip(box, self._boxes[rank], strict=True)
            if any(a.start > b.stop or a.stop < b.start for a, b in pairs):
                continue
            lower, upper = np.array([(along.start, along.stop) for along in box]).T
            near = np.flatnonzero(((nodes >= lower) & (nodes <= upper)).all(axis=1))
            for step in steps:
                cells = nodes[near] - step
                inside = np.flatnonzero(((cells >= lower) & (cells < upper)).all(axis=1))
                if self._active is not None:
                    inside = inside[self._active[tuple(cells[inside].T)]]
                owners[near[inside]] = other
        return owners

    def _bisected(self, box: list[range], ranks: int) -> list[list[range]]:
        if ranks == 1:
            return [box]
        lengths = [
            widths[along.start : along.stop].sum() * (len(along) > 1)
            for widths, along in zip(self._widths, box, strict=True)
        ]
        axis = len(box) - 1 - int(np.argmax(np.array(lengths[::-1], np.float32)))  # z in a cube
        counts = np.ones(len(box[axis]))
        if self._active is not None:
            counts = self._within(box).sum(axis=tuple(k for k in range(len(box)) if k != axis))
        before, first = np.append(0, np.cumsum(counts)), ranks // 2
        cut = int(abs(before - before[-1] * first / ranks).argmin())
        halves = (
            [*box[:axis], part, *box[axis + 1 :]] for part in (box[axis][:cut], box[axis][cut:])
        )
        return [
            block
            for half, count in zip(halves, (first, ranks - first), strict=True)
            for block in self._bisected(half, count)
        ]

    def _within(self, box: list[range]) -> np.ndarray:
        assert self._active is not None
        return self._active[tuple(slice(along.start, along.stop) for along in box)]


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
