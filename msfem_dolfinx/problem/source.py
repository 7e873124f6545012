"""The source f(x, t, u), and the vectors and matrices that are assembled from it."""

import math
from collections.abc import Callable
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants, extract_type
from ufl.core.expr import Expr

from ..mesh.geometry import owned_cells
from ..support.errors import InputError
from ..support.parallel import Array, Indices
from .boundary import required_parameters
from .coefficients import at_midpoints
from .forms import bind, compile_form

Integrand = Callable[[Callable[[Expr], Expr], Expr, Expr], Expr]


class Source:
    """f in UFL, in terms of one state `u`, one `time` and one `step` that assembly sets."""

    def __init__(self, V: fem.FunctionSpace, source: Any, quadrature_degree: int) -> None:
        self.V, self.quadrature_degree = V, quadrature_degree
        self.u = fem.Function(V)
        self.time, self.step = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 0.0)
        if callable(source) and not isinstance(source, Expr):
            source = _call(source, x=ufl.SpatialCoordinate(V.mesh), t=self.time, u=self.u)
        if isinstance(source, Real | ufl.classes.RealValue | ufl.classes.Zero):
            source = fem.Constant(V.mesh, float(source))
        if not isinstance(source, Expr) or source.ufl_shape:
            raise InputError("the source must be a real number or a scalar UFL expression")
        if extract_type(source, ufl.classes.ComplexValue):
            raise InputError("the source is complex; only real scalars are supported")
        if any(self._holds_u(d) for d in extract_type(source, ufl.classes.CompoundDerivative)):
            raise InputError("a source that holds derivatives of u is not supported")
        self.expression = _without_small_powers(source)
        self.depends_on_u = self._holds_u(source)
        self.depends_on_time = any(c is self.time for c in extract_constants(source))
        self._reactions: dict[Integrand, Reaction] = {}

    def __call__(self, u: Expr) -> Expr:
        return ufl.replace(self.expression, {self.u: u})

    def set_step(self, length: float) -> None:
        self.step.value[...] = length

    def reaction(self, integrand: Integrand) -> "Reaction":
        """The forms for what a scheme makes of f. They are compiled once."""
        if integrand not in self._reactions:
            self._reactions[integrand] = Reaction(self, integrand(self, self.u, self.step))
        return self._reactions[integrand]

    def _holds_u(self, expression: Expr) -> bool:
        return any(c is self.u for c in extract_coefficients(expression))


class Reaction:
    """The vector N(u, t) = ∫ n(x, t, u) v dx, where n is f or a scheme's variant of it.

    Attributes:
        steepest: Derivatives of N take ∂n/∂u to be no more than this.
    """

    def __init__(self, source: Source, integrand: Expr) -> None:
        self.source, self.integrand = source, integrand
        V, mesh = source.V, source.V.mesh
        self._owned = V.dofmap.index_map.size_local
        self._cells = np.arange(owned_cells(mesh))
        # Marking the measure lets one compiled form serve all cells, or DEIM's few.
        self._dx = ufl.dx(1, domain=mesh, degree=source.quadrature_degree)
        self.compiled = compile_form(mesh.comm, integrand * ufl.TestFunction(V) * self._dx)
        self.steepest = fem.Constant(mesh, np.inf)
        self._everywhere = Assembler(self, self.compiled, self._cells)
        self._vector = la.vector(V.dofmap.index_map)

    def on_cells(self, compiled: "fem.forms.CompiledForm", cells: Indices) -> fem.Form:
        V, domains = self.source.V, {fem.IntegralType.cell: [(1, cells.astype(np.int32))]}
        return bind(compiled, [V] * compiled.ufcx_form.rank, V.mesh, None, domains)

    def assemble(self, u: Array, time: float) -> Array:
        self._set(u, time)
        self._vector.array[:] = 0.0
        self._everywhere.add_to(self._vector.array)
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[: self._owned].copy()

    def jacobian(self, u: Array, time: float) -> PETSc.Mat:
        self._set(u, time)
        mat = assemble_matrix(self._jacobian)
        mat.assemble()
        return mat

    def rates(self, u: Array, time: float) -> Array:
        """f, (f(u) - f(0))/u, ∂f/∂u and ∂n/∂u at the midpoints of the owned cells."""
        self._set(u, time)
        return self._rates.eval(self.source.V.mesh, self._cells)[:, 0].T

    @cached_property
    def directional(self) -> tuple["fem.forms.CompiledForm", fem.Function]:
        """The form N'(u) w, and the function w."""
        direction = fem.Function(self.source.V)
        return self._linearized(direction), direction

    @cached_property
    def _jacobian(self) -> fem.Form:
        return self.on_cells(self._linearized(ufl.TrialFunction(self.source.V)), self._cells)

    @cached_property
    def _slope(self) -> Expr:
        u = self.source.u
        return derivative(lambda w: ufl.replace(self.integrand, {u: w}), u)

    def _linearized(self, direction: Expr) -> "fem.forms.CompiledForm":
        V, slope = self.source.V, ufl.min_value(self._slope, self.steepest)
        return compile_form(V.mesh.comm, slope * direction * ufl.TestFunction(V) * self._dx)

    @cached_property
    def _rates(self) -> fem.Expression:
        f, u = self.source, self.source.u
        rates = ufl.as_vector([f(u), growth_rate(f, u), derivative(f, u), self._slope])
        return at_midpoints(f.V.mesh, rates)

    def _set(self, u: Array, time: float) -> None:
        self.source.u.x.array[: self._owned] = u
        self.source.u.x.scatter_forward()
        self.source.time.value = time


