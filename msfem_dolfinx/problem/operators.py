"""A problem's matrices. Each is assembled when it is first asked for."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from ..linalg.distributed import Matrix, Multiple, combination, summed_entries
from ..support.parallel import Array, extremes
from .boundary import Boundary
from .coefficients import cell_values, principal_values
from .faces import Faces
from .facet_elements import facet_stiffness
from .forms import Forms, bind
from .offset import diffused
from .source import Source


class Operators:
    """The part of a `Problem` that follows from its medium and its boundary."""

    V: fem.FunctionSpace
    mesh: Mesh
    comm: MPI.Comm
    owned: int
    kappa: fem.Function
    capacity: fem.Function | None
    lumped: bool
    on_facets: bool
    faces: Faces | None
    forms: Forms
    boundary: Boundary
    source: Source

    @property
    def A(self) -> PETSc.Mat:
        """The stiffness matrix with the Robin terms, without Dirichlet conditions."""
        return self.stiffness.mat

    @property
    def M(self) -> PETSc.Mat:
        """The mass matrix with the capacity, lumped if asked, without Dirichlet conditions."""
        return self.mass.mat

    @cached_property
    def diffusion(self) -> Matrix:
        """∫ κ∇u·∇v, which gives the energy norm."""
        if self.faces:
            return self.faces.matrix()
        if self.on_facets:
            return facet_stiffness(self.V, self.kappa)
        return self._assemble(self.forms.stiffness, {self.forms.kappa: self.kappa})

    @cached_property
    def robin(self) -> Matrix | None:
        """What sides with a transfer, and wells with a radius, add to A."""
        sides, exchange = self._on_sides(), self.boundary.exchange
        if not exchange:
            return sides
        rows, columns, values = map(np.concatenate, zip(*exchange, strict=True))
        mat = summed_entries(self.comm, self.owned, rows, columns, values)
        return Matrix(combination((1.0, sides.mat), (1.0, mat)) if sides else mat)

    def _on_sides(self) -> Matrix | None:
        """∫ transfer u v ds. It is lumped if the mass is."""
        if not self.boundary.transfers:
            return None
        mat, transfer = self.diffusion.mat.duplicate(), fem.Function(self.V)
        for side in self.boundary.transfers:
            transfer.x.array[side.nodes] = side.values
            given = {self.forms.function: transfer}
            assemble_matrix(
                mat, bind(self.forms.robin, [self.V] * 2, self.mesh, given, side.domains)
            )
        mat.assemble()
        return self._lump(Matrix(mat)) if self.lumped else Matrix(mat)

    @cached_property
    def stiffness(self) -> Matrix:
        if self.robin is None:
            return self.diffusion
        mat = combination((1.0, self.diffusion.mat), (1.0, self.robin.mat))
        mat.setLGMap(*self.diffusion.mat.getLGMap())  # a new pattern has lost them
        return Matrix(mat)

    @cached_property
    def mass(self) -> Matrix:
        """The matrix of the storage term."""
        if self.lumped or self.on_facets:
            return self._lump(Matrix(self.A.duplicate()), self.lumped_mass)
        return self._mass(self.capacity)

    @cached_property
    def l2_mass(self) -> Matrix | Multiple:
        """∫ u v, which gives the L² norm."""
        if self.lumped:
            return self._mass(None)
        if self.capacity is None:
            return self.mass
        low, high = extremes(self.comm, cell_values(self.capacity))
        return Multiple(1 / low, self.mass) if low == high else self._mass(None)

    @cached_property
    def lumped_mass(self) -> Array:
        """∫ c v: its product with u is the stored amount."""
        return self._shares(self.capacity)

    @cached_property
    def volumes(self) -> Array:
        """∫ v: each node's share of the domain."""
        return self.lumped_mass if self.capacity is None else self._shares(None)

    def outflow(self, u: Array) -> Array:
        """A u, without the round-off of an offset."""
        flux = diffused(self.comm, self.diffusion, u)
        return flux + self.robin @ u if self.robin else flux

    def matrix(self, mass: float, stiffness: float) -> PETSc.Mat:
        """A new matrix, `mass` M + `stiffness` A. M is not assembled unless it counts."""
        return combination((stiffness, self.A), *([(mass, self.M)] if mass else []))

    @cached_property
    def laplacian(self) -> Matrix:
        identity = fem.Function(self.kappa.function_space)
        shape = self.kappa.ufl_shape
        identity.x.array.reshape(-1, *shape)[:] = np.eye(shape[0]) if shape else 1.0
        if self.faces:
            return self.faces.matrix(identity)
        return self._assemble(self.forms.stiffness, {self.forms.kappa: identity}, like=self.A)

    @cached_property
    def trace(self) -> float:
        """That of `diffusion`. It sets the scale of the round-off in A u."""
        return self.comm.allreduce(self.diffusion.diagonal().sum())

    @cached_property
    def typical_kappa(self) -> float:
        """The geometric mean of κ over the cells."""
        cells = self.mesh.topology.index_map(self.mesh.topology.dim)
        logarithms = np.log(principal_values(cell_values(self.kappa)[: cells.size_local]))
        return float(np.exp(self.comm.allreduce(logarithms.mean(axis=1).sum()) / cells.size_global))

    def _mass(self, weight: fem.Function | None) -> Matrix:
        return self._assemble(self.forms.mass, self._weighted(weight), like=self.A)

    def _shares(self, weight: fem.Function | None) -> Array:
        """The row sums of `_mass`, without the matrix, which a steady fine run has no use for."""
        form = bind(self.forms.lumped_mass, [self.V], self.mesh, self._weighted(weight))
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        return self.source.spread_out(vector.array[: self.owned])

    def _weighted(self, weight: fem.Function | None) -> dict:
        if weight is None:
            weight = fem.Function(fem.functionspace(self.mesh, self.forms.cell_element))
            weight.x.array[:] = 1.0
        return {self.forms.weight: weight}

    def _lump(self, matrix: Matrix, diagonal: Array | None = None) -> Matrix:
        """Move each row's sum to the diagonal. The pattern stays, so sums of matrices are quick."""
        sums = matrix.mat.getRowSum()
        if diagonal is not None:
            sums.array[:] = diagonal
        matrix.mat.zeroEntries()
        matrix.mat.setDiagonal(sums)
        sums.destroy()
        return matrix

    def _assemble(
        self, compiled: "fem.forms.CompiledForm", coefficients: dict, like: PETSc.Mat | None = None
    ) -> Matrix:
        form = bind(compiled, [self.V, self.V], self.mesh, coefficients)
        # Copying a pattern is cheaper than finding it again.
        mat = assemble_matrix(form) if like is None else assemble_matrix(like.duplicate(), form)
        mat.assemble()
        return Matrix(mat)
