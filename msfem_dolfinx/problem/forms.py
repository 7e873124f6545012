"""The UFL forms that do not depend on the source, compiled once for the mesh and its submeshes."""

from collections.abc import Callable, Iterable
from functools import cached_property

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.mesh import Mesh

from ..support.compilation import FAST, through_cache
from ..support.parallel import Array

# Two Gauss points along each axis: exact for the mass and stiffness of straight-sided cells.
QUADRATURE_DEGREE = 2


def compile_form(comm: MPI.Comm, form: ufl.Form) -> "fem.forms.CompiledForm":
    return through_cache(
        comm, form, jit_options(), lambda own: fem.compile_form(MPI.COMM_SELF, form, None, own)
    )


def jit_options() -> dict:
    """Flags from DOLFINx's own option file are kept."""
    return {"cffi_extra_compile_args": [*jit.get_options()["cffi_extra_compile_args"], *FAST]}


def expression(mesh: Mesh, value: ufl.core.expr.Expr, points: Array) -> fem.Expression:
    """Compile an expression for points of the reference cell."""
    if not ufl.domain.extract_domains(value):  # plain numbers belong to no mesh
        value = fem.Constant(mesh, np.zeros(value.ufl_shape)) + value
    return through_cache(
        mesh.comm,
        (value, points),
        jit_options(),
        lambda own: fem.Expression(value, points, MPI.COMM_SELF, jit_options=own),
    )


def bind(
    compiled: "fem.forms.CompiledForm",
    spaces: Iterable[fem.FunctionSpace],
    mesh: Mesh,
    coefficients: dict | None = None,
    domains: dict | None = None,
) -> fem.Form:
    """Put a compiled form on a mesh. A coefficient that is not replaced stands for itself."""
    form = compiled.ufl_form
    functions = {c: c for c in form.coefficients()} | (coefficients or {})
    constants = {c: c for c in form.constants()}
    return fem.create_form(compiled, list(spaces), mesh, domains or {}, functions, constants)


class Forms:
    """Forms on an abstract mesh of one cell type. Each is compiled, collectively, on first use."""

    def __init__(self, V: fem.FunctionSpace, kappa: fem.Function) -> None:
        self._comm = V.mesh.comm
        self.geometry_element = V.mesh.ufl_domain().ufl_coordinate_element()
        self.element = V.ufl_element()
        self.kappa_element = kappa.ufl_element()
        self.cell_element = basix.ufl.element("DG", V.mesh.basix_cell(), 0)
        self._reference_volume = basix.cell.volume(V.mesh.basix_cell())

        self._domain = domain = ufl.Mesh(self.geometry_element)
        nodal = ufl.FunctionSpace(domain, self.element)
        self._cellwise = ufl.FunctionSpace(domain, self.cell_element)
        self._u, self._v = ufl.TrialFunction(nodal), ufl.TestFunction(nodal)
        self._dx = ufl.dx(domain=domain, degree=QUADRATURE_DEGREE)
        self.kappa = ufl.Coefficient(ufl.FunctionSpace(domain, self.kappa_element))
        self.weight = ufl.Coefficient(self._cellwise)
        self.function = ufl.Coefficient(nodal)
        self._custom: dict[str, fem.forms.CompiledForm] = {}

    @cached_property
    def stiffness(self) -> "fem.forms.CompiledForm":
        flux = self.kappa * ufl.grad(self._u)
        return compile_form(self._comm, ufl.inner(flux, ufl.grad(self._v)) * self._dx)

    @cached_property
    def mass(self) -> "fem.forms.CompiledForm":
        return compile_form(self._comm, self.weight * self._u * self._v * self._dx)

    @cached_property
    def lumped_mass(self) -> "fem.forms.CompiledForm":
        return compile_form(self._comm, self.weight * self._v * self._dx)

    @cached_property
    def robin(self) -> "fem.forms.CompiledForm":
        """∫ w u v ds over the facets marked 1, for w = `function`."""
        ds = ufl.ds(1, domain=self._domain, degree=QUADRATURE_DEGREE)
        return compile_form(self._comm, self.function * self._u * self._v * ds)

    @cached_property
    def energy_density(self) -> "fem.forms.CompiledForm":
        """Assembles to ∇w·κ∇w at the midpoint of each cell, for w = `function`."""
        gradient = ufl.grad(self.function)
        volume = abs(ufl.JacobianDeterminant(self._domain)) * self._reference_volume
        density = ufl.inner(self.kappa * gradient, gradient) / volume
        midpoint = ufl.dx(domain=self._domain, degree=1)
        return compile_form(self._comm, density * ufl.TestFunction(self._cellwise) * midpoint)

    def custom(self, write: Callable[..., ufl.Form]) -> "fem.forms.CompiledForm":
        """Compile the user's `write(u, v, kappa)`, on this rank alone."""
        form = write(self._u, self._v, self.kappa)
        key = f"{form.signature()} {[c.count() for c in form.constants()]}"
        if key not in self._custom:
            self._custom[key] = compile_form(MPI.COMM_SELF, form)
        return self._custom[key]
