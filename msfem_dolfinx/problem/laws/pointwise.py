"""Laws at points. UFL gives their derivatives, and NumPy their values."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ...mesh.geometry import owned_cells
from ...support.errors import InputError
from ...support.parallel import Array
from ..forms import expression
from ..source.reaction import derivative, without_variables
from ..source.signals import OPERATIONS, is_uniform
from ..source.source import Source, decided_inside_cells

Values = Sequence[Array]


class Parameters:
    """The largest parts of some laws that hold the place, and neither a field nor t.

    They are worked out once. A law takes them as rows, with an entry for each of its points.
    """

    def __init__(self, source: Source) -> None:
        self.source, self.symbols = source, dict[Expr, Expr]()

    def replaced(self, part: Expr) -> Expr:
        """The same with a symbol for each parameter."""
        split = self.source.splitter

        @cache
        def visit(node: Expr) -> Expr:
            if is_uniform(node) or (node._ufl_is_terminal_ and split.holds_u(node)):
                return node
            if split.holds_u(node) or split.holds_time(node):
                return node._ufl_expr_reconstruct_(*map(visit, node.ufl_operands))
            if isinstance(node, classes.Condition):
                return ufl.gt(visit(ufl.conditional(node, 1.0, 0.0)), 0.5)
            return self.symbols.setdefault(node, ufl.Constant(self.source.V.mesh.ufl_domain()))

        return visit(expand_indices(without_variables(expand_derivatives(part))))

    def in_cells(self) -> Array:
        """At the nodes of each owned cell: [cell, node, parameter]."""
        V, cells = self.source.V, np.arange(owned_cells(self.source.V.mesh), dtype=np.int32)
        if not self.symbols:
            return np.zeros((len(cells), V.dofmap.list.shape[1], 0))
        parts = decided_inside_cells(ufl.as_vector(list(self.symbols)), V.mesh)
        return expression(V.mesh, parts, V.element.interpolation_points).eval(V.mesh, cells)


class Law:
    """A function of the fields. It reads t and the Constants as they stand.

    Attributes:
        name: For messages.
        slopes: Its derivative by each field that it holds, under that field's number.
        is_linear: Whether those hold neither a field nor t.
    """

    def __init__(self, name: str, given: Expr, parameters: Parameters) -> None:
        source, self.name = parameters.source, name
        law, split, fields = parameters.replaced(given), source.splitter, source.fields
        self._run = _program(name, law, fields, parameters)
        slopes = {
            k: derivative(lambda w, field=field: ufl.replace(law, {field: w}), field)  # type: ignore[misc]
            for k, field in enumerate(fields)
            if any(node is field for node in unique_post_traversal(law))
        }
        self.slopes = {k: _program(name, s, fields, parameters) for k, s in slopes.items()}
        self.is_linear = not any(map(split.holds_u, slopes.values())) and not (
            split.holds_time(given)
            or any(
                isinstance(n, classes.Condition) and split.holds_u(n)
                for n in unique_post_traversal(law)
            )
        )

    def __call__(self, fields: Values, parameters: Array) -> Array:
        return self._run(fields, parameters)

    def slope(self, field: int, fields: Values, parameters: Array) -> Array:
        """It is taken as zero where it is not finite, as that of a root is at the end."""
        if field not in self.slopes:
            return np.zeros(len(fields[0]))
        return np.nan_to_num(self.slopes[field](fields, parameters), posinf=0.0, neginf=0.0)


def _program(
    name: str, law: Expr, fields: Sequence[fem.Function], parameters: Parameters
) -> Callable[[Values, Array], Array]:
    def reader(node: Any) -> Callable[[Values, Array], Any]:
        if found := [k for k, field in enumerate(fields) if node is field]:
            return lambda values, _: values[found[0]]
        if found := [k for k, symbol in enumerate(parameters.symbols.values()) if node is symbol]:
            return lambda _, rows: rows[found[0]]
        if isinstance(node, fem.Constant):
            held = node.value
            return lambda *_: held
        number = tuple(map(int, node)) if isinstance(node, classes.MultiIndex) else float(node)
        return lambda *_: number

    nodes = list(unique_post_traversal(law))
    if odd := [n for n in nodes if n.ufl_operands and type(n) not in OPERATIONS]:
        raise InputError(f"{name} cannot hold UFL's {type(odd[0]).__name__} of a field or of t")
    places = {node: k for k, node in enumerate(nodes)}
    steps = [
        (OPERATIONS[type(n)] if n.ufl_operands else reader(n), [places[o] for o in n.ufl_operands])
        for n in nodes
    ]

    def run(values: Values, rows: Array) -> Array:
        found: list[Any] = []
        with np.errstate(all="ignore"):
            for work, operands in steps:
                found.append(
                    work(*[found[k] for k in operands]) if operands else work(values, rows)
                )
        return found[-1] if np.ndim(found[-1]) else np.full(len(values[0]), found[-1], dtype=float)

    return run
