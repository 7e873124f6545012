"""Read a Gmsh or XDMF mesh with its physical groups."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.io.utils import cell_perm_vtk, distribute_entity_data
from numpy.typing import NDArray

from ..errors import InputError
from ..parallel import Array, Indices, shared_failure
from .mesh_formats import Elements, read_gmsh, read_xdmf, rows_by_value

_READERS = {".msh": read_gmsh, ".xdmf": read_xdmf, ".xmf": read_xdmf}
# By meshio's name of a cell: DOLFINx's name, and meshio's name of its facets.
_CELLS = {
    "triangle": ("triangle", "line"),
    "quad": ("quadrilateral", "line"),
    "tetra": ("tetrahedron", "triangle"),
    "hexahedron": ("hexahedron", "quad"),
}


@dataclass
class MeshData:
    """A distributed mesh and its physical groups.

    A group is listed under its name and under its number as a string. All ranks have the same
    keys, and the indices are local, ascending, and include ghosts.

    Attributes:
        mesh: The mesh, with a layer of ghost cells.
        regions: The cells of each group of cells.
        sides: The facets of each group of facets.
    """

    mesh: dolfinx.mesh.Mesh
    regions: dict[str, NDArray[np.int32]]
    sides: dict[str, NDArray[np.int32]]


@dataclass
class _Entities:
    """Distinct cells or facets. Those with one label are in the same groups."""

    nodes: NDArray[np.int64]
    labels: NDArray[np.int32] = field(default_factory=lambda: np.empty(0, np.int32))
    group_labels: dict[str, list[int]] = field(default_factory=dict)


def read_mesh(path: str | Path, comm: MPI.Comm = MPI.COMM_WORLD) -> MeshData:
    """Read a .msh or .xdmf file. Collective.

    Rank 0 parses the file, and lets go of it once the mesh is distributed. Nodes are numbered
    in the order of the file, without those that no cell uses. A mesh in a plane of constant z
    becomes two-dimensional.

    Raises:
        InputError: The file is missing or damaged, or its cells are not all triangles,
            quadrilaterals, tetrahedra or hexahedra of degree 1 that fill their space.
    """
    layout = None
    with shared_failure(comm):
        if comm.rank == 0:
            name, points, cells, facets = _load(Path(path))
            layout = name, points.shape[1], cells.nodes.shape[1], facets.nodes.shape[1]
    name, dim, *corners = comm.bcast(layout)
    if comm.rank > 0:
        points = np.empty((0, dim))
        cells, facets = (_Entities(np.empty((0, count), np.int64)) for count in corners)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=(dim,)))
    partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    mesh = dolfinx.mesh.create_mesh(comm, cells.nodes, domain, points, partitioner)
    mesh.topology.create_connectivity(dim - 1, dim)
    return MeshData(mesh, _distribute(mesh, dim, cells), _distribute(mesh, dim - 1, facets))


def _load(path: Path) -> tuple[str, Array, _Entities, _Entities]:
    try:
        if path.suffix.lower() not in _READERS:
            raise InputError("its name must end in .msh (Gmsh) or .xdmf")
        return _arrange(_READERS[path.suffix.lower()](path))
    except Exception as error:  # meshio has no one class for what a damaged file causes
        if isinstance(error, InputError):
            reason = str(error)
        elif isinstance(error, OSError) and error.strerror:
            reason = error.strerror
        elif isinstance(error, MemoryError):
            reason = "it is damaged, or too large for this machine's memory"
        else:
            reason = f"it is damaged ({type(error).__name__}: {error})"
        raise InputError(f"Cannot read the mesh {path}: {reason}.") from error


def _arrange(elements: Elements) -> tuple[str, Array, _Entities, _Entities]:
    """Check all that would make DOLFINx fail on some ranks only, and put it in DOLFINx's form."""
    kind, dim = _cell_kind(elements)
    name, facet_kind = _CELLS[kind]
    count = len(elements.points)
    if any(((block.data < 0) | (block.data >= count)).any() for block in elements.blocks):
        raise InputError("it is damaged: an element has a node that is not listed")
    # A sum of random keys identifies a set of nodes in any order, far faster than sorted rows.
    keys = np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64)
    topology = basix.topology(basix.CellType[name])
    cells = _merge(elements, kind, len(topology[0]), dim, keys)
    cells.nodes = cells.nodes[:, cell_perm_vtk(dolfinx.mesh.CellType[name], len(topology[0]))]
    facet_keys, sharing = np.unique(
        [keys[cells.nodes[:, facet]].sum(axis=1) for facet in topology[dim - 1]], return_counts=True
    )
    used = np.zeros(count, dtype=bool)
    used[cells.nodes] = True
    points = _flatten(np.asarray(elements.points[used], dtype=float), dim)
    if sharing.max() > 2:
        raise InputError("its cells overlap: more than two of them share a facet")
    facets = _merge(elements, facet_kind, len(topology[dim - 1][0]), dim - 1, keys, facet_keys)
    renumber = used.cumsum() - 1
    cells.nodes, facets.nodes = renumber[cells.nodes], renumber[facets.nodes]
    neighbors = [second for first, second in topology[1] if first == 0]
    edges = points[cells.nodes[:, neighbors]] - points[cells.nodes[:, :1]]
    if len(flat := np.flatnonzero(np.linalg.det(edges) == 0)):
        place = tuple(points[cells.nodes[flat[0], 0]].tolist())
        raise InputError(f"its cell at {place} is degenerate")
    return name, points, cells, facets


