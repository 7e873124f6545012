"""Check a mesh file's elements, and put them in DOLFINx's form. All of this is collective.

The checks cover what would make DOLFINx fail on some ranks only. They come to the same result
however the file is shared out among the ranks.
"""

from dataclasses import dataclass

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from numpy.typing import NDArray

from ...support.errors import InputError
from ...support.parallel import Array, Indices, exchange, scrambled, shared_failure
from .elements import Elements

# By meshio's name of a cell: DOLFINx's name, and meshio's name of its facets.
_CELLS = {
    "triangle": ("triangle", "line"),
    "quad": ("quadrilateral", "line"),
    "tetra": ("tetrahedron", "triangle"),
    "hexahedron": ("hexahedron", "quad"),
}

Nodes = NDArray[np.int64]


@dataclass
class MeshArrays:
    """A rank's part of a mesh. Rows follow the order of the file, from rank to rank.

    Attributes:
        cell_name: DOLFINx's name of the cells.
        points: The coordinates of the nodes that some cell uses.
        cells: The nodes of each distinct cell, in DOLFINx's order.
        members: For the dimensions of cells and of facets, the nodes of each member of a group,
            and that group's code.
        places: For points (0) and curves (1), the coordinates of the members of all ranks, and
            their groups' codes.
    """

    cell_name: str
    points: Array
    cells: Nodes
    members: dict[int, tuple[Nodes, Indices]]
    places: dict[int, tuple[Array, Indices]]


def mesh_arrays(comm: MPI.Comm, elements: Elements) -> MeshArrays:
    """Keep the cells and their facets, each cell once, and number the nodes that they use."""
    kind, dim = _cell_kind(comm, elements)
    name, facet_kind = _CELLS[kind]
    topology = basix.topology(basix.CellType[name])
    corners, facet_corners = len(topology[0]), len(topology[dim - 1][0])
    rows = _Rows(comm, len(elements.points))
    with shared_failure(comm):
        cells, order = elements.of_kind(kind, corners)
        marked = {0: elements.members("vertex", 1), 1: elements.members("line", 2)}
        tagged = {
            dim: elements.members(kind, corners),
            dim - 1: elements.members(facet_kind, facet_corners),
        }
        if any(((b.data < 0) | (b.data >= rows.total)).any() for b in elements.blocks):
            raise InputError("it is damaged: an element has a node that is not listed")
    cells = _distinct(comm, cells, order)
    cells = cells[:, cell_perm_vtk(dolfinx.mesh.CellType[name], corners)]

    used = rows.named_in(cells)
    points = _flatten(comm, np.asarray(elements.points[used], dtype=float), dim)
    _refuse_overlap(comm, cells, topology[dim - 1])
    kept = _Rows(comm, len(points))
    numbers = np.where(used, kept.start + used.cumsum() - 1, -1)
    cells = rows.fetch(numbers, cells)
    neighbors = [second for first, second in topology[1] if first == 0]
    _refuse_degenerate(comm, kept.fetch(points, cells[:, [0, *neighbors]]))

    members = {}
    for d, (nodes, groups) in tagged.items():
        nodes = rows.fetch(numbers, nodes)
        in_mesh = (nodes >= 0).all(axis=1)
        members[d] = nodes[in_mesh], groups[in_mesh]
    places = {}
    for d, (nodes, groups) in marked.items():
        x = rows.fetch(np.asarray(elements.points[:, :dim], dtype=float), nodes)
        places[d] = np.concatenate(comm.allgather(x)), np.concatenate(comm.allgather(groups))
    return MeshArrays(name, points, cells, members, places)


def merge_nodes(comm: MPI.Comm, arrays: MeshArrays, twins: Indices, kept: Indices) -> None:
    """Replace each of `twins`, which ascend, by its node in `kept`."""
    for nodes in (arrays.cells, *(nodes for nodes, _ in arrays.members.values())):
        merged = np.isin(nodes, twins)
        nodes[merged] = kept[np.searchsorted(twins, nodes[merged])]
        # DOLFINx hands out tags by the nodes' numbers, which must have no gaps for that.
        nodes -= np.searchsorted(twins, nodes)
    own = _Rows(comm, len(arrays.points)).start + np.arange(len(arrays.points))
    arrays.points = arrays.points[~np.isin(own, twins)]


def set_keys(nodes: Indices) -> NDArray[np.uint64]:
    """A key for each row's nodes in any order. Summing hashes is far faster than sorting rows."""
    return scrambled(nodes).sum(axis=1, dtype=np.uint64)


