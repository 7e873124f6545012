"""Two-point fluxes between cell values: the scheme of MODFLOW and Eclipse.

Each cell conducts from its centre to each of its faces, by its half transmissibility. Two halves
in series make a face's transmissibility, which is thereby a harmonic mean. The halves meet on the
mesh's facets, so no rank needs ghost cells.
"""

from functools import cached_property
from typing import Any, Protocol

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from scipy import sparse

from ..linalg.distributed import Link, Matrix, by_local_numbers, from_rows
from ..mesh.faults import Joints, overlaps, parted
from ..mesh.geometry import is_rectangular, midpoints, owned_cells
from ..mesh.lattice import Lattice, box_of, cell_indices, faulted, lattice_of
from ..mesh.pieces import components
from ..support.errors import InputError
from ..support.parallel import Array, Indices, total
from .coefficients import cell_values
from .forms import expression

# Cells whose halves are evaluated at a time, which bounds the memory.
CHUNK = 2**16


def inconsistency(kappa: fem.Function) -> str | None:
    """Why two-point fluxes would not converge here, if so. A deck's warped cells are allowed."""
    mesh, values = kappa.function_space.mesh, cell_values(kappa)
    if mesh.ufl_cell().is_simplex:
        return "triangles and tetrahedra"
    if not ((lattice := lattice_of(mesh)) or is_rectangular(mesh)):
        return "cells that are not boxes along the axes"
    # A deck's kappa lies along its layers, wherever they lead.
    if (
        values.ndim > 1
        and not (lattice and lattice.lines is None)
        and mesh.comm.allreduce(bool(np.triu(values, 1).any()))
    ):
        return "a kappa with entries off its diagonal"
    return None


class Edits(Protocol):
    """Changes to the transmissibilities of a lattice, and further pairs of cells to join."""

    cells: tuple[int, ...]
    listed: Joints

    def __call__(self, first: Indices, second: Indices, axis: int) -> tuple[Array, Array]:
        """The factors for these pairs, as in `Joints`, and what is added on a shared face."""


