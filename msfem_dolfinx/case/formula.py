"""Formulas from a case file: parsed against a whitelist, and never passed to `eval`."""

import ast
import math
import operator
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import ufl

from ..support import limits
from ..support.errors import InputError


class _Operation(NamedTuple):
    numpy: Callable[..., Any]
    ufl: Callable[..., Any]
    arguments: int = 1


def _ufl_power(base: Any, exponent: Any) -> Any:
    if not (isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 2**31):
        return base**exponent
    # UFL knows the degree of an integer power, and a product is far cheaper than C's pow.
    if not 1 <= abs(exponent) <= 4:
        return base ** int(exponent)
    product = reduce(operator.mul, [base] * int(abs(exponent)))
    return product if exponent > 0 else 1 / product


_FUNCTIONS = {
    name: _Operation(getattr(np, name), getattr(ufl, name))
    for name in (
        *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
        *("exp", "sqrt", "sign"),
    )
} | {
    "log": _Operation(np.log, ufl.ln),
    "ln": _Operation(np.log, ufl.ln),
    "log10": _Operation(np.log10, lambda value: ufl.ln(value) / math.log(10)),
    "abs": _Operation(np.abs, abs),
    "erf": _Operation(scipy.special.erf, ufl.erf),
    "atan2": _Operation(np.atan2, ufl.atan2, 2),
    "min": _Operation(np.minimum, ufl.min_value, 2),
    "max": _Operation(np.maximum, ufl.max_value, 2),
    "where": _Operation(np.where, ufl.conditional, 3),
}
_ARITHMETIC: dict[type, _Operation] = {
    ast.UAdd: _Operation(np.positive, lambda value: value),
    ast.USub: _Operation(np.negative, operator.neg),
    ast.Add: _Operation(np.add, operator.add, 2),
    ast.Sub: _Operation(np.subtract, operator.sub, 2),
    ast.Mult: _Operation(np.multiply, operator.mul, 2),
    ast.Div: _Operation(np.divide, operator.truediv, 2),
    ast.Pow: _Operation(np.power, _ufl_power, 2),
}
_LOGIC: dict[type, _Operation] = {
    ast.Lt: _Operation(np.less, ufl.lt, 2),
    ast.LtE: _Operation(np.less_equal, ufl.le, 2),
    ast.Gt: _Operation(np.greater, ufl.gt, 2),
    ast.GtE: _Operation(np.greater_equal, ufl.ge, 2),
    ast.Eq: _Operation(np.equal, ufl.eq, 2),
    ast.NotEq: _Operation(np.not_equal, ufl.ne, 2),
    ast.And: _Operation(np.logical_and, ufl.And, 2),
    ast.Or: _Operation(np.logical_or, ufl.Or, 2),
    ast.Not: _Operation(np.logical_not, ufl.Not),
}


class _Call(NamedTuple):
    operation: _Operation
    operands: tuple["_Term", ...]
    source: ast.expr