class _Rows:
    """The rows of arrays that are cut into one run for each rank."""

    def __init__(self, comm: MPI.Comm, count: int) -> None:
        self._comm, self._count = comm, count
        self._ends = np.cumsum(comm.allgather(count))
        self.start, self.total = self._ends[comm.rank] - count, self._ends[-1]

    def named_in(self, indices: Indices) -> NDArray[np.bool_]:
        """Which of this rank's rows are among the indices of any rank."""
        named = np.zeros(self._count, dtype=bool)
        named[self._ask(np.unique(indices))[0]] = True
        return named

    def fetch(self, own: NDArray, indices: Indices) -> NDArray:
        """`whole[indices]`, where `own` is this rank's run of `whole`."""
        if self._comm.size == 1:
            return own[indices]
        wanted, inverse = np.unique(indices, return_inverse=True)
        rows, askers = self._ask(wanted)
        # The answers come in order of rank, which is the order of `wanted`.
        (answers,) = exchange(self._comm, askers, own[rows])
        return answers[inverse.reshape(indices.shape)]

    def _ask(self, wanted: Indices) -> tuple[Indices, Indices]:
        """The rows of this rank that are wanted, and by whom."""
        holders = np.searchsorted(self._ends, wanted, side="right")
        rows, askers = exchange(self._comm, holders, wanted, np.full(len(wanted), self._comm.rank))
        return rows - self.start, askers


def _cell_kind(comm: MPI.Comm, elements: Elements) -> tuple[str, int]:
    own = {(block.dim, block.type) for block in elements.blocks if len(block)}
    present = set().union(*comm.allgather(own))
    dim = max((d for d, _ in present), default=0)
    if dim < 2:
        raise InputError(
            "it has no 2D or 3D cells. If there are physical groups, Gmsh saves only their "
            "elements: give the surface or volume one"
        )
    kinds = sorted(kind for d, kind in present if d == dim)
    if len(kinds) > 1 or kinds[0] not in _CELLS:
        raise InputError(f"it has {' and '.join(kinds)} cells. Supported are {', '.join(_CELLS)}")
    return kinds[0], dim


def _by_key(comm: MPI.Comm, keys: NDArray[np.uint64], *arrays: NDArray) -> list[NDArray]:
    """Bring equal keys to one rank, with their rows of the arrays."""
    return exchange(comm, (keys % comm.size).astype(np.int32), keys, *arrays)


def _distinct(comm: MPI.Comm, cells: Nodes, places: Indices) -> Nodes:
    """Each cell where it first stands, as a file may repeat it for each of its groups."""
    keys, cells, places = _by_key(comm, set_keys(cells), cells, places)
    order = np.argsort(places)
    first = order[np.unique(keys[order], return_index=True)[1]]
    end = comm.allreduce(places[first].max(initial=0), op=MPI.MAX) + 1
    cells, places = exchange(comm, places[first] * comm.size // end, cells[first], places[first])
    return cells[np.argsort(places)]


def _flatten(comm: MPI.Comm, points: Array, dim: int) -> Array:
    with shared_failure(comm):
        if not np.isfinite(points).all():
            raise InputError("it has a coordinate that is not finite")
    low, high = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    comm.Allreduce(MPI.IN_PLACE, low, op=MPI.MIN)
    comm.Allreduce(MPI.IN_PLACE, high, op=MPI.MAX)
    if ((high - low)[dim:] > 1e-10 * (high - low).max()).any():
        raise InputError(
            "it is a surface mesh in 3D. A 2D mesh must lie in a plane of constant z, and a 3D "
            "one needs volume cells (in Gmsh, in a physical group)"
        )
    return np.ascontiguousarray(points[:, :dim])


def _refuse_overlap(comm: MPI.Comm, cells: Nodes, facets: list[list[int]]) -> None:
    (keys,) = _by_key(comm, np.concatenate([set_keys(cells[:, facet]) for facet in facets]))
    keys.sort()
    if comm.allreduce((keys[2:] == keys[:-2]).any(), op=MPI.LOR):
        raise InputError("its cells overlap: more than two of them share a facet")


def _refuse_degenerate(comm: MPI.Comm, corners: Array) -> None:
    """Check the volume between the first corner of each cell and its neighbors."""
    with shared_failure(comm):
        if len(flat := np.flatnonzero(np.linalg.det(corners[:, 1:] - corners[:, :1]) == 0)):
            raise InputError(f"its cell at {tuple(corners[flat[0], 0].tolist())} is degenerate")
