"""Writes a source as a sum of products g(t) s, so that few of the s hold t."""

from typing import NamedTuple

import ufl
from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from .signals import is_uniform
from .symbols import Followed

# Each term without u costs a fine vector. A product of sums could give any number of them.
MAX_TERMS = 32

ONE = ufl.as_ufl(1.0)


class Product(NamedTuple):
    """`amplitude` holds t and Constants alone, or is `ONE`."""

    amplitude: Expr
    shape: Expr


class Splitter:
    """Knows the symbols of one source. Any of several fields counts as u."""

    def __init__(self, fields: list[fem.Function], time: fem.Constant) -> None:
        self._fields, self._time = set(map(id, fields)), time

    def holds_u(self, expression: Expr) -> bool:
        return any(id(t) in self._fields for t in traverse_unique_terminals(expression))

    def holds_time(self, expression: Expr) -> bool:
        terminals = traverse_unique_terminals(expression)
        return any(t is self._time or isinstance(t, Followed) for t in terminals)

    def holds_place(self, expression: Expr) -> bool:
        kinds = classes.GeometricQuantity, classes.Coefficient
        terminals = traverse_unique_terminals(expression)
        return any(id(t) not in self._fields and isinstance(t, kinds) for t in terminals)

    def terms(self, expression: Expr) -> list[Product]:
        """The terms, with those of one amplitude and one kind joined."""
        joined: dict[tuple[Expr, bool, bool], Expr] = {}
        for amplitude, shape in self._split(expression, top=True):
            key = amplitude, self.holds_u(shape), self.holds_time(shape)
            joined[key] = joined[key] + shape if key in joined else shape
        return [Product(key[0], shape) for key, shape in joined.items()]

    def moves(self, expression: Expr) -> bool:
        """Whether t and x meet inside a function, so that it may act anywhere at any time."""
        if not (self.holds_time(expression) and self.holds_place(expression)):
            return False
        if isinstance(expression, classes.Sum | classes.Product | classes.Division):
            return any(map(self.moves, expression.ufl_operands))
        if isinstance(expression, classes.Conditional | classes.AndCondition | classes.OrCondition):
            return any(map(self.moves, expression.ufl_operands))
        return True

    def _split(self, expression: Expr, top: bool = False) -> list[Product]:
        timed, operands = self.holds_time(expression), expression.ufl_operands
        if timed and is_uniform(expression):
            return [Product(expression, ONE)]
        terms: list[Product] | None = None
        if isinstance(expression, classes.Zero):
            terms = []
        elif isinstance(expression, classes.Sum) and (timed or top):
            terms = [term for operand in operands for term in self._split(operand, top)]
        elif not timed:
            pass
        # Multiplying out (u - g(t))³ would subtract large numbers.
        elif isinstance(expression, classes.Product) and not all(map(self.holds_u, operands)):
            left, right = map(self._split, operands)
            terms = [Product(a * b, s * r) for a, s in left for b, r in right]
        elif isinstance(expression, classes.Division):
            if len(below := self._split(operands[1])) == 1:
                ((b, r),) = below
                terms = [Product(a / b, s / r) for a, s in self._split(operands[0])]
        elif isinstance(expression, classes.Conditional):
            terms = self._branches(*operands)
        elif isinstance(expression, classes.Exp | classes.Sin | classes.Cos):
            terms = self._of_sum(expression)
        if terms is None or len(terms) > MAX_TERMS:
            return [Product(ONE, expression)]
        return [Product(a, s) if self.holds_time(a) else Product(ONE, a * s) for a, s in terms]

    def _of_sum(self, function: Expr) -> list[Product] | None:
        """exp, sin or cos of a(t) + b(x)."""
        a = b = ufl.as_ufl(0.0)
        for amplitude, shape in self._split(function.ufl_operands[0]):
            if is_uniform(shape) and self.holds_time(amplitude):
                a += amplitude * shape
            elif self.holds_time(amplitude * shape) or self.holds_u(shape):
                return None
            else:
                b += amplitude * shape
        if isinstance(function, classes.Exp):
            # Where b is a slope in x, as in exp(k (x - t)), one factor could overflow.
            return [Product(ufl.exp(a), ufl.exp(b))] if _has_square(b) else None
        if isinstance(function, classes.Sin):
            return [Product(ufl.sin(a), ufl.cos(b)), Product(ufl.cos(a), ufl.sin(b))]
        return [Product(ufl.cos(a), ufl.cos(b)), Product(-ufl.sin(a), ufl.sin(b))]

    def _branches(self, condition: Expr, true: Expr, false: Expr) -> list[Product] | None:
        terms = []
        for truth, branch in ((True, true), (False, false)):
            if (cases := self._cases(condition, truth)) is None:
                return None
            terms += [
                Product(_where(when, amplitude), _where(where, shape))
                for when, where in cases
                for amplitude, shape in self._split(branch)
            ]
        return terms

    def _cases(self, condition: Expr, truth: bool) -> list[tuple[Expr | None, Expr | None]] | None:
        """Disjoint pairs of a condition on t and one without t, in which this has that truth."""
        operands = condition.ufl_operands
        if not self.holds_time(condition):
            return [(None, condition if truth else ufl.Not(condition))]
        if is_uniform(condition):
            return [(condition if truth else ufl.Not(condition), None)]
        if isinstance(condition, classes.NotCondition):
            return self._cases(operands[0], not truth)
        if not isinstance(condition, classes.AndCondition | classes.OrCondition):
            return None
        # The first operand settles it, or else the second does.
        open_if = isinstance(condition, classes.AndCondition)
        settled = [] if truth == open_if else self._cases(operands[0], truth)
        first, second = self._cases(operands[0], open_if), self._cases(operands[1], truth)
        if settled is None or first is None or second is None:
            return None
        if len(first) * len(second) > MAX_TERMS:
            return None
        return settled + [(_both(a, b), _both(p, q)) for a, p in first for b, q in second]


def _where(condition: Expr | None, value: Expr) -> Expr:
    return value if condition is None else ufl.conditional(condition, value, 0.0)


def _both(first: Expr | None, second: Expr | None) -> Expr | None:
    if first is None or second is None:
        return second if first is None else first
    return ufl.And(first, second)


def _has_square(expression: Expr) -> bool:
    operands = expression.ufl_operands
    if isinstance(expression, classes.Product) and operands[0] == operands[1]:
        return not is_uniform(expression)
    return isinstance(expression, classes.Dot | classes.Inner) or any(map(_has_square, operands))
