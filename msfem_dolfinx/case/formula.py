"""Formulas from a case file: parsed against a whitelist, and never passed to `eval`."""

import ast
import math
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import ufl

from ..problem.schedule import Schedule
from ..support import limits
from ..support.errors import InputError
from .operations import ARITHMETIC, FUNCTIONS, LOGIC, Call, Operation, Term, table_operation


class Local(str):
    """The name of a field or of a map, which varies from place to place as x and u do."""


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    Attributes:
        text: The formula as it was written, on one line.
        names: The variables and parameters that it uses.
    """

    text: str
    names: frozenset[str]
    term: Term = field(repr=False, compare=False)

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
            there = {n: np.broadcast_to(arrays[n], shape).flat[first] for n in sorted(self.names)}
            if shape and any(call.operation.table for call in calls_in(self.term)):
                self._evaluate(there)  # at one point, a table that falls short says so itself
            point = ", ".join(f"{name} = {value:g}" for name, value in there.items())
            raise _error(self.text, f"the value is {result.flat[first]} at {point}")
        return result

    def unchecked(self, /, **values: Any) -> Any:
        """`numpy` that lets pass what is not finite in an array."""
        return self._evaluate(values)

    def part(self, term: Term) -> "Formula":
        """The formula of another term, which keeps this text for its messages."""
        return Formula(self.text, names_in(term), term)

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
            return _evaluate(self.term, values, self.text)


def calls_in(term: Term) -> Iterator[Call]:
    """Every call in a term, after those of its operands."""
    if isinstance(term, Call):
        for operand in term.operands:
            yield from calls_in(operand)
        yield term


def names_in(term: Term) -> frozenset[str]:
    leaves = [term, *(operand for call in calls_in(term) for operand in call.operands)]
    return frozenset(leaf for leaf in leaves if isinstance(leaf, str))


def parse_formula(
    text: str, names: Iterable[str], tables: Mapping[str, Schedule] | None = None
) -> Formula:
    """Parse arithmetic on numbers, `pi`, the given names and the usual functions.

    Args:
        text: The formula, in Python's notation. `where(a < b, p, q)` chooses between values.
        names: The variables and parameters that it may use.
        tables: Further functions of one argument.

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
    parser = _Parser(text, names, tables or {})
    term = parser.number(tree, 0)
    return Formula(text, frozenset(parser.used), term)


