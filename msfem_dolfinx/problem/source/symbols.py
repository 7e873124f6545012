"""Calls the user's source function once, with symbols that refuse to pass for numbers."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ...support.errors import InputError
from ..given import Amount, required_parameters
from ..schedule import Timed

HOW_TO_WRITE = (
    "It is called once, with x, t and u as symbols, so it must be written with UFL's functions: "
    "ufl.exp(u) for math.exp(u), ufl.max_value(u, 0) for max(u, 0), and "
    "ufl.conditional(t < 1, a, b) for an if. Any Python function g of t alone goes in as "
    "t.follow(g), as in t.follow(lambda s: np.interp(s, times, rates))"
)


class Followed(fem.Constant):
    """A Constant that assembly keeps at `function(time)`."""

    def __init__(self, mesh: Any, function: Callable[[Any], Any]) -> None:
        super().__init__(mesh, 0.0)
        self.function = Amount("a function of t in the source", function).function


class _Symbol:
    """Python would take any symbol to be true, and equal to no number."""

    def __bool__(self) -> bool:
        if not inspect.stack(0)[1].frame.f_globals.get("__name__", "").startswith("ufl."):
            raise TypeError("t or u is used as a truth value")
        return True

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Real):
            raise TypeError("t or u is compared with == or !=, for which UFL has ufl.eq and ufl.ne")
        return self is other

    def __ne__(self, other: object) -> bool:
        return not self == other


class _Time(_Symbol, ufl.Constant):
    __hash__ = ufl.Constant.__hash__

    def __init__(self, mesh: Any) -> None:
        ufl.Constant.__init__(self, mesh.ufl_domain())
        self._mesh, self._followed = mesh, dict[int, tuple[Callable, Followed]]()

    def follow(self, function: Callable[[Any], Any]) -> Expr:
        """What stands for `function(t)`, where that is any Python function of one number."""
        if not callable(function) or isinstance(function, Expr):
            raise InputError(f"t.follow takes a function of one number, not {function!r:.60}")
        if id(function) not in self._followed:
            plain = function if isinstance(function, Timed) else lambda t: function(t)
            self._followed[id(function)] = function, Followed(self._mesh, plain)
        return self._followed[id(function)][1]


class _State(_Symbol, ufl.Coefficient):
    __hash__ = ufl.Coefficient.__hash__

    def __init__(self, V: fem.FunctionSpace) -> None:
        ufl.Coefficient.__init__(self, V)
        self.function_space = V


class Symbols:
    """What stands for the fields and for t in one field's formulas.

    Attributes:
        named: Those of all fields by their names, if there are several.
        fields: The same as a list, or else `u` alone.
    """

    def __init__(
        self, V: fem.FunctionSpace, named: Mapping[str, fem.Function] | None = None, own: str = ""
    ) -> None:
        self.named, self.mesh, self.time = dict(named or {}), V.mesh, fem.Constant(V.mesh, 0.0)
        self.u = self.named[own] if named else fem.Function(V)
        self.fields = list(self.named.values()) or [self.u]
        self._by_name = {"t": self.time, "u": self.u} | self.named

    def traced(self, function: Callable, what: str = "the source") -> Any:
        """What `function` makes of those of x, t, u and the fields that it names, or of all."""
        V = self.u.function_space
        symbols: dict[str, Any] = {name: _State(V) for name in self._by_name}
        symbols |= {"x": ufl.SpatialCoordinate(V.mesh), "t": _Time(V.mesh)}
        names = list(symbols) if takes_all(function) else required_parameters(function)
        if not set(names) <= set(symbols):
            known = ", ".join(["x", "t", *self.named])
            raise InputError(
                f"{what}'s parameters must be named from {known} and u, not {names}. {HOW_TO_WRITE}"
            )
        try:
            with _no_numbers():
                result = _called(function, {name: symbols[name] for name in names})
        except InputError:
            raise
        except Exception as error:
            if names != ["t"] or not _gives_a_number(function):
                cause = str(error).rstrip(".")
                raise InputError(f"{what} cannot be followed ({cause}). {HOW_TO_WRITE}") from error
            result = symbols["t"].follow(lambda t: _called(function, {"t": t}))
        if isinstance(result, np.ndarray) and not result.ndim:
            result = result.item()
        if isinstance(result, list | tuple) and any(isinstance(part, Expr) for part in result):
            result = ufl.as_vector(result)
        if isinstance(result, Expr):
            return ufl.replace(result, {symbols[n]: ours for n, ours in self._by_name.items()})
        return result

    def function_of(self, formula: Expr) -> Any:
        """The inverse of `traced`."""

        def function(**symbols: Expr) -> Expr:
            return ufl.replace(formula, {ours: symbols[n] for n, ours in self._by_name.items()})

        return function


def takes_all(function: Callable) -> bool:
    """Whether its only parameter is like `**symbols`."""
    with suppress(ValueError):  # some compiled functions have no signature
        kinds = [p.kind for p in inspect.signature(function).parameters.values()]
        return kinds == [inspect.Parameter.VAR_KEYWORD]
    return False


def _called(function: Callable, arguments: dict[str, Any]) -> Any:
    if takes_all(function):
        return function(**arguments)
    parameters = inspect.signature(function).parameters if arguments else {}
    named = {n: a for n, a in arguments.items() if parameters[n].kind is parameters[n].KEYWORD_ONLY}
    return function(*(a for n, a in arguments.items() if n not in named), **named)


def _gives_a_number(function: Callable) -> bool:
    """Whether this is an ordinary function of t. It need not be defined at t = 0."""
    for time in (0.0, 1.0):
        try:
            with _no_numbers(), np.errstate(all="ignore"):
                value = _called(function, {"t": time})
        except Exception:
            continue
        return not isinstance(value, Expr) and np.asarray(value).dtype.kind in "biuf"
    return False


@contextmanager
def _no_numbers() -> Iterator[None]:
    """Keep UFL from turning what varies into a float.

    It would give the value at one instant, or recurse without end. It swallows errors in doing
    so, and has no hook for that, so its method is replaced for the time of the call.
    """
    original = Expr.__float__
    varying = _Time, Followed, ufl.Coefficient, ufl.classes.GeometricQuantity

    def checked(expression: Expr) -> float:
        if any(isinstance(t, varying) for t in extract_type(expression, ufl.classes.Terminal)):
            raise TypeError("it needs a number where it has x, t, u or a Function")
        return original(expression)

    patched: tuple[Any, Any] = Expr, Followed
    patched[0].__float__ = patched[1].__float__ = checked
    try:
        yield
    finally:
        patched[0].__float__ = original
        del patched[1].__float__
