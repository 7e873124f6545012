"""Boundary conditions, as values at nodes that may change with time."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import exterior_facet_indices, locate_entities_boundary

from ..mesh.numbering import node_coordinates
from ..support.errors import InputError
from ..support.parallel import Array, Indices, Mask, shared_failure
from .coefficients import padded
from .forms import QUADRATURE_DEGREE, bind, compile_form, expression


@dataclass(frozen=True)
class Dirichlet:
    """u = `value` on `facets`.

    Attributes:
        facets: Local facet indices, or a function of `x` that marks boundary facets as for
            `locate_entities_boundary`. None stands for the whole boundary.
        value: A number, a UFL expression, or a NumPy function of `x`, of `t` or of both.
    """

    facets: Indices | Callable[[Array], Mask] | None = None
    value: Any = 0.0


@dataclass(frozen=True)
class Flux:
    """κ ∂u/∂n = `value` on `facets`, with n pointing outward. Takes what `Dirichlet` takes."""

    facets: Indices | Callable[[Array], Mask] | None = None
    value: Any = 0.0


def required_parameters(function: Callable) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return [p.name for p in named if p.default is p.empty]


def _argument_names(function: Callable) -> list[str]:
    """Which of x and t a function takes, in order. Other names stand for x, then t."""
    names = required_parameters(function)
    return (["t", "x"] if names[:1] == ["t"] else ["x", "t"])[: max(len(names), 1)]


class NodalData:
    """A user's value at chosen nodes. It is read anew at each call, as Constants may change."""

    def __init__(self, name: str, V: fem.FunctionSpace, value: Any, nodes: Indices) -> None:
        self.nodes, self.timed = nodes, False
        self._name, self._comm = name, V.mesh.comm
        self._x = x = padded(node_coordinates(V)[nodes])
        self._read: Callable[[float], Any]
        if isinstance(value, Real):
            self._read = lambda t: value
        elif isinstance(value, fem.DirichletBC):
            values = fem.Function(V).x.array
            self._read = lambda t: (value.set(values), values[nodes])[1]
        elif isinstance(value, ufl.core.expr.Expr):
            if value.ufl_shape:
                raise InputError(f"{name} must be a scalar, not of shape {value.ufl_shape}")
            if isinstance(value, fem.Function) and value.function_space.mesh is not V.mesh:
                raise InputError(f"{name} lives on another mesh than V")
            points, function = V.element.interpolation_points, fem.Function(V)
            exact = expression(V.mesh, value, points)
            self._read = lambda t: (function.interpolate(exact), function.x.array[nodes])[1]
        elif callable(value):
            names = _argument_names(value)
            self.timed = "t" in names
            self._read = lambda t: value(*({"x": x, "t": t}[name] for name in names))
        else:
            raise InputError(
                f"{name} must be a real number, a UFL expression or a function of x, "
                f"not {type(value).__name__}"
            )

    def __call__(self, time: float) -> Array:
        with shared_failure(self._comm), np.errstate(all="ignore"):
            values = self._read(time)
            if np.shape(values) not in ((), (1,), self.nodes.shape):
                raise InputError(
                    f"{self._name} has shape {np.shape(values)}, not one value for each point; "
                    "a function of time must name its argument t"
                )
            values = np.broadcast_to(values, len(self.nodes))
            if np.iscomplexobj(values):
                raise InputError(f"{self._name} is complex; only real scalars are supported")
            if not (finite := np.isfinite(values)).all():
                place = self._x[:, np.argmin(finite)].round(9).tolist()
                raise InputError(f"{self._name} is not finite at x = {place}, t = {time:g}")
        return values.astype(float)