def parse_key(
    key: str, text: str, names: Iterable[str], tables: Mapping[str, Schedule] | None = None
) -> Formula:
    """`parse_formula`, with the case's key in its messages."""
    try:
        return parse_formula(text, names, tables)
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

    def __init__(self, text: str, names: Iterable[str], tables: Mapping[str, Schedule]) -> None:
        self.text = text
        # Python normalises identifiers: the micro sign, for one, becomes the Greek letter.
        self.names = {unicodedata.normalize("NFKC", name): name for name in names}
        self.functions = FUNCTIONS | {
            unicodedata.normalize("NFKC", name): table_operation(t) for name, t in tables.items()
        }
        self.used: set[str] = set()

    def number(self, node: ast.expr, depth: int) -> Term:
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
            case ast.Name(id=name) if name in self.functions and self.functions[name].table:
                raise _fault(self.text, node, f"is a table, and needs a time: write {name}(t)")
            case ast.Name():
                known = ", ".join([*sorted(self.names.values()), "pi"])
                raise _fault(self.text, node, f"is not a known name. The names are {known}")
            case ast.UnaryOp(op=op, operand=operand) if type(op) in ARITHMETIC:
                return self._call(ARITHMETIC[type(op)], [self.number(operand, depth + 1)], node)
            case ast.BinOp(op=op, left=left, right=right) if type(op) in ARITHMETIC:
                operands = [self.number(left, depth + 1), self.number(right, depth + 1)]
                return self._call(ARITHMETIC[type(op)], operands, node)
            case ast.Call(func=ast.Name(id=name), keywords=[]) if name in self.functions:
                return self._function(name, node, depth)
            case ast.Call(func=function, keywords=[]):
                known = ", ".join(sorted(self.functions))
                raise _fault(self.text, function, f"is not a function. The functions are {known}")
            case ast.Compare() | ast.BoolOp() | ast.IfExp():
                raise _fault(self.text, node, "is not a number. Write where(a < b, p, q)")
            case ast.Tuple():
                raise _fault(self.text, node, "is a list. Write decimals with a point")
        raise _fault(self.text, node, "is not allowed")

    def _condition(self, node: ast.expr, depth: int) -> Term:
        if depth > limits.MAX_FORMULA_DEPTH:
            raise _too_deep(self.text)
        match node:
            case ast.Compare(ops=ops) if all(type(op) in LOGIC for op in ops):
                sides = [self.number(n, depth + len(ops)) for n in (node.left, *node.comparators)]
                tests = [
                    self._call(LOGIC[type(op)], pair, node)
                    for op, pair in zip(ops, pairwise(sides), strict=True)
                ]
                return self._fold(LOGIC[ast.And], tests, node)
            case ast.BoolOp(op=op, values=parts):
                tests = [self._condition(part, depth + len(parts)) for part in parts]
                return self._fold(LOGIC[type(op)], tests, node)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return self._call(LOGIC[ast.Not], [self._condition(operand, depth + 1)], node)
        raise _fault(self.text, node, "is not a comparison, or several joined by 'and' or 'or'")

    def _function(self, name: str, node: ast.Call, depth: int) -> Term:
        operation, count = self.functions[name], len(node.args)
        if name in ("min", "max") and count > 2:
            return self._fold(operation, [self.number(n, depth + count) for n in node.args], node)
        if count != operation.arguments:
            needed = f"{operation.arguments} argument{'s' * (operation.arguments > 1)}"
            raise _fault(self.text, node, f"needs {needed}, not {count}")
        first = self._condition if name == "where" else self.number
        operands = [first(node.args[0], depth + 1)]
        operands += [self.number(argument, depth + 1) for argument in node.args[1:]]
        return self._call(operation, operands, node)

    def _fold(self, operation: Operation, terms: list[Term], node: ast.expr) -> Term:
        return reduce(lambda left, right: self._call(operation, [left, right], node), terms)

    def _call(self, operation: Operation, operands: Iterable[Term], node: ast.expr) -> Term:
        call = Call(operation, tuple(operands), node)
        if operation in (ARITHMETIC[ast.Div], ARITHMETIC[ast.Mod]) and call.operands[1] == 0:
            raise _fault(self.text, node, "divides by zero")
        if all(isinstance(operand, float) for operand in call.operands):
            with np.errstate(all="ignore"):
                return float(_evaluate(call, {}, self.text))
        return call


def _evaluate(term: Term, values: Mapping[str, Any], text: str) -> Any:
    """Work with NumPy until an operand is a UFL expression."""
    if not isinstance(term, Call):
        return values[term] if isinstance(term, str) else term
    operation = term.operation
    first = _evaluate(term.operands[0], values, text)
    if operation is FUNCTIONS["where"] and _is_scalar(first):  # the other branch may be undefined
        return _evaluate(term.operands[1 if first else 2], values, text)
    operands = [first, *(_evaluate(operand, values, text) for operand in term.operands[1:])]
    if operation in (LOGIC[ast.And], LOGIC[ast.Or]) and any(map(_is_scalar, operands)):
        # UFL has no constant truth values.
        other, known = sorted(operands, key=_is_scalar)
        return other if bool(known) == (operation is LOGIC[ast.And]) else known
    if not any(map(_is_symbolic, operands)):
        result = operation.numpy(*(np.asarray(operand, np.float64) for operand in operands))
        if _is_scalar(result) and not np.isfinite(result):
            if operation.table:
                operation.table(first)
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
