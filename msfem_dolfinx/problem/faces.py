"""Two-point fluxes between cell values: the scheme of MODFLOW and Eclipse.

Each cell conducts from its centre to each of its faces, by its half transmissibility. Two halves
in series make a face's transmissibility, which is thereby a harmonic mean. The halves meet on the
mesh's facets, so no rank needs ghost cells.
"""

from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from scipy import sparse

from ..linalg.distributed import Link, Matrix, by_local_numbers, from_rows
from ..mesh.geometry import is_rectangular, midpoints, owned_cells
from ..mesh.lattice import lattice_of
from ..mesh.pieces import components
from ..support.errors import InputError
from ..support.parallel import Array, Indices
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


class Faces:
    """Arrays have a row for each owned cell, and a column for each of its facets. Collective.

    Args:
        V: A space with one value in each cell.
        kappa: As in a `Problem`.
        edits: A row like that of `across` for each cell, twice: the factor on each
            transmissibility, and what is then added to it. Both cells of a face have their say.

    Attributes:
        facets: Their numbers in the mesh.
        centres: Those of the reference cell's facets.
        halves: The half transmissibilities.
        across: The whole ones, which are zero on the boundary.
        neighbours: The global number of the value on the other side, or the cell's own.
        open: Marks the facets on the boundary that have a condition.
    """

    def __init__(
        self, V: fem.FunctionSpace, kappa: fem.Function, edits: Array | None = None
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
        if edits is not None:
            factors, added = np.moveaxis(edits[:count], 1, 0)
            with np.errstate(divide="ignore"):
                self.across *= np.exp(self._summed(np.log(factors).clip(min=-1e3)))
            self.across += self.inner * self._summed(added)

    def matrix(self, kappa: fem.Function | None = None) -> Matrix:
        """That of the diffusion, with our κ or with another."""
        across = self.across if kappa is None else self._in_series(self._halves(kappa))
        V, index_map = self._V, self._V.dofmap.index_map
        entries = np.c_[-across, across.sum(axis=1)].ravel()
        places = (
            self.dofs.repeat(across.shape[1] + 1),
            np.c_[self.neighbours, self._numbers].ravel(),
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
        across, opposite = (
            self.across[cells],
            ((self.centres - 0.5) @ (self.centres - 0.5).T).argmin(1),
        )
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
        ours, theirs = self.dofs[cells], self.neighbours[cells, facets]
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