type _Term = float | str | _Call


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    Attributes:
        text: The formula as it was written, on one line.
        names: The variables and parameters that it uses.
    """

    text: str
    names: frozenset[str]
    _term: _Term = field(repr=False, compare=False)

    def numpy(self, /, **values: Any) -> np.ndarray:
        """Evaluate on numbers and arrays.

        Returns:
            A new array, with the shape to which all the values broadcast, used or not.

        Raises:
            InputError: If a name has no value, or the result is not finite.
        """
        arrays = {name: np.asarray(value, np.float64) for name, value in values.items()}
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        result = np.array(np.broadcast_to(self._evaluate(arrays), shape), np.float64)
        if not (finite := np.isfinite(result)).all():
            first = finite.argmin()
            point = ", ".join(
                f"{name} = {np.broadcast_to(arrays[name], shape).flat[first]:g}"
                for name in sorted(self.names)
            )
            raise _error(self.text, f"the value is {result.flat[first]} at {point}")
        return result

    def ufl(self, /, **values: Any) -> Any:
        """Build a UFL expression from numbers, UFL expressions and Constants.

        Raises:
            InputError: If a name has no value, or a part made of numbers alone is not finite.
        """
        result = self._evaluate(values)
        return result if _is_symbolic(result) else ufl.as_ufl(float(result))

    def _evaluate(self, values: Mapping[str, Any]) -> Any:
        if missing := self.names - values.keys():
            raise _error(self.text, f"there is no value for {', '.join(sorted(missing))}")
        with np.errstate(all="ignore"):  # `where` may discard what is not finite
            return _evaluate(self._term, values, self.text)


def parse_formula(text: str, names: Iterable[str]) -> Formula:
    """Parse arithmetic on numbers, `pi`, the given names and the usual functions.

    Args:
        text: The formula, in Python's notation. `where(a < b, p, q)` chooses between values.
        names: The variables and parameters that it may use.

    Raises:
        InputError: For anything else, or a constant part that is not finite.
    """
    if len(text) > limits.MAX_FORMULA_LENGTH:
        raise _error(text, f"it is longer than {limits.MAX_FORMULA_LENGTH} characters")
    text = " ".join(text.replace("−", "-").split())
    if not text:
        raise _error(text, "it is empty")
    if "^" in text:
        raise _error(text, "write a power with **, not ^")
    if "#" in text:  # Python would drop the rest, which may have been another line
        raise _error(text, "'#' is not allowed")
    try:
        tree = ast.parse(text, mode="eval").body
    except SyntaxError as error:
        near = text[max((error.offset or len(text)) - 1, 0) :][:20]
        hint = ". A product needs *" if error.msg.startswith("invalid") else ""
        raise _error(text, f"{error.msg.split('.')[0]} at {near!r}{hint}") from None
    except (RecursionError, MemoryError):
        raise _too_deep(text) from None
    except ValueError as error:
        raise _error(text, str(error)) from None
    parser = _Parser(text, names)
    term = parser.number(tree, 0)
    return Formula(text, frozenset(parser.used), term)


def parse_key(key: str, text: str, names: Iterable[str]) -> Formula:
    """`parse_formula`, with the case's key in its messages."""
    try:
        return parse_formula(text, names)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def function_of_x(
    key: str, formula: Formula, parameters: Callable[[], Mapping[str, float]]
) -> Callable[..., np.ndarray]:
    """A NumPy function of x, and of t if the formula holds it. It asks for `parameters` anew."""

    def evaluate(x: np.ndarray, t: float) -> np.ndarray:
        try:
            return formula.numpy(**dict(zip("xyz", x, strict=True)), t=t, **parameters())
        except InputError as error:
            raise InputError(f"{key}: {error}") from None

    return evaluate if "t" in formula.names else lambda x: evaluate(x, 0.0)


