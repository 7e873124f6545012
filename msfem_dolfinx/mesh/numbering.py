"""A numbering of the fine nodes that does not depend on the rank count.

With cell-centred elements, the nodes are the cells' centres.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..support.parallel import Array, Indices, exchange, scrambled
from .geometry import midpoints, owned_cells
from .periodic import periods_of


def is_cellwise(V: fem.FunctionSpace) -> bool:
    return V.ufl_element().embedded_superdegree == 0


def is_on_facets(V: fem.FunctionSpace) -> bool:
    return bool(V.dofmap.dof_layout.entity_dofs(V.mesh.topology.dim - 1, 0))


def _by_dof(V: fem.FunctionSpace, by_cell: NDArray) -> NDArray:
    found = np.empty_like(by_cell)
    found[V.dofmap.list[:, 0]] = by_cell
    return found


def geometry_nodes(V: fem.FunctionSpace) -> NDArray[np.int32]:
    """A row of `mesh.geometry.x` at each owned and ghost dof of a degree-1 space."""
    index_map = V.dofmap.index_map
    nodes = np.empty(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    nodes[V.dofmap.list] = V.mesh.geometry.dofmaps[0]
    return nodes


def node_ids(V: fem.FunctionSpace) -> NDArray[np.int64]:
    """The index that each owned and ghost dof's node had in the input of the mesh."""
    if is_cellwise(V):
        return _by_dof(V, np.asarray(V.mesh.topology.original_cell_index, dtype=np.int64))
    periods = periods_of(V.mesh)
    ids = periods.ids if periods else V.mesh.geometry.input_global_indices
    return np.asarray(ids, dtype=np.int64)[geometry_nodes(V)]


def node_coordinates(V: fem.FunctionSpace) -> Array:
    """The coordinates of each owned and ghost dof, shape (n, gdim), free of round-off."""
    if is_cellwise(V):
        return _by_dof(V, midpoints(V.mesh))
    geometry = V.mesh.geometry
    if is_on_facets(V):
        return V.tabulate_dof_coordinates()[:, : geometry.dim]
    x = periods.x if (periods := periods_of(V.mesh)) else geometry.x
    return x[geometry_nodes(V), : geometry.dim]


class NodeOrder:
    """Moves nodal arrays between the order of the dofs and the order of the node ids.

    The nodes, sorted by id, are cut into one chunk per rank, of equal sizes to within one.
    Construction and both methods are collective.

    Attributes:
        offsets: Rank r holds rows `offsets[r]:offsets[r + 1]` of the sorted whole.
        ids: The node ids of this rank's chunk, ascending.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        comm = self._comm = V.mesh.comm
        index_map = V.dofmap.index_map
        ids = owned_ids(V)
        self.offsets = index_map.size_global * np.arange(comm.size + 1) // comm.size
        first_ids = _ids_at(comm, ids, self.offsets[1:-1])
        self._holders = np.searchsorted(first_ids, ids, side="right")
        ids, self._owners, self._dofs = exchange(
            comm, self._holders, ids, np.full(len(ids), comm.rank), np.arange(len(ids))
        )
        self._order = np.argsort(ids)
        self.ids = ids[self._order]
        self._owners = self._owners[self._order]
        (self._dofs,) = exchange(comm, self._owners, self._dofs[self._order])

    def to_chunk(self, owned: NDArray) -> NDArray:
        """This rank's sorted chunk of an array that has one row per owned dof."""
        (arrived,) = exchange(self._comm, self._holders, owned)
        return arrived[self._order]

    def from_chunk(self, chunk: NDArray) -> NDArray:
        """The inverse of `to_chunk`."""
        (arrived,) = exchange(self._comm, self._owners, chunk)
        owned = np.empty(arrived.shape, dtype=arrived.dtype)
        owned[self._dofs] = arrived
        return owned


def _ids_at(comm: MPI.Comm, ids: NDArray[np.int64], places: NDArray[np.int64]) -> NDArray[np.int64]:
    """The ids at given places of the sorted whole, by bisection, as ids may have gaps."""
    if len(places) == 0:
        return places
    ids = np.sort(ids)
    low = np.zeros_like(places)
    high = np.full_like(places, comm.allreduce(ids.max(initial=0), op=MPI.MAX))
    while (low < high).any():
        middle = (low + high) // 2
        reached = comm.allreduce(np.searchsorted(ids, middle, side="right")) > places
        low, high = np.where(reached, low, middle + 1), np.where(reached, middle, high)
    return low


def owned_ids(V: fem.FunctionSpace) -> NDArray[np.int64]:
    """`node_ids` without the ghosts."""
    return node_ids(V)[: V.dofmap.index_map.size_local]


def cell_keys(V: fem.FunctionSpace) -> Indices:
    """A name for each owned cell, made of its nodes' ids, so that no partition changes it."""
    geometry = V.mesh.geometry
    ids = scrambled(np.asarray(geometry.input_global_indices, dtype=np.int64))
    return ids[geometry.dofmaps[0][: owned_cells(V.mesh)]].sum(axis=1)