class Faces:
    """Arrays have a row for each owned cell, and a column for each of its facets. Collective.

    Args:
        V: A space with one value in each cell.
        kappa: As in a `Problem`.
        edits: A deck's.

    Attributes:
        facets: Their numbers in the mesh.
        centres: Those of the reference cell's facets.
        halves: The half transmissibilities.
        across: The whole ones, which are zero on the boundary.
        neighbours: The global number of the value on the other side, or the cell's own.
        joints: For each owned end of a joint: its cell, the other's global number, and their
            transmissibility.
        open: Marks the facets on the boundary that have a condition.
    """

    def __init__(
        self, V: fem.FunctionSpace, kappa: fem.Function, edits: Edits | None = None
    ) -> None:
        if cause := inconsistency(kappa):
            raise InputError(
                f"cell-centred elements are not consistent with {cause}: use nodal elements"
            )
        self._V, mesh, dim = V, V.mesh, V.mesh.topology.dim
        mesh.topology.create_connectivity(dim, dim - 1)
        count, corners = owned_cells(mesh), basix.geometry(mesh.basix_cell())
        self.facets = mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, 2 * dim)[:count]
        self.centres = corners[basix.topology(mesh.basix_cell())[dim - 1]].mean(axis=1)
        self.dofs = V.dofmap.list[:count, 0]
        self._numbers = (V.dofmap.index_map.local_range[0] + self.dofs.astype(np.int64))[:, None]
        # A number is one more than its dof's, so that the sum over a boundary facet shows.
        others = self._summed(self._numbers + 1.0).astype(np.int64) - self._numbers - 2
        self.inner, self.open = others >= 0, np.zeros(others.shape, dtype=bool)
        self.neighbours = np.where(self.inner, others, self._numbers)
        self.halves = self._halves(kappa)
        self.across = self._in_series(self.halves)
        self.joints: tuple[Any, ...] = np.zeros(0, int), np.zeros(0, np.int64), np.zeros(0)
        if edits or faulted(mesh):
            self._edit(box_of(mesh), edits)

    @property
    def sums(self) -> Array:
        """Those of each cell's transmissibilities."""
        cells, _, between = self.joints
        return self.across.sum(axis=1) + np.bincount(cells, between, len(self.dofs))

    @cached_property
    def joined(self) -> int:
        """The number of joints on all ranks."""
        return self._V.mesh.comm.allreduce(len(self.joints[0])) // 2

    def matrix(self, kappa: fem.Function | None = None) -> Matrix:
        """That of the diffusion, with our κ or with another."""
        across = self.across if kappa is None else self._in_series(self._halves(kappa))
        V, index_map = self._V, self._V.dofmap.index_map
        cells, others, between = self.joints if kappa is None else (j[:0] for j in self.joints)
        sums = self.sums if kappa is None else across.sum(axis=1)
        entries = np.append(np.c_[-across, sums], -between)
        places = (
            np.append(self.dofs.repeat(across.shape[1] + 1), self.dofs[cells]),
            np.append(np.c_[self.neighbours, self._numbers], others),
        )
        rows = sparse.csr_array((entries, places), (index_map.size_local, index_map.size_global))
        mat = from_rows(V.mesh.comm, rows, index_map.size_local)
        return Matrix(by_local_numbers(mat, index_map))

    def offsets(self) -> Array:
        """Those of `facet_offsets`, but on to the next cell's centre where there is one."""
        found = facet_offsets(self._V.mesh)
        for along in np.moveaxis(found, 2, 0):
            along += along - self._summed(along)
        return found

    def interpolation(self, cells: Indices, places: Array) -> tuple[Indices, Array]:
        """The global numbers and the weights that give u at these places of the reference cell.

        u goes straight from a centre to each face, where it has the value that the flux implies.
        """
        ahead = np.maximum(4 * (places - 0.5) @ (self.centres - 0.5).T, 0)
        across = self.across[cells]
        opposite = ((self.centres - 0.5) @ (self.centres - 0.5).T).argmin(1)
        shares = ahead / self.halves[cells]
        # What passes an open side is taken to pass the opposite face too.
        weights = across * (shares - (shares * self.open[cells])[:, opposite])
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1)
        numbers = np.c_[self.neighbours[cells], self._numbers[cells]]
        return numbers, np.c_[weights, 1 - weights.sum(axis=1)]

    @cached_property
    def pieces(self) -> tuple[int, Indices]:
        """How many groups of cells are joined through faces, and the group of each owned value."""
        comm, (first, last) = self._V.mesh.comm, self._V.dofmap.index_map.local_range
        cells, facets = np.nonzero(self.across)
        joined, others = (part[self.joints[2] > 0] for part in self.joints[:2])
        ours = self.dofs[np.r_[cells, joined]]
        theirs = np.r_[self.neighbours[cells, facets], others]
        near = (theirs >= first) & (theirs < last)
        count, labels = components(ours[near], theirs[near] - first, last - first)
        counts = comm.allgather(count)
        labels = labels + sum(counts[: comm.rank])
        beyond = Link(comm, last - first, theirs[~near]).pull(labels.astype(float)).astype(int)
        pairs = np.concatenate(
            comm.allgather(np.unique(np.c_[labels[ours[~near]], beyond], axis=0))
        )
        count, merged = components(pairs[:, 0], pairs[:, 1], sum(counts))
        return count, merged[labels]

    def _edit(self, lattice: Lattice | None, edits: Edits | None) -> None:
        if lattice is None or (edits and edits.cells != lattice.cells):
            raise InputError("a deck edits the faces of its own cells, so it cannot take others")
        dim, joints = len(lattice.cells), edits.listed if edits else Joints()
        indices = cell_indices(self._V.mesh, lattice)[: len(self.dofs)]
        own = np.ravel_multi_index(tuple(indices.T), lattice.cells, order="F")
        others = self._summed(own[:, None]).astype(int) - own[:, None]
        apart = np.zeros((*lattice.cells[::-1], dim), dtype=bool)
        if lattice.corners:
            active = ~apart[..., 0] if lattice.active is None else lattice.active
            apart = parted(lattice.corners[2], active)
            joints = joints.plus(overlaps(lattice.corners[2], active, apart))
        for axis, high in np.ndindex(dim, 2):
            rows = self.inner[:, (facet := _facet(dim, axis, high))]
            first, second = (others[rows, facet], own[rows])[:: 1 - 2 * high]
            factors, added = edits(first, second, axis) if edits else (1.0, 0.0)
            factors = factors * ~apart.reshape(-1, dim)[first, axis]
            self.across[rows, facet] = factors * self.across[rows, facet] + added

        # Every rank knows all joints, and tells the others of the ends that it has.
        order, ends = np.argsort(own), np.zeros((2, *joints.cells.shape))
        which, end = np.nonzero(np.isin(joints.cells, own))
        cells = order[np.searchsorted(own, joints.cells[which, end], sorter=order)]
        facets = _facet(dim, joints.axes[which].clip(min=0), 1 - end)
        ends[:, which, end] = self._numbers[cells, 0] + 1, self.halves[cells, facets]
        numbers, halves = total(self._V.mesh.comm, ends)
        with np.errstate(divide="ignore"):
            between = joints.given + 1 / (1 / (halves * joints.shares)).sum(axis=1)
        for axis in np.unique(joints.axes).tolist():
            at = joints.axes == axis
            between[at] *= edits(joints.cells[at, 0], joints.cells[at, 1], axis)[0] if edits else 1
        found = numbers[which, 1 - end].astype(np.int64) - 1
        self.joints = cells[found >= 0], found[found >= 0], between[which[found >= 0]]

    def _halves(self, kappa: fem.Function) -> Array:
        """Area n·κd / |d|², where d leads from the cell's centre to the facet's."""
        mesh = self._V.mesh
        d = ufl.SpatialCoordinate(mesh) - _centres(mesh)
        # By Nanson's formula, this takes the reference cell's normal to the area times n.
        areas = abs(ufl.JacobianDeterminant(mesh)) * ufl.JacobianInverse(mesh)
        compiled = expression(mesh, areas * (kappa * d) / ufl.dot(d, d), self.centres)
        cells, normals = np.arange(len(self.dofs), dtype=np.int32), 2 * self.centres - 1
        found = np.empty(self.facets.shape)
        for start in range(0, len(cells), CHUNK):
            part = slice(start, start + CHUNK)
            found[part] = abs((compiled.eval(mesh, cells[part]) * normals).sum(axis=2))
        return found

    def _in_series(self, halves: Array) -> Array:
        with np.errstate(divide="ignore"):  # a pinched face has no area
            return self.inner / self._summed(1 / halves)

    def _summed(self, values: Array) -> Array:
        """Over the cells of each facet, on whichever rank."""
        topology = self._V.mesh.topology
        sums = la.vector(topology.index_map(topology.dim - 1))
        values = np.broadcast_to(values, self.facets.shape).ravel()
        sums.array[:] = np.bincount(self.facets.ravel(), values, len(sums.array))
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        return sums.array[self.facets]


def _facet(dim: int, axis: Any, high: Any) -> Any:
    """DOLFINx's number of a cell's facet at the low or the high end of an axis."""
    return high * (dim + axis) + (1 - high) * (dim - 1 - axis)


def facet_offsets(mesh: Mesh) -> Array:
    """From each owned cell's centre to those of its facets: [cell, facet, axis]."""
    dim, vertices = mesh.topology.dim, mesh.geometry.dofmaps[0][: owned_cells(mesh)]
    facets = np.array(basix.topology(mesh.basix_cell())[dim - 1])
    weights = np.eye(vertices.shape[1])[facets].mean(axis=1) - 1 / vertices.shape[1]
    return np.stack([x[vertices] @ weights.T for x in mesh.geometry.x.T[:dim]], axis=2)


def _centres(mesh: Mesh) -> fem.Function:
    function = fem.Function(fem.functionspace(mesh, ("DG", 0, (mesh.geometry.dim,))))
    values = function.x.array.reshape(-1, mesh.geometry.dim)
    values[function.function_space.dofmap.list[:, 0]] = midpoints(mesh)
    return function
