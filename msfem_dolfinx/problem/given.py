"""What users give as data: numbers, Python functions, UFL expressions and DOLFINx objects.

Each is either understood or refused with advice. None is taken for something else.
"""

import inspect
import re
from collections.abc import Callable
from numbers import Real
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_arguments, extract_coefficients, extract_type
from ufl.core.expr import Expr

from ..mesh.geometry import owned_cells
from ..mesh.numbering import node_coordinates
from ..mesh.periodic import periods_of
from ..support.errors import InputError, warn
from ..support.parallel import Array, Indices, shared_failure
from .coefficients import padded
from .forms import expression
from .schedule import Timed

NOT_OF_U = (
    "Only kappa, the capacity, the source, the laws and a Flux may depend on u, by a parameter "
    "that is named u"
)


def required_parameters(function: Callable) -> list[str]:
    return [p.name for p in _parameters(function) if p.default is p.empty]


def _parameters(function: Callable) -> list[inspect.Parameter]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # some compiled functions have no signature
        return []
    return [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def argument_names(name: str, function: Callable) -> list[str]:
    """Which of x and t a function takes, in order. Other names stand for x, then t."""
    names = required_parameters(function)
    meant = (["t", "x"] if names[:1] == ["t"] else ["x", "t"])[: max(len(names), 1)]
    if "u" in names:
        raise InputError(f"{name} is a function of u. {NOT_OF_U}")
    if len(names) > 2 or names[1:] in (["y"], ["z"]):
        raise InputError(
            f"{name} takes ({', '.join(names)}), but gets only x and t: the coordinates are x[0], "
            "x[1] and x[2]"
        )
    if meant == ["x", "t"] and not re.fullmatch(r"t|t[_\d].*|tt|time.*|tau|_.*", names[1]):
        doubt = f"{name} gets the time as {names[1]!r}; name it t if that is meant. {NOT_OF_U}"
        warn(doubt)
    if "t" not in meant and any(p.name == "t" for p in _parameters(function)):
        doubt = f"{name} keeps its default value of t: remove the default if t is the time"
        warn(doubt)
    return meant


def _real(name: str, function: Callable, *arguments: Any) -> np.ndarray:
    """What a NumPy function gives, as an array of reals."""
    try:
        with np.errstate(all="ignore"):
            values = function(*arguments)
        if isinstance(values, Expr):
            raise TypeError("it gave a UFL expression; read a Constant by its .value")
        if values is None:
            raise TypeError("it returned nothing")
        if np.iscomplexobj(values):
            raise InputError(f"{name} is complex; only real scalars are supported")
        masked = isinstance(values, np.ma.MaskedArray)
        return values.astype(float).filled(np.nan) if masked else np.asarray(values, dtype=float)
    except InputError:
        raise
    except (TypeError, ValueError, IndexError, ArithmeticError) as error:
        advice = "It gets the time, as one number"
        if any(np.ndim(argument) for argument in arguments):
            advice = (
                "It gets all points at once, as x of shape (3, n), so write it with NumPy's "
                "functions, and np.where for an if; a function of time must name its argument t"
            )
        raise InputError(f"{name} could not be evaluated ({error}). {advice}") from error


def require_pointwise(name: str, value: Expr, mesh: Mesh) -> None:
    """Refuse an expression that has no value at a point of this mesh."""
    if extract_arguments(value):
        raise InputError(f"{name} holds a trial or test function. {NOT_OF_U}")
    for function in extract_coefficients(value):
        if not isinstance(function, fem.Function) or function.function_space.mesh is not mesh:
            raise InputError(f"{name} lives on another mesh than V: interpolate it to this one")
    if extract_type(value, ufl.classes.GeometricFacetQuantity):
        raise InputError(f"{name} is taken at points, where there is no facet normal or area")
    if isinstance(value, ufl.classes.Condition):
        raise InputError(f"{name} is a comparison: write ufl.conditional(comparison, 1, 0)")
    ours = mesh.ufl_domain()
    domains = ufl.domain.extract_domains(value)
    if len(domains) > 1 or any(
        d.ufl_coordinate_element() != ours.ufl_coordinate_element() for d in domains
    ):
        raise InputError(f"{name} holds coordinates or Constants of another mesh than V's")


def material(name: str, value: Any, mesh: Mesh) -> Any:
    """κ or the capacity, once it is sure to depend on x alone."""
    if isinstance(value, Expr):
        require_pointwise(name, value, mesh)
    if isinstance(value, Expr) or not callable(value):
        return value
    if argument_names(name, value) != ["x"]:
        raise InputError(f"{name} must be a function of x alone: it cannot change with time")

    def checked(x: Array) -> Array:
        values = _real(name, value, x.copy())
        # A law in the temperature, say, treats the three rows of x alike, and gives three rows.
        if values.shape == x.shape and required_parameters(value) != ["x"]:
            try:
                alike = _real(name, value, 1.0).shape == ()
            except (InputError, AttributeError):
                alike = False
            if alike:
                raise InputError(f"{name} gets the coordinates, as x of shape (3, n). {NOT_OF_U}")
        if values.ndim and values.shape[-1] != x.shape[1]:
            raise InputError(f"{name} has shape {values.shape}, not one value for each point")
        return values

    return checked


def is_uniform(value: Any) -> bool:
    """Whether a side's data is plainly the same everywhere."""
    if isinstance(value, Expr):
        return not (
            extract_type(value, ufl.classes.GeometricQuantity) or extract_coefficients(value)
        )
    return not callable(value) or required_parameters(value) == ["t"]


class Amount:
    """One number that may change with time: a number, a Constant, or a function of t.

    Attributes:
        function: What to integrate. It is the user's own if that is `Timed`.
    """

    def __init__(self, name: str, value: Any) -> None:
        self.name, self._value = name, value
        self.timed = callable(value) and not isinstance(value, Expr)
        self.function: Callable[[Any], Any] = value if isinstance(value, Timed) else self
        if isinstance(value, Expr):
            varying = extract_type(value, ufl.classes.GeometricQuantity)
            if (
                value.ufl_shape
                or varying
                or extract_coefficients(value)
                or extract_arguments(value)
            ):
                raise InputError(f"{name} is one number, so of UFL it may hold only Constants")
        elif self.timed and "u" in (names := required_parameters(value)):
            raise InputError(f"{name} is a function of u, but may depend on t alone")
        elif self.timed and len(names) > 1:
            raise InputError(f"{name} takes ({', '.join(names)}), but may depend on t alone")
        elif not (self.timed or isinstance(value, Real)):
            kind = type(value).__name__
            raise InputError(f"{name} must be a number, a Constant or a function of t, not {kind}")

    def __call__(self, time: float) -> float:
        value = self._value
        if isinstance(value, Expr):
            held = extract_type(value, fem.Constant)
            value = ufl.replace(
                value,
                {c: ufl.as_tensor(c.value.tolist()) if c.ufl_shape else float(c) for c in held},
            )
            value = value((0.0, 0.0, 0.0))
        values = _real(self.name, value if self.timed else lambda _: value, time)
        if values.size != 1:
            raise InputError(f"{self.name} has shape {values.shape}, but must be one number")
        if not np.isfinite(number := values.item()):
            raise InputError(f"{self.name} is not finite at t = {time:g}")
        return number


class NodalData:
    """A user's value at chosen nodes. It is read anew at each call, as Constants may change.

    Attributes:
        amount: The value, if it is a function of t alone.
    """

    def __init__(self, name: str, V: fem.FunctionSpace, value: Any, nodes: Indices) -> None:
        self.nodes, self.timed = nodes, False
        self.amount: Amount | None = None
        self._name, self._comm, self._V = name, V.mesh.comm, V
        self._read: Callable[[float], Any]
        self._collect: Callable[[], Array] | None = None
        if isinstance(value, Real):
            self._read = lambda t: float(value)
        elif isinstance(value, fem.DirichletBC):
            values = fem.Function(V).x.array
            self._read = lambda t: (value.set(values), values[nodes])[1]
        elif isinstance(value, Expr):
            require_pointwise(name, value, V.mesh)
            if value.ufl_shape:
                raise InputError(f"{name} must be a scalar, not of shape {value.ufl_shape}")
            if extract_type(value, ufl.classes.ComplexValue):
                raise InputError(f"{name} is complex; only real scalars are supported")
            self._collect = self._evaluator(value)
        elif callable(value):
            names, x = argument_names(name, value), self._points()
            self.timed = "t" in names
            self.amount = Amount(name, value) if names == ["t"] else None
            self._read = self.amount or (
                lambda t: _real(name, value, *(t if n == "t" else x.copy() for n in names))
            )
        else:
            raise InputError(
                f"{name} must be a real number, a UFL expression or a function of x, "
                f"not {type(value).__name__}"
            )

    def __call__(self, time: float) -> Array:
        collected = self._collect() if self._collect else None
        with shared_failure(self._comm):
            values = self._read(time) if collected is None else collected
            if np.shape(values) not in ((), (1,), self.nodes.shape):
                raise InputError(
                    f"{self._name} has shape {np.shape(values)}, not one value for each point; "
                    f"a function of time must name its argument t. {NOT_OF_U}"
                )
            values = np.broadcast_to(values, len(self.nodes))
            if not (finite := np.isfinite(values)).all():
                place = self._points()[:, np.argmin(finite)].round(9).tolist()
                raise InputError(f"{self._name} is not finite at x = {place}, t = {time:g}")
        return values.astype(float)

    def _evaluator(self, value: Expr) -> Callable[[], Array]:
        return _at_nodes(self._V, value, self.nodes)

    def _points(self) -> Array:
        return padded(node_coordinates(self._V)[self.nodes])


def _at_nodes(V: fem.FunctionSpace, value: Expr, nodes: Indices) -> Callable[[], Array]:
    """Evaluates an expression. Where the cells around a node differ, it takes their mean."""
    exact, function = expression(V.mesh, value, V.element.interpolation_points), fem.Function(V)
    spaces = [f.ufl_element().basix_sobolev_space for f in extract_coefficients(value)]
    cellwise = ufl.classes.Derivative, ufl.classes.CellDiameter, ufl.classes.CellVolume
    continuous = all(s == basix.SobolevSpace.H1 for s in spaces) and not periods_of(V.mesh)
    if continuous and not any(extract_type(value, kind) for kind in cellwise):
        return lambda: (function.interpolate(exact), function.x.array[nodes])[1]
    cells = np.arange(owned_cells(V.mesh), dtype=np.int32)
    vertices = V.dofmap.list[cells].ravel()

    def summed(values: Array | None) -> Array:
        function.x.array[:] = np.bincount(vertices, values, len(function.x.array))
        function.x.scatter_reverse(la.InsertMode.add)
        function.x.scatter_forward()
        return function.x.array[nodes]

    return lambda: summed(exact.eval(V.mesh, cells).ravel()) / summed(None)
