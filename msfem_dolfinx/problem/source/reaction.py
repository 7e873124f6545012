"""The vectors and matrices that are assembled from a source."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from ...mesh.geometry import owned_cells
from ...support.parallel import Array, Indices
from ..coefficients import at_midpoints
from ..forms import bind, compile_form
from .batches import batched_loop


class Symbols(Protocol):
    """What a `Reaction` needs of its `Source`."""

    V: fem.FunctionSpace
    u: fem.Function
    capacity: Expr
    dx: ufl.Measure
    depends_on_u: bool

    def __call__(self, u: Expr) -> Expr: ...

    @property
    def rate(self) -> Callable[[Expr], Expr]: ...

    def spread_out(self, vector: Array) -> Array: ...

    def set_time(self, time: float) -> None: ...

    def set_step(self, length: float) -> None: ...


class Reaction:
    """The vector N(u, t) = ∫ n(x, t, u) v dx, where n is f or a scheme's variant of it.

    Attributes:
        steepest: Derivatives of N take ∂n/∂u to be no more than this times the capacity.
    """

    def __init__(self, source: Symbols, integrand: Expr) -> None:
        self.source, self.integrand = source, integrand
        V, mesh = source.V, source.V.mesh
        self._owned = V.dofmap.index_map.size_local
        self._cells = np.arange(owned_cells(mesh))
        self.form = LinearForm(source, integrand)
        self.steepest = fem.Constant(mesh, np.inf)
        self._everywhere = self.form.assembler(self._cells)
        self._vector = la.vector(V.dofmap.index_map)

    def assemble(self, u: Array, time: float) -> Array:
        self._set(u, time)
        return self.assembled()

    def assembled(self) -> Array:
        """The vector, with the symbols as they stand."""
        self._vector.array[:] = 0.0
        self._everywhere(self._vector.array)
        self._vector.scatter_reverse(la.InsertMode.add)
        return self.source.spread_out(self._vector.array[: self._owned])

    def jacobian(self, u: Array, time: float, like: PETSc.Mat) -> PETSc.Mat:
        """Copying the pattern of `like` is cheaper than finding it again."""
        self._set(u, time)
        mat = assemble_matrix(like.duplicate(), self._jacobian)
        mat.assemble()
        return mat

    def rates(self, u: Array, time: float) -> Array:
        """f, and over the capacity ∂f/∂u, ∂n/∂u and the `Rate`, at the owned cells' midpoints."""
        self._set(u, time)
        return self._rates.eval(self.source.V.mesh, self._cells)[:, 0].T

    @cached_property
    def directional(self) -> tuple["LinearForm", fem.Function]:
        """The form N'(u) w, and the function w."""
        direction = fem.Function(self.source.V)
        return LinearForm(self.source, self._limited_slope * direction), direction

    @cached_property
    def _jacobian(self) -> fem.Form:
        V = self.source.V
        form = self._limited_slope * ufl.TrialFunction(V) * ufl.TestFunction(V) * self.source.dx
        return _on_cells(compile_form(V.mesh.comm, form), V, self._cells)

    @cached_property
    def _slope(self) -> Expr:
        u = self.source.u
        return derivative(lambda w: ufl.replace(self.integrand, {u: w}), u)

    @property
    def _limited_slope(self) -> Expr:
        return ufl.min_value(self._slope, self.steepest * self.source.capacity)

    @cached_property
    def _rates(self) -> fem.Expression:
        f, u, capacity = self.source, self.source.u, self.source.capacity
        slopes = [slope / capacity for slope in (derivative(f, u), self._slope, f.rate(u))]
        return at_midpoints(f.V.mesh, ufl.as_vector([f(u), *slopes]))

    def _set(self, u: Array, time: float) -> None:
        self.source.u.x.array[: self._owned] = u
        self.source.u.x.scatter_forward()
        self.source.set_time(time)


class LinearForm:
    """∫ n v dx, compiled for any set of cells. Making it is collective."""

    def __init__(self, source: Symbols, integrand: Expr) -> None:
        self._u, V = source.u, source.V
        self.compiled = compile_form(V.mesh.comm, integrand * ufl.TestFunction(V) * source.dx)
        self.loop = batched_loop(self.compiled, V)

    def assembler(self, cells: Indices) -> Callable[[Array], None]:
        """What adds the form on these cells to a vector, as often as it is called."""
        u, cells = self._u, cells.astype(np.int32)
        if self.loop:
            return self.loop(cells)
        form = _on_cells(self.compiled, u.function_space, cells)
        if [c is u for c in self.compiled.ufl_form.coefficients()] != [True]:
            return lambda vector: fem.assemble_vector(vector, form)
        # DOLFINx allocates the cells' values anew each time. For u alone, refilling is simple.
        packed, state = fem.pack_coefficients(form), u.x.array
        nodes = u.function_space.dofmap.list[cells].astype(np.intp)

        def add_to(vector: Array) -> None:
            for values in packed.values():
                if values.size:
                    state.take(nodes, out=values, mode="clip")
            fem.assemble_vector(vector, form, None, packed)

        return add_to


def _on_cells(compiled: "fem.forms.CompiledForm", V: fem.FunctionSpace, cells: Indices) -> fem.Form:
    domains = {fem.IntegralType.cell: [(1, cells.astype(np.int32))]}
    return bind(compiled, [V] * compiled.ufcx_form.rank, V.mesh, None, domains)


def derivative(f: Callable[[Expr], Expr], u: Expr) -> Expr:
    variable = ufl.variable(u)
    value = map_expr_dag(_Saturated(), ufl.as_ufl(f(variable)))
    return without_variables(ufl.algorithms.expand_derivatives(ufl.diff(value, variable)))


class _Saturated(MultiFunction):
    """Far from a sharp switch, the slope of its tanh or its logistic would be ∞ over ∞."""

    expr = MultiFunction.reuse_if_untouched

    def tanh(self, _: Expr, x: Expr) -> Expr:
        return ufl.tanh(ufl.min_value(ufl.max_value(x, -100.0), 100.0))

    def exp(self, _: Expr, x: Expr) -> Expr:
        return ufl.exp(ufl.min_value(x, 300.0))


def without_variables(value: Expr) -> Expr:
    """A variable's label is new each time, and would make FFCx compile each problem afresh."""
    return map_expr_dag(_WithoutVariables(), value)


class _WithoutVariables(MultiFunction):
    """UFL's `strip_variables` would visit a shared part once for each of its uses."""

    expr = MultiFunction.reuse_if_untouched

    def variable(self, _: Expr, value: Expr, label: Expr) -> Expr:
        return value
