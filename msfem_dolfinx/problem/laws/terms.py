"""The laws of one field, as a user gives them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr

from ...support.errors import InputError
from ...support.parallel import extremes
from ..coefficients import in_cells
from ..conditions import Flux
from ..given import require_pointwise, required_parameters
from ..source.symbols import Symbols, takes_all
from ..source.terms import Splitter
from ..wells import Well

# Gauss's points for the integral of a capacity that is written in u.
INTEGRAL_POINTS = 24


class Coupling(NamedTuple):
    """A field's place among several.

    Attributes:
        symbols: For each field, what stands for it in formulas.
        wells: The names of each field's wells.
        whole: Gives the problem of them all.
    """

    name: str
    symbols: Mapping[str, fem.Function]
    wells: Mapping[str, Sequence[str]]
    steady: bool
    whole: Callable[[], Any]


@dataclass
class Laws:
    """Those of d/dt [c storage] - div(κ mobility (∇u + gravity)) + div(velocity u), in UFL.

    Attributes:
        formulas: The mobility, the storage, the velocity and the fluxes, by their names. One that
            is `"capacity"` is what the storage's slope must be.
        labels: What a message calls each.
        flow: The field whose flux is the velocity.
        injected: For some wells, the value of what they inject.
    """

    formulas: dict[str, Expr] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    gravity: Any = None
    flow: str | None = None
    injected: dict[str, Any] = field(default_factory=dict)

    @property
    def advects(self) -> bool:
        return bool(self.flow) or "velocity" in self.formulas

    def add(self, name: str, label: str, given: Any, symbols: Symbols, size: int = 0) -> None:
        value = symbols.traced(given, label) if is_function(given) else given
        if isinstance(value, list | tuple | np.ndarray):
            value = ufl.as_vector(list(value))
        value = ufl.as_ufl(float(value)) if isinstance(value, Real) else value
        if not isinstance(value, Expr) or value.ufl_shape != (size,) * bool(size):
            kind = f"have {size} entries" if size else "be a number or a scalar UFL expression"
            raise InputError(f"{label} must {kind}, or be a function that gives that")
        require_pointwise(label, value, symbols.mesh)
        text = getattr(given, "text", None)
        self.formulas[name], self.labels[name] = value, label + (f' "{text}"' if text else "")


def is_function(given: Any) -> bool:
    return callable(given) and not isinstance(given, Expr)


def takes(given: Any, names: Sequence[str]) -> bool:
    """Whether this is a function that asks for one of these, or for all symbols."""
    return is_function(given) and (
        takes_all(given) or bool(set(required_parameters(given)) & set(names))
    )


def laws_of(
    given: dict[str, Any], symbols: Symbols, coupling: Coupling | None
) -> tuple[Laws | None, list, dict[str, Well]]:
    """Any in a `Problem`'s arguments, and the conditions and wells that are left."""
    laws, dim, velocity = Laws(), symbols.mesh.geometry.dim, given["velocity"]
    for name in ("mobility", "storage"):
        if given[name] is not None:
            laws.add(name, f"the {name}", given[name], symbols)
    if slope := getattr(given["storage"], "slope", None):
        laws.add("capacity", "the capacity", slope, symbols)
    if given["gravity"] is not None:
        laws.gravity = np.array(getattr(given["gravity"], "value", given["gravity"]), dtype=float)
        if laws.gravity.shape != (dim,) or not np.isfinite(laws.gravity).all():
            raise InputError(f"gravity must be {dim} finite numbers")
    if isinstance(velocity, str):
        if not coupling or velocity not in set(coupling.symbols) - {coupling.name}:
            raise InputError(f"the velocity names {velocity!r}, which is no other field")
        laws.flow = velocity
    elif velocity is not None:
        laws.add("velocity", "the velocity", velocity, symbols, dim)
        if Splitter(symbols.fields, symbols.time).holds_u(laws.formulas["velocity"]):
            raise InputError("the velocity may not hold a field: name the one whose flux it is")
    bcs, wells = given["bcs"], dict(given["wells"])
    if isinstance(bcs, list):
        bcs = list(bcs)
        for k, side in enumerate(bcs):
            if isinstance(side, Flux) and takes(side.value, ["u", *symbols.named]):
                laws.add(
                    f"flux {k}", f"the flux of {side.name or f'bcs[{k}]'}", side.value, symbols
                )
                bcs[k] = replace(side, value=1.0)  # its term then has the side's areas
    for name, well in given["wells"].items() if laws.advects else ():
        if getattr(well, "value", None) is None:
            continue
        if well.rate is not None:
            laws.injected[name], wells[name] = well.value, replace(well, value=None)
        elif coupling and name in coupling.wells.get(laws.flow or "", ()):
            laws.injected[name] = wells.pop(name).value
    has_any = laws.formulas or laws.gravity is not None
    return laws if coupling or has_any else None, bcs, wells