class _Parser:
    """Turns Python's syntax tree into terms, and works out those that are constant."""

    def __init__(self, text: str, names: Iterable[str]) -> None:
        self.text = text
        # Python normalises identifiers: the micro sign, for one, becomes the Greek letter.
        self.names = {unicodedata.normalize("NFKC", name): name for name in names}
        self.used: set[str] = set()

    def number(self, node: ast.expr, depth: int) -> _Term:
        if depth > limits.MAX_FORMULA_DEPTH:
            raise _too_deep(self.text)
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                if value > float(np.finfo(float).max):
                    raise _fault(self.text, node, "is too large")
                return float(value)  # as integers, 9**9**9 would take hours
            case ast.Name(id=name) if name in self.names:
                self.used.add(self.names[name])
                return self.names[name]
            case ast.Name(id="pi"):
                return math.pi
            case ast.Name():
                known = ", ".join([*sorted(self.names.values()), "pi"])
                raise _fault(self.text, node, f"is not a known name. The names are {known}")
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _ARITHMETIC:
                return self._call(_ARITHMETIC[type(op)], [self.number(operand, depth + 1)], node)
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _ARITHMETIC:
                operands = [self.number(left, depth + 1), self.number(right, depth + 1)]
                return self._call(_ARITHMETIC[type(op)], operands, node)
            case ast.Call(func=ast.Name(id=name), keywords=[]) if name in _FUNCTIONS:
                return self._function(name, node, depth)
            case ast.Call(func=function, keywords=[]):
                known = ", ".join(sorted(_FUNCTIONS))
                raise _fault(self.text, function, f"is not a function. The functions are {known}")
            case ast.Compare() | ast.BoolOp() | ast.IfExp():
                raise _fault(self.text, node, "is not a number. Write where(a < b, p, q)")
            case ast.Tuple():
                raise _fault(self.text, node, "is a list. Write decimals with a point")
        raise _fault(self.text, node, "is not allowed")

    def _condition(self, node: ast.expr, depth: int) -> _Term:
        if depth > limits.MAX_FORMULA_DEPTH:
            raise _too_deep(self.text)
        match node:
            case ast.Compare(ops=ops) if all(type(op) in _LOGIC for op in ops):
                sides = [self.number(n, depth + len(ops)) for n in (node.left, *node.comparators)]
                tests = [
                    self._call(_LOGIC[type(op)], pair, node)
                    for op, pair in zip(ops, pairwise(sides), strict=True)
                ]
                return self._fold(_LOGIC[ast.And], tests, node)
            case ast.BoolOp(op=op, values=parts):
                tests = [self._condition(part, depth + len(parts)) for part in parts]
                return self._fold(_LOGIC[type(op)], tests, node)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return self._call(_LOGIC[ast.Not], [self._condition(operand, depth + 1)], node)
        raise _fault(self.text, node, "is not a comparison, or several joined by 'and' or 'or'")

    def _function(self, name: str, node: ast.Call, depth: int) -> _Term:
        operation, count = _FUNCTIONS[name], len(node.args)
        if name in ("min", "max") and count > 2:
            return self._fold(operation, [self.number(n, depth + count) for n in node.args], node)
        if count != operation.arguments:
            needed = f"{operation.arguments} argument{'s' * (operation.arguments > 1)}"
            raise _fault(self.text, node, f"needs {needed}, not {count}")
        first = self._condition if name == "where" else self.number
        operands = [first(node.args[0], depth + 1)]
        operands += [self.number(argument, depth + 1) for argument in node.args[1:]]
        return self._call(operation, operands, node)

    def _fold(self, operation: _Operation, terms: list[_Term], node: ast.expr) -> _Term:
        return reduce(lambda left, right: self._call(operation, [left, right], node), terms)

    def _call(self, operation: _Operation, operands: Iterable[_Term], node: ast.expr) -> _Term:
        call = _Call(operation, tuple(operands), node)
        if operation is _ARITHMETIC[ast.Div] and call.operands[1] == 0:
            raise _fault(self.text, node, "divides by zero")
        if all(isinstance(operand, float) for operand in call.operands):
            with np.errstate(all="ignore"):
                return float(_evaluate(call, {}, self.text))
        return call


def _evaluate(term: _Term, values: Mapping[str, Any], text: str) -> Any:
    """Work with NumPy until an operand is a UFL expression."""
    if not isinstance(term, _Call):
        return values[term] if isinstance(term, str) else term
    operation = term.operation
    first = _evaluate(term.operands[0], values, text)
    if operation is _FUNCTIONS["where"] and _is_scalar(first):  # the other branch may be undefined
        return _evaluate(term.operands[1 if first else 2], values, text)
    operands = [first, *(_evaluate(operand, values, text) for operand in term.operands[1:])]
    if operation in (_LOGIC[ast.And], _LOGIC[ast.Or]) and any(map(_is_scalar, operands)):
        # UFL has no constant truth values.
        other, known = sorted(operands, key=_is_scalar)
        return other if bool(known) == (operation is _LOGIC[ast.And]) else known
    if not any(map(_is_symbolic, operands)):
        result = operation.numpy(*(np.asarray(operand, np.float64) for operand in operands))
        if _is_scalar(result) and not np.isfinite(result):
            raise _fault(text, term.source, "is not a finite real number")
        return result
    try:
        return operation.ufl(*(v if _is_symbolic(v) else float(v) for v in operands))
    except (ValueError, ArithmeticError) as error:
        raise _fault(text, term.source, f"cannot be evaluated: {error}") from error


def _is_symbolic(value: Any) -> bool:
    return isinstance(value, ufl.core.expr.Expr)


def _is_scalar(value: Any) -> bool:
    return not _is_symbolic(value) and np.ndim(value) == 0


def _error(text: str, problem: str) -> InputError:
    return InputError(f"in the formula {_shortened(text)!r}: {problem}")


def _fault(text: str, node: ast.expr, problem: str) -> InputError:
    return _error(text, f"{_shortened(ast.get_source_segment(text, node) or text)!r} {problem}")


def _too_deep(text: str) -> InputError:
    return _error(text, f"its operations nest more than {limits.MAX_FORMULA_DEPTH} deep")


def _shortened(text: str) -> str:
    return text if len(text) <= 80 else text[:77] + "..."