class Boundary:
    """All conditions of a problem. Facets without one have no flow.

    Attributes:
        fixed: The owned Dirichlet nodes.
        loaded: The owned nodes on facets with a flux.
    """

    def __init__(self, V: fem.FunctionSpace, conditions: Sequence[Any]) -> None:
        self._V, self._owned = V, V.dofmap.index_map.size_local
        self._values: list[NodalData] = []
        self._fluxes: list[tuple[NodalData, fem.Form]] = []
        if not isinstance(conditions, Iterable):
            raise InputError("bcs must be a list of conditions, as in bcs=[Dirichlet()]")
        for condition in conditions:
            if isinstance(condition, fem.DirichletBC):
                if not V._cpp_object.contains(condition.function_space):
                    raise InputError("a DirichletBC lives on another function space than V")
                self._add_value(condition, condition.dof_indices()[0])
            elif isinstance(condition, Dirichlet):
                self._add_value(condition.value, self._nodes_on(self._facets(condition)))
            elif isinstance(condition, Flux):
                self._add_flux(condition)
            else:
                kind = type(condition).__name__
                raise InputError(f"bcs holds a {kind}, not a DirichletBC, Dirichlet or Flux")
        fluxes = [data for data, _ in self._fluxes]
        self.fixed, self.loaded = self._union(self._values), self._union(fluxes)
        self.timed = any(data.timed for data in self._values + fluxes)
        for data in fluxes:
            if not V.mesh.comm.allreduce(len(np.setdiff1d(self._union([data]), self.fixed))):
                raise InputError("a flux would have no effect: all its nodes have Dirichlet values")
        self.has_dirichlet = V.mesh.comm.allreduce(len(self.fixed)) > 0

    def values(self, time: float) -> Array:
        """u at the `fixed` nodes. Where conditions meet, the later one holds."""
        values = np.zeros(len(self.fixed))
        for data in self._values:
            values[np.searchsorted(self.fixed, data.nodes)] = data(time)
        return values

    def load(self, time: float) -> Array:
        """∫ q v ds at the `loaded` nodes."""
        if not self._fluxes:
            return np.zeros(0)
        for data, form in self._fluxes:
            self._flux.x.array[data.nodes] = data(time)
            fem.assemble_vector(self._load.array, form)
        self._load.scatter_reverse(la.InsertMode.add)
        load = self._load.array[self.loaded]
        self._load.array[self.loaded] = self._load.array[self._owned :] = 0.0
        return load

    def _union(self, data: list[NodalData]) -> Indices:
        nodes = np.unique(np.concatenate([np.zeros(0, dtype=np.int32), *(d.nodes for d in data)]))
        return nodes[nodes < self._owned]

    def _facets(self, condition: Dirichlet | Flux) -> Indices:
        mesh, topology, facets = self._V.mesh, self._V.mesh.topology, condition.facets
        topology.create_connectivity(topology.dim - 1, topology.dim)
        kind = type(condition).__name__
        advice = f"the first argument of {kind} is its facets; a value goes as {kind}(value=...)"
        if facets is None:
            facets = exterior_facet_indices(topology)
        elif callable(facets):
            with shared_failure(mesh.comm):
                if np.asarray(facets(mesh.geometry.x.T)).dtype.kind not in "biu":
                    raise InputError(f"a function that marks facets must give booleans: {advice}")
            facets = locate_entities_boundary(mesh, topology.dim - 1, facets)
        elif mesh.comm.allreduce(np.ndim(facets) != 1 or not _holds_indices(np.asarray(facets))):
            raise InputError(f"facets must be a list of indices: {advice}")
        if not mesh.comm.allreduce(len(facets)):
            raise InputError(f"a {kind} condition holds no facet")
        return np.unique(facets).astype(np.int32)

    def _nodes_on(self, facets: Indices) -> Indices:
        return fem.locate_dofs_topological(self._V, self._V.mesh.topology.dim - 1, facets)

    def _add_value(self, value: Any, nodes: Indices) -> None:
        owned = nodes[nodes < self._owned]
        self._values.append(NodalData("a Dirichlet value", self._V, value, owned))

    def _add_flux(self, flux: Flux) -> None:
        V, mesh, kind = self._V, self._V.mesh, fem.IntegralType.exterior_facet
        if not self._fluxes:
            self._flux, self._load = fem.Function(V), fem.Function(V).x
            ds = ufl.ds(1, domain=mesh, degree=QUADRATURE_DEGREE)
            self._compiled = compile_form(mesh.comm, self._flux * ufl.TestFunction(V) * ds)
        topology, facets = mesh.topology, self._facets(flux)
        if isinstance(flux.value, Real) and flux.value == 0:  # no flow is the default
            return
        data = NodalData("a flux", V, flux.value, self._nodes_on(facets))
        topology.create_connectivity(topology.dim, topology.dim - 1)
        owned = facets[facets < topology.index_map(topology.dim - 1).size_local]
        if mesh.comm.allreduce(len(np.setdiff1d(owned, exterior_facet_indices(topology)))):
            raise InputError("a flux is given on facets that are not on the boundary")
        entities = fem.compute_integration_domains(kind, topology, owned)
        self._fluxes.append((data, bind(self._compiled, [V], mesh, None, {kind: [(1, entities)]})))


def _holds_indices(array: np.ndarray) -> bool:
    return array.dtype.kind in "iu" or not array.size