def _cell_kind(elements: Elements) -> tuple[str, int]:
    blocks = [block for block in elements.blocks if len(block)]
    dim = max((block.dim for block in blocks), default=0)
    if dim < 2:
        raise InputError(
            "it has no 2D or 3D cells. If there are physical groups, Gmsh saves only their "
            "elements: give the surface or volume one"
        )
    kinds = sorted({block.type for block in blocks if block.dim == dim})
    if len(kinds) > 1:
        raise InputError(f"it has mixed cell types ({', '.join(kinds)}). Mesh it with one type")
    if kinds[0][-1].isdigit():
        raise InputError(f"it has higher-order cells ({kinds[0]}). Mesh it with order 1")
    if kinds[0] not in _CELLS:
        raise InputError(f"it has {kinds[0]} cells. Supported are {', '.join(_CELLS)}")
    return kinds[0], dim


def _flatten(points: Array, dim: int) -> Array:
    if not np.isfinite(points).all():
        raise InputError("it has a coordinate that is not finite")
    extents = np.ptp(points, axis=0)
    if (extents[dim:] > 1e-10 * extents.max()).any():
        raise InputError(
            "it is a surface mesh in 3D. A 2D mesh must lie in a plane of constant z, and a 3D "
            "one needs volume cells (in Gmsh, in a physical group)"
        )
    return np.ascontiguousarray(points[:, :dim])


def _merge(
    elements: Elements,
    kind: str,
    corners: int,
    dim: int,
    keys: NDArray[np.uint64],
    among: Indices | None = None,
) -> _Entities:
    """The elements of one kind, each once, as a file may repeat them for each of their groups."""
    parts, start = [np.empty((0, corners), np.int64)], 0
    members: dict[int, list[Indices]] = defaultdict(list)
    for block, groups in zip(elements.blocks, elements.groups, strict=True):
        if block.type == kind:
            for number, rows in groups.items():
                members[number].append(start + rows)
            parts.append(block.data)
            start += len(block)
    nodes = np.concatenate(parts)
    sums, first, distinct = np.unique(keys[nodes].sum(axis=1), True, True)
    present = np.full(len(sums), True) if among is None else np.isin(sums, among)
    rows_of = {n: distinct[np.concatenate(members[n])] for n in sorted(members)}
    rows_of = {n: rows[present[rows]] for n, rows in rows_of.items() if present[rows].any()}
    labels, unused = np.zeros(len(sums), dtype=np.int32), 1
    for rows in rows_of.values():  # each group splits the labels that it touches
        touched, parts_of = np.unique(labels[rows], return_inverse=True)
        labels[rows], unused = unused + parts_of, unused + len(touched)
    numbered = {number: np.unique(labels[rows]).tolist() for number, rows in rows_of.items()}
    named: dict[str, list[int]] = {}
    for number, own in numbered.items():
        if name := elements.names.get((dim, number)):
            named[name] = sorted({*named.get(name, []), *own})
    kept = np.flatnonzero(present)[np.argsort(first[present])]  # in the order of the file
    group_labels = {str(number): own for number, own in numbered.items()} | named
    return _Entities(nodes[first[kept]], labels[kept], group_labels)


def _distribute(
    mesh: dolfinx.mesh.Mesh, dim: int, entities: _Entities
) -> dict[str, NDArray[np.int32]]:
    group_labels = mesh.comm.bcast(entities.group_labels)
    if not group_labels:
        return {}
    vertices, labels = distribute_entity_data(mesh, dim, entities.nodes, entities.labels)
    tags = dolfinx.mesh.meshtags_from_entities(
        mesh, dim, dolfinx.graph.adjacencylist(vertices), labels
    )
    rows, none = rows_by_value(tags.values), np.empty(0, dtype=int)
    return {
        key: np.sort(tags.indices[np.concatenate([rows.get(label, none) for label in own])])
        for key, own in group_labels.items()
    }
