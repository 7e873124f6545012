"""The fine problem u_t - div(κ∇u) = f(x, t, u)."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from ..linalg.distributed import Matrix
from ..support.arguments import integer
from ..support.errors import InputError
from ..support.parallel import Array
from .boundary import Boundary, NodalData
from .coefficients import as_kappa, cell_values, principal_values
from .forms import Forms, bind
from .source import Expr, Source


class Problem:
    """u_t - div(κ∇u) = source, or its steady form.

    Constants in the source, the initial state and the boundary data may change between solves,
    and nothing is compiled again. κ is copied, so another κ is another problem.

    Args:
        V: A scalar Lagrange space of degree 1, in 2D or 3D.
        kappa: A number, a `Function`, a UFL expression or a NumPy function of `x`. A vector is a
            diagonal tensor. It is taken at each cell's midpoint.
        source: A number, a UFL expression, or a function that returns one and whose parameters
            are named from `x`, `t` and `u`.
        initial: The state at t = 0, or Newton's first guess for a steady problem: a number, a
            `Function`, a UFL expression or a NumPy function of `x`.
        bcs: `DirichletBC`, `Dirichlet` and `Flux` conditions. Other facets have no flow. Where
            they meet, a value holds over a flux and over an earlier value, and fluxes add up.
        quadrature_degree: For the source.

    Attributes:
        V: The fine space.
        kappa: κ as a piecewise constant `Function`.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        kappa: Any,
        source: Any = 0.0,
        initial: Any = 0.0,
        bcs: Sequence[Any] = (),
        *,
        quadrature_degree: int = 2,
    ) -> None:
        _require_supported(V)
        self.V, self.mesh, self.comm = V, V.mesh, V.mesh.comm
        self.owned: int = V.dofmap.index_map.size_local
        self.dofs: int = V.dofmap.index_map.size_global
        self.kappa = as_kappa(V.mesh, kappa)
        self.kappa_constants = extract_constants(kappa) if isinstance(kappa, Expr) else []
        self.source = Source(V, source, integer("quadrature_degree", quadrature_degree))
        self.boundary = Boundary(V, bcs)
        self.free_dofs: int = self.dofs - self.comm.allreduce(len(self.boundary.fixed))
        self.forms = Forms(V, self.kappa)
        self._initial = NodalData("the initial state", V, initial, np.arange(self.owned))

    @property
    def A(self) -> PETSc.Mat:
        """The stiffness matrix, without boundary conditions."""
        return self.stiffness.mat

    @property
    def M(self) -> PETSc.Mat:
        """The mass matrix, without boundary conditions."""
        return self.mass.mat

    @cached_property
    def stiffness(self) -> Matrix:
        return self._assemble(self.forms.stiffness, {self.forms.kappa: self.kappa})

    @cached_property
    def mass(self) -> Matrix:
        one = fem.Function(fem.functionspace(self.mesh, self.forms.cell_element))
        one.x.array[:] = 1.0
        return self._assemble(self.forms.mass, {self.forms.weight: one}, like=self.A)

    @cached_property
    def lumped_mass(self) -> Array:
        return self.mass @ np.ones(self.owned)

    @cached_property
    def laplacian(self) -> Matrix:
        identity = fem.Function(self.kappa.function_space)
        shape = self.kappa.ufl_shape
        identity.x.array.reshape(-1, *shape)[:] = np.eye(shape[0]) if shape else 1.0
        return self._assemble(self.forms.stiffness, {self.forms.kappa: identity}, like=self.A)

    @cached_property
    def typical_kappa(self) -> float:
        """The geometric mean of κ over the cells."""
        cells = self.mesh.topology.index_map(self.mesh.topology.dim)
        logarithms = np.log(principal_values(cell_values(self.kappa)[: cells.size_local]))
        return float(np.exp(self.comm.allreduce(logarithms.mean(axis=1).sum()) / cells.size_global))

    def initial_values(self) -> Array:
        """The nodal interpolant of the initial state, with the Dirichlet values imposed."""
        values = self._initial(0.0)
        values[self.boundary.fixed] = self.boundary.values(0.0)
        return values

    def data(self) -> Array:
        """What the source and the boundary conditions take from Constants and Functions."""
        source = self.source
        held = [c.value for c in extract_constants(source.expression) if c is not source.time]
        held += [f.x.array for f in extract_coefficients(source.expression) if f is not source.u]
        if not self.boundary.timed:
            held += self.boundary.values(0.0), self.boundary.load(0.0)
        return np.concatenate([np.zeros(0), *map(np.ravel, held)])

    def function(self, values: Array, into: fem.Function | None = None) -> fem.Function:
        """The function with these values at the owned nodes."""
        function = fem.Function(self.V, name="u") if into is None else into
        function.x.array[: self.owned] = values
        function.x.scatter_forward()
        return function

    def _assemble(
        self, compiled: "fem.forms.CompiledForm", coefficients: dict, like: PETSc.Mat | None = None
    ) -> Matrix:
        form = bind(compiled, [self.V, self.V], self.mesh, coefficients)
        # Copying a pattern is cheaper than finding it again.
        mat = assemble_matrix(form) if like is None else assemble_matrix(like.duplicate(), form)
        mat.assemble()
        return Matrix(mat)


def _require_supported(V: fem.FunctionSpace) -> None:
    if not isinstance(V, fem.FunctionSpace):
        raise InputError(f"V must be a DOLFINx FunctionSpace, not {type(V).__name__}")
    element, mesh = V.ufl_element(), V.mesh
    if element.is_mixed or element.reference_value_shape:
        raise InputError("vector and mixed spaces are not supported: V must be scalar")
    if element.element_family != basix.ElementFamily.P or element.discontinuous:
        raise InputError("only continuous Lagrange elements are supported")
    if element.degree != 1:
        raise InputError(f"degree {element.degree} is not supported: V must have degree 1")
    if mesh.geometry.cmaps[0].degree != 1:
        raise InputError("curved cells are not supported: the mesh's geometry must have degree 1")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("single precision is not supported: the mesh must be float64")
    if mesh.topology.dim != mesh.geometry.dim:
        raise InputError(
            f"a mesh of dimension {mesh.topology.dim} in {mesh.geometry.dim}D is not supported"
        )
