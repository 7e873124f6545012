"""The user's source at a list of points, by a kernel that FFCx compiles from its UFL."""

import math
from collections.abc import Callable

import basix
import basix.ufl
import cffi
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ...mesh.box import box_mesh
from ...problem.forms import expression
from ...problem.problem import Problem
from ...problem.source import Reaction
from ...problem.source.narrow import own_rule
from ...support.parallel import Array, Indices

_FFI = cffi.FFI()
# FFCx reads a value at one point by a sum over all points, so a kernel's cost would grow as their
# square. Each of its points therefore carries this many values. More are slow to compile.
LANES = 8


def quadrature_points(problem: Problem) -> Array:
    """Where the source is evaluated, in the reference cell."""
    return own_rule(problem.mesh, problem.source.quadrature_degree, problem.lumped)[0]


def constant_values(reaction: Reaction) -> Array:
    """The integrand's Constants as they stand, in the order in which a `Kernel` takes them."""
    return np.concatenate([[], *(np.ravel(c.value) for c in extract_constants(reaction.integrand))])


def _fields(reaction: Reaction) -> tuple[Expr, list[Expr]]:
    """The integrand, and its largest parts that depend on the place alone."""
    integrand, found = ufl.algorithms.expand_derivatives(reaction.integrand), list[Expr]()

    placed, varying = set[Expr](), set[Expr]()
    for node in unique_post_traversal(integrand):
        if isinstance(node, classes.GeometricQuantity | classes.Coefficient):
            placed.add(node)
        if node is reaction.source.u or isinstance(node, classes.Constant):
            varying.add(node)
        for marked in (placed, varying):
            if any(operand in marked for operand in node.ufl_operands):
                marked.add(node)

    def visit(node: Expr) -> None:
        if node not in placed:
            return
        placed.remove(node)  # a shared part is visited once
        if node in varying or isinstance(node, classes.Condition) or node.ufl_free_indices:
            for operand in node.ufl_operands:
                visit(operand)
        else:
            found.append(node)

    visit(integrand)
    return integrand, found


def field_values(problem: Problem, reaction: Reaction, cells: Indices) -> Array:
    """A row for each component of those parts, at the quadrature points of these cells."""
    parts = [f[i] if i else f for f in _fields(reaction)[1] for i in np.ndindex(f.ufl_shape)]
    points = quadrature_points(problem)
    if not parts:
        return np.zeros((0, len(cells) * len(points)))
    compiled = expression(problem.mesh, ufl.as_vector(parts), points)
    return compiled.eval(problem.mesh, cells.astype(np.int32)).reshape(-1, len(parts)).T


class Kernel:
    """Evaluates the integrand at `count` points in one call. Making it is collective.

    The points lie in one stand-in cell, on which u and the parts that depend on the place are
    coefficients. So no mesh takes part, and a call costs a few microseconds.
    """

    def __init__(self, problem: Problem, reaction: Reaction, count: int) -> None:
        integrand, fields = _fields(reaction)
        mesh = box_mesh([1, 1], comm=problem.comm)
        points = np.column_stack([np.linspace(0.1, 0.9, count // LANES)] * 2)
        element = basix.ufl.quadrature_element(
            "quadrilateral", (LANES,), points=points, weights=np.ones(len(points))
        )
        space = fem.functionspace(mesh, element)
        inputs = [
            fem.Function(space) for _ in range(1 + sum(math.prod(f.ufl_shape) for f in fields))
        ]
        originals = extract_constants(reaction.integrand)
        twins = {constant: fem.Constant(mesh, constant.value) for constant in originals}
        zero = fem.Constant(mesh, 0.0)

        def in_lane(lane: int) -> Expr:
            given = (function[lane] for function in inputs)
            replaced = {reaction.source.u: next(given)}
            for field in fields:
                components = np.empty(field.ufl_shape, dtype=object)
                for index in np.ndindex(field.ufl_shape):
                    components[index] = next(given)
                replaced[field] = (
                    ufl.as_tensor(components.tolist()) if field.ufl_shape else components[()]
                )
            # The last term keeps u among the coefficients, even of a source that has none.
            return ufl.replace(integrand, replaced | twins) + zero * sum(f[lane] for f in inputs)

        value = ufl.as_vector([in_lane(lane) for lane in range(LANES)])
        self._compiled = expression(mesh, value, points)
        kept = self._compiled.ufcx_expression
        held = extract_coefficients(value)
        order = [held[kept.original_coefficient_positions[k]] for k in range(kept.num_coefficients)]
        assert [f.count() for f in order] == [f.count() for f in inputs]
        starts = np.cumsum([0, *(constant.value.size for constant in originals)])
        places = dict(zip(twins.values(), map(range, starts, starts[1:]), strict=True))
        self._places = [k for c in extract_constants(value) for k in places.get(c, [-1])]
        self.count, self.inputs = count, len(inputs)

    def arranged(self, constants: Array) -> Array:
        """`constant_values`, along the last axis, as `bind` takes them."""
        padded = np.concatenate([constants, np.zeros((*constants.shape[:-1], 1))], axis=-1)
        return np.ascontiguousarray(padded[..., self._places])

    def bind(self, results: Array, inputs: Array, constants: Array) -> Callable[[], None]:
        """What fills `results[k]` from `inputs[k]` (u above the fields) and `constants[k]`."""
        kernel, corners = self._compiled.ufcx_expression.tabulate_tensor_float64, np.zeros(12)
        assert inputs.shape[1:] == (self.inputs, self.count) and results.shape[1] == self.count
        calls = [
            (*(_FFI.from_buffer("double[]", a) for a in (*arrays, corners)), *[_FFI.NULL] * 3)
            for arrays in zip(results, inputs, constants, strict=True)
        ]

        def evaluate() -> None:
            results.fill(0.0)
            for arguments in calls:
                kernel(*arguments)

        return evaluate

    def __call__(self, u: Array, fields: Array, constants: Array) -> Array:
        """The integrand at any number of points."""
        rows = -(-len(u) // self.count)
        inputs = np.pad(np.vstack([u, fields]), ((0, 0), (0, rows * self.count - len(u))), "edge")
        inputs = np.ascontiguousarray(inputs.reshape(-1, rows, self.count).transpose(1, 0, 2))
        results = np.empty((rows, self.count))
        self.bind(results, inputs, np.tile(self.arranged(constants), (rows, 1)))()
        return results.ravel()[: len(u)]