class Assembler:
    """A linear form on some cells, to be assembled many times."""

    def __init__(
        self, reaction: Reaction, compiled: "fem.forms.CompiledForm", cells: Indices
    ) -> None:
        self._form, u = reaction.on_cells(compiled, cells), reaction.source.u
        self._packed = None
        # DOLFINx allocates the cells' values anew each time. For u alone, refilling is simple.
        if [c is u for c in compiled.ufl_form.coefficients()] == [True]:
            self._packed, self._state = fem.pack_coefficients(self._form), u.x.array
            self._nodes = u.function_space.dofmap.list[cells].astype(np.intp)

    def add_to(self, vector: Array) -> None:
        for values in (self._packed or {}).values():
            if values.size:
                self._state.take(self._nodes, out=values, mode="clip")
        fem.assemble_vector(vector, self._form, None, self._packed)


def derivative(f: Callable[[Expr], Expr], u: Expr) -> Expr:
    variable = ufl.variable(u)
    return ufl.algorithms.expand_derivatives(ufl.diff(f(variable), variable))


def growth_rate(f: Callable[[Expr], Expr], u: fem.Function) -> Expr:
    """(f(u) - f(0))/u, or its limit f'(0) where the difference is lost to round-off."""
    # A Constant, as UFL would fold a literal zero and stumble on ln(0) or 1/0.
    zero = fem.Constant(u.function_space.mesh, 0.0)
    at_zero, slope = (
        ufl.conditional(ufl.lt(abs(value), 1e300), value, 0.0)
        for value in (f(zero), derivative(f, zero))
    )
    change = f(u) - at_zero
    resolved = ufl.gt(abs(change) + abs(slope * u), 1e-8 * abs(at_zero))
    return ufl.conditional(resolved, change / u, slope)


def _without_small_powers(source: Expr) -> Expr:
    """Write u**3 as u*u*u: C's pow would double the cost of assembly."""
    products = {}
    for power in extract_type(source, ufl.classes.Power):
        base, exponent = power.ufl_operands
        if isinstance(exponent, ufl.classes.IntValue) and 2 <= int(exponent) <= 6:
            products[power] = math.prod([base] * int(exponent))
    return ufl.replace(source, products) if products else source


def _call(source: Callable, **symbols: Expr) -> Any:
    names = required_parameters(source)
    if not set(names) <= set(symbols):
        raise InputError(f"the source's parameters must be named from x, t and u, not {names}")
    try:
        return source(*(symbols[name] for name in names))
    except TypeError as error:
        raise InputError(f"the source must be written with UFL's functions: {error}") from error
