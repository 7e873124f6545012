"""Read a mesh file with its physical groups."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import graph
from dolfinx.io.utils import distribute_entity_data
from numpy.typing import NDArray

from ...mesh.periodic import facets_in, periodic_mesh
from ...mesh.pieces import buried_facets, pieces, twin_nodes
from ...support.arguments import integer
from ...support.errors import InputError, warn
from ...support.parallel import Array, Indices, shared_failure
from .elements import MOST_SETS, Elements, rows_by_value
from .mesh_arrays import MeshArrays, merge_nodes, mesh_arrays, set_keys
from .msh import UNJOINED, read_gmsh
from .other_formats import read_other
from .refinement import refined
from .simplified import simplified
from .xdmf import can_slice, read_xdmf


@dataclass
class MeshData:
    """A distributed mesh and its physical groups.

    A group is listed under its name and under its number as a string. Where sets of tags in an
    XDMF file share a number, their groups are listed as "set_number". All ranks have the same
    keys, and the indices are local, ascending, and include ghosts.

    Attributes:
        mesh: The mesh, with a layer of ghost cells.
        regions: The cells of each group of cells.
        sides: The facets of each group of facets.
        points: The coordinates of each group of points, of shape (n, dim), on every rank.
        curves: The ends of the segments of each group of lines, (n, 2, dim), on every rank.
    """

    mesh: dolfinx.mesh.Mesh
    regions: dict[str, NDArray[np.int32]]
    sides: dict[str, NDArray[np.int32]]
    points: dict[str, Array] = field(default_factory=dict)
    curves: dict[str, Array] = field(default_factory=dict)


def read_mesh(
    path: str | Path,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    grid: str | None = None,
    weld: bool = False,
    refine: int = 1,
    periodic: Sequence[str] = (),
) -> MeshData:
    """Read a Gmsh or XDMF file, or one in another format that meshio knows. Collective.

    Each rank reads its own slice of an XDMF file with HDF5 data, unless its topology is "Mixed".
    Rank 0 parses any other file whole. Nodes are numbered in the order of the file, without
    those that no cell uses. A mesh in a plane of constant z becomes two-dimensional.

    Args:
        path: The file.
        comm: The ranks that share the mesh.
        grid: The name of the mesh, in an XDMF file that has several.
        weld: Merge nodes that coincide.
        refine: Cut each cell into this many along each edge. Rank 0 then reads the whole file.
        periodic: The axes along which to join opposite sides, as `periodic_mesh` does.

    Raises:
        InputError: The file is missing or damaged, or its cells do not fill their space.

    Warns:
        AccuracyWarning: The mesh is in several pieces, or has seams that pass no flow.
    """
    try:
        elements = _read(Path(path), comm, grid, integer("refine", refine))
        arrays = mesh_arrays(comm, elements)
    except InputError as error:
        raise InputError(f"Cannot read the mesh {path}: {error}.") from error
    # The mesh needs the memory of the rest.
    elements = comm.bcast(Elements(names=elements.names, sets=elements.sets, notes=elements.notes))
    mesh = _create(comm, arrays)
    if weld and len((found := twin_nodes(mesh))[0]):
        merge_nodes(comm, arrays, *found[:2])
        mesh = _create(comm, arrays)
    notes = [note for note in elements.notes if not (periodic and note == UNJOINED)]
    for note in [*notes, *_doubts(mesh)]:
        warn(type(note)(f"{path}: {note}"))

    def entities(dim: int) -> dict[str, NDArray[np.int32]]:
        found = _entities(mesh, dim, *arrays.members[dim])
        return {key: np.unique(rows) for key, rows in _named(found, dim, elements).items()}

    def places(dim: int) -> dict[str, Array]:
        x, codes = arrays.places[dim]
        named = _named(rows_by_value(codes), dim, elements)
        return {
            key: np.unique(x[rows] if dim else x[rows, 0], axis=0) for key, rows in named.items()
        }

    dim, joined = mesh.topology.dim, periodic_mesh(mesh, periodic)
    sides = entities(dim - 1)
    if joined is not mesh:
        numbers = facets_in(joined, mesh)
        sides = {name: np.unique(numbers[facets]) for name, facets in sides.items()}
    return MeshData(joined, entities(dim), sides, places(0), places(1))


def _create(comm: MPI.Comm, arrays: MeshArrays) -> dolfinx.mesh.Mesh:
    dim = arrays.points.shape[1]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", arrays.cell_name, 1, shape=(dim,)))
    # ParMETIS, the default where DOLFINx has it, hangs if a rank's cells have no neighbors.
    cut = graph.partitioner_scotch() if dolfinx.has_ptscotch else graph.partitioner()
    sharing = dolfinx.mesh.create_cell_partitioner(cut, dolfinx.mesh.GhostMode.shared_facet, 2)
    mesh = dolfinx.mesh.create_mesh(comm, arrays.cells, domain, arrays.points, sharing)
    mesh.topology.create_connectivity(dim - 1, dim)
    return mesh


def _doubts(mesh: dolfinx.mesh.Mesh) -> Iterator[str]:
    def where(points: Array) -> str:
        return ", ".join(f"{x:.6g}" for x in points[np.lexsort(points.T[::-1])[0]])

    if (count := pieces(mesh)[0]) > 1:
        yield f"the mesh is in {count} pieces that share no node, and nothing flows between them"
    if len(twins := twin_nodes(mesh)[2]):
        yield (
            f"{len(twins)} node(s) coincide with others, as at ({where(twins)}), and nothing flows "
            "across that seam. Unless it is a crack, set weld = true to merge them"
        )
    elif len(buried := buried_facets(mesh)):
        yield (
            f"bodies overlap, or touch without sharing nodes: {len(buried)} boundary facet(s) lie "
            f"in or against other cells, as at ({where(buried)}), and pass no flow. Mesh the "
            "bodies together (in Gmsh, with BooleanFragments or Coherence)"
        )


def _read(path: Path, comm: MPI.Comm, grid: str | None, parts: int) -> Elements:
    """This rank's share of the file."""
    is_xdmf = path.suffix.lower() in (".xdmf", ".xmf")
    if grid is not None and not is_xdmf:
        raise InputError("grid picks a mesh in an XDMF file, and any other has only one")
    with _shared_refusal(comm):
        sliced = comm.rank == 0 and comm.size > 1 and is_xdmf and parts == 1
        sliced = sliced and can_slice(path, grid)
    sliced = comm.bcast(sliced)
    with _shared_refusal(comm):
        if sliced:
            return simplified(read_xdmf(path, grid, comm.rank, comm.size))
        if comm.rank > 0:
            return Elements()
        read = read_gmsh if path.suffix.lower() == ".msh" else read_other
        elements = simplified(read_xdmf(path, grid) if is_xdmf else read(path))
        return refined(elements, parts) if parts > 1 else elements


