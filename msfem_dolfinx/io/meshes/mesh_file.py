"""Read a Gmsh or XDMF mesh with its physical groups."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.io.utils import distribute_entity_data
from numpy.typing import NDArray

from ...support.errors import InputError
from ...support.parallel import Indices, shared_failure
from .elements import Elements, rows_by_value
from .mesh_arrays import mesh_arrays, set_keys
from .msh import read_gmsh
from .xdmf import can_slice, read_xdmf

_READERS = {".msh": read_gmsh, ".xdmf": read_xdmf, ".xmf": read_xdmf}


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


def read_mesh(path: str | Path, comm: MPI.Comm = MPI.COMM_WORLD) -> MeshData:
    """Read a .msh or .xdmf file. Collective.

    Each rank reads its own slice of an XDMF file with HDF5 data, unless its topology is "Mixed".
    Rank 0 parses any other file whole. Nodes are numbered in the order of the file, without
    those that no cell uses. A mesh in a plane of constant z becomes two-dimensional.

    Raises:
        InputError: The file is missing or damaged, or its cells are not all triangles,
            quadrilaterals, tetrahedra or hexahedra of degree 1 that fill their space.
    """
    try:
        elements = _read(Path(path), comm)
        arrays = mesh_arrays(comm, elements)
    except InputError as error:
        raise InputError(f"Cannot read the mesh {path}: {error}.") from error
    names = comm.bcast(elements.names)
    del elements  # the mesh needs the memory
    dim = arrays.points.shape[1]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", arrays.cell_name, 1, shape=(dim,)))
    partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    mesh = dolfinx.mesh.create_mesh(comm, arrays.cells, domain, arrays.points, partitioner)
    mesh.topology.create_connectivity(dim - 1, dim)
    regions, sides = (_groups(mesh, d, *arrays.members[d], names) for d in (dim, dim - 1))
    return MeshData(mesh, regions, sides)


def _read(path: Path, comm: MPI.Comm) -> Elements:
    """This rank's share of the file."""
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise InputError("its name must end in .msh (Gmsh) or .xdmf")
    with _shared_refusal(comm):
        sliced = comm.rank == 0 and comm.size > 1 and reader is read_xdmf and can_slice(path)
    sliced = comm.bcast(sliced)
    with _shared_refusal(comm):
        if sliced:
            return read_xdmf(path, comm.rank, comm.size)
        return reader(path) if comm.rank == 0 else Elements()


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


def _groups(
    mesh: dolfinx.mesh.Mesh,
    dim: int,
    nodes: NDArray[np.int64],
    numbers: Indices,
    names: dict[tuple[int, int], str],
) -> dict[str, NDArray[np.int32]]:
    """The entities of each group that has any, from the nodes of its members."""
    if not mesh.comm.allreduce(len(numbers)):
        return {}
    vertices, numbers = distribute_entity_data(mesh, dim, nodes, numbers)
    # MeshTags would keep only one group of each entity.
    mesh.topology.create_connectivity(dim, 0)
    own = set_keys(mesh.topology.connectivity(dim, 0).array.reshape(-1, nodes.shape[1]))
    keys = set_keys(vertices)
    found = np.isin(keys, own)
    order = np.argsort(own).astype(np.int32)
    entities = order[np.searchsorted(own[order], keys[found])]
    rows = rows_by_value(numbers[found])

    groups: dict[str, NDArray[np.int32]] = {}
    named: dict[str, NDArray[np.int32]] = {}
    none = np.empty(0, np.int32)
    for number in sorted(mesh.comm.allreduce(set(rows), op=set.union)):
        groups[str(number)] = np.unique(entities[rows.get(number, none)])
        if name := names.get((dim, number)):
            named[name] = np.union1d(named.get(name, none), groups[str(number)])
    return groups | named
