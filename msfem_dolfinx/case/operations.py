"""What a formula may do, in NumPy and in UFL."""

import ast
import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import ufl

from ..problem.schedule import Schedule


class Operation(NamedTuple):
    """A function, an operator or a table.

    Attributes:
        branch: Numbers the smooth pieces of one that has several, from its operands.
        jumps: Whether its value may jump from one piece to the next.
        schedules: Whether its use on t makes a schedule, whose volume is to be exact.
    """

    numpy: Callable[..., Any]
    ufl: Callable[..., Any]
    arguments: int = 1
    branch: Callable[..., Any] | None = None
    jumps: bool = False
    schedules: bool = False
    table: Schedule | None = None


class Call(NamedTuple):
    operation: Operation
    operands: tuple["Term", ...]
    source: ast.expr


type Term = float | str | Call


def _power(base: Any, exponent: Any) -> Any:
    if not (isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 2**31):
        return base**exponent
    # UFL knows the degree of an integer power, and a product is far cheaper than C's pow.
    if not 1 <= abs(exponent) <= 4:
        return base ** int(exponent)
    product = reduce(operator.mul, [base] * int(abs(exponent)))
    return product if exponent > 0 else 1 / product


def _magnitude(value: Any) -> Any:
    """UFL's abs of an abs makes the inner one its own operand, and any later use recurses."""
    return ufl.max_value(value, -value)


def _floor(value: Any) -> Any:
    """UFL has no floor, but an angle wraps around. The shift keeps whole numbers on their side."""
    shifted = value + 1e-14 * (1 + _magnitude(value))
    angle = 2 * math.pi * shifted
    return shifted - 0.5 - ufl.atan2(-ufl.sin(angle), -ufl.cos(angle)) / (2 * math.pi)


def _switch(numpy: Callable, symbolic: Callable, arguments: int = 2, **more: Any) -> Operation:
    """An operation that is constant between its jumps."""
    return Operation(numpy, symbolic, arguments, numpy, True, **more)


def table_operation(table: Schedule) -> Operation:
    def refuse(_: Any) -> None:
        raise ValueError("in the source, a table's argument may hold only t and parameters")

    return Operation(table.sample, refuse, 1, table.row, table.between == "step", True, table)


FUNCTIONS = {
    name: Operation(getattr(np, name), getattr(ufl, name))
    for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "sqrt")
} | {
    "log": Operation(np.log, ufl.ln),
    "ln": Operation(np.log, ufl.ln),
    "log10": Operation(np.log10, lambda value: ufl.ln(value) / math.log(10)),
    "abs": Operation(np.abs, _magnitude, branch=np.signbit),
    "sign": _switch(np.sign, ufl.sign, 1),
    "floor": _switch(np.floor, _floor, 1, schedules=True),
    "ceil": _switch(np.ceil, lambda value: -_floor(-value), 1, schedules=True),
    "erf": Operation(scipy.special.erf, ufl.erf),
    "atan2": Operation(np.atan2, ufl.atan2, 2),
    "min": Operation(np.minimum, ufl.min_value, 2, np.less),
    "max": Operation(np.maximum, ufl.max_value, 2, np.less),
    "where": Operation(np.where, ufl.conditional, 3),
}
ARITHMETIC: dict[type, Operation] = {
    ast.UAdd: Operation(np.positive, lambda value: value),
    ast.USub: Operation(np.negative, operator.neg),
    ast.Add: Operation(np.add, operator.add, 2),
    ast.Sub: Operation(np.subtract, operator.sub, 2),
    ast.Mult: Operation(np.multiply, operator.mul, 2),
    ast.Div: Operation(np.divide, operator.truediv, 2),
    ast.Mod: Operation(np.mod, lambda a, b: a - b * _floor(a / b), 2, np.floor_divide, True, True),
    ast.Pow: Operation(np.power, _power, 2),
}
LOGIC: dict[type, Operation] = {
    ast.Lt: _switch(np.less, ufl.lt),
    ast.LtE: _switch(np.less_equal, ufl.le),
    ast.Gt: _switch(np.greater, ufl.gt),
    ast.GtE: _switch(np.greater_equal, ufl.ge),
    ast.Eq: _switch(np.equal, ufl.eq),
    ast.NotEq: _switch(np.not_equal, ufl.ne),
    ast.And: Operation(np.logical_and, ufl.And, 2),
    ast.Or: Operation(np.logical_or, ufl.Or, 2),
    ast.Not: Operation(np.logical_not, ufl.Not),
}