@contextmanager
def _shared_refusal(comm: MPI.Comm) -> Iterator[None]:
    """Turn any rank's failure to read into an `InputError` on all."""
    with shared_failure(comm):
        try:
            yield
        except InputError:
            raise
        except MemoryError as error:
            raise InputError("it is damaged, or too large for this machine's memory") from error
        except Exception as error:  # meshio has no one class for what a damaged file causes
            if isinstance(error, OSError) and error.strerror:
                raise InputError(error.strerror) from error
            raise InputError(f"it is damaged ({type(error).__name__}: {error})") from error


def _entities(
    mesh: dolfinx.mesh.Mesh, dim: int, nodes: NDArray[np.int64], codes: Indices
) -> dict[int, Indices]:
    """The entities of each group that has any, from the nodes of its members."""
    if not mesh.comm.allreduce(len(codes)):
        return {}
    vertices, codes = distribute_entity_data(mesh, dim, nodes, codes)
    # MeshTags would keep only one group of each entity.
    mesh.topology.create_connectivity(dim, 0)
    own = set_keys(mesh.topology.connectivity(dim, 0).array.reshape(-1, nodes.shape[1]))
    keys = set_keys(vertices)
    found = np.isin(keys, own)
    order = np.argsort(own).astype(np.int32)
    entities = order[np.searchsorted(own[order], keys[found])]
    rows, none = rows_by_value(codes[found]), np.empty(0, np.int32)
    present = mesh.comm.allreduce(set(rows), op=set.union)
    return {code: entities[rows.get(code, none)] for code in present}


def _named(groups: dict[int, Indices], dim: int, elements: Elements) -> dict[str, Indices]:
    """List each group under all of its keys. Groups of one name are joined."""
    parts = [(*divmod(code, MOST_SETS), groups[code]) for code in sorted(groups)]
    users = Counter(number for number, index, _ in parts if elements.sets[index][1])
    clashing = {index for number, index, _ in parts if users[number] > 1}
    numbered: dict[str, list[Indices]] = {}
    named: dict[str, list[Indices]] = {}
    for number, index, members in parts:
        set_name, bare = elements.sets[index]
        if bare and users[number] == 1:
            numbered[str(number)] = [members]
        if index in clashing or not bare:
            numbered[f"{set_name}_{number}"] = [members]
        if name := elements.names.get((dim, number)):
            named.setdefault(name, []).append(members)
    return {key: np.concatenate(members) for key, members in (numbered | named).items()}