def separated(given: dict[str, Any], symbols: Symbols) -> dict[str, Any]:
    """A `Problem`'s arguments, with what κ and c hold of a field or of t moved into laws."""
    changes, varying = dict[str, Any](), ["t", "u", *symbols.named]
    split = Splitter(symbols.fields, symbols.time)
    for name, law in (("kappa", "mobility"), ("capacity", "storage")):
        if not takes(given[name], varying):
            continue
        fixed, factor = _factors(ufl.as_ufl(symbols.traced(given[name], name)), split)
        if factor.ufl_shape:
            raise InputError(f"{name} must be a tensor of x alone, times a scalar")
        fixed, factor = _scaled(fixed, factor, symbols, split)
        other = ufl.as_ufl(symbols.u if law == "storage" else 1.0)
        if given[law] is not None:
            other = symbols.traced(given[law], law) if is_function(given[law]) else given[law]
        changes[name], changes[law] = fixed, symbols.function_of(factor * other)
        if law == "storage" and split.holds_u(factor):
            if given[law] is not None:
                raise InputError("a capacity in u and a storage say the same thing: give one")
            points, weights = np.polynomial.legendre.leggauss(INTEGRAL_POINTS)
            u = symbols.u
            rule = zip(((points + 1) / 2).tolist(), (weights / 2).tolist(), strict=True)
            changes[law] = symbols.function_of(
                u * sum(w * ufl.replace(factor, {u: s * u}) for s, w in rule)
            )
            changes[law].slope = symbols.function_of(factor)
    return given | changes


def _factors(value: Expr, split: Splitter) -> tuple[Expr, Expr]:
    """That which holds neither a field nor t, and the rest."""
    one, operands = ufl.as_ufl(1.0), value.ufl_operands
    if not (split.holds_u(value) or split.holds_time(value)):
        return value, one
    if isinstance(value, classes.ComponentTensor):  # a scalar times a tensor
        fixed, factor = _factors(operands[0], split)
        if not factor.ufl_free_indices:
            return ufl.as_tensor(fixed, operands[1].indices()), factor
    if isinstance(value, classes.Product | classes.Division):
        (a, p), (b, q) = (_factors(operand, split) for operand in operands)
        return (a * b, p * q) if isinstance(value, classes.Product) else (a / b, p / q)
    return one, value


def _scaled(fixed: Expr, factor: Expr, symbols: Symbols, split: Splitter) -> tuple[Expr, Expr]:
    """Where the factor holds the contrast, as in κ(x) + u, its value at one state moves out."""
    for level in (0.0, 1.0) if split.holds_place(factor) else ():
        there = ufl.replace(
            factor, dict.fromkeys(symbols.fields, fem.Constant(symbols.mesh, level))
        )
        there = ufl.replace(there, {symbols.time: fem.Constant(symbols.mesh, 0.0)})
        try:
            values = in_cells(symbols.mesh, there, "capacity")
        except InputError:
            continue
        low, high = extremes(symbols.mesh.comm, np.nan_to_num(values))
        if low > 0 and high < 1e300 and not split.holds_time(there):
            return fixed * there, factor / there
    return fixed, factor
