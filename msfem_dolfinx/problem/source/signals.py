"""UFL expressions of t alone as NumPy functions, and the times at which they jump."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import special
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ...support.parallel import Array
from ..schedule import Timed, distinct
from .symbols import Followed

# A comparison is sampled this often in a run. One that switches once is found wherever it does.
SAMPLES = 16_384
# Halvings that narrow one sample's interval to round-off.
BISECTIONS = 48

OPERATIONS: dict[type, Callable] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: np.divide,
    classes.Power: np.float_power,
    classes.Abs: abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: special.erf,
    classes.BesselJ: special.jv,
    classes.BesselY: special.yv,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Indexed: lambda value, index: value[index],
}
_LEAVES = fem.Constant, classes.RealValue, classes.Zero, classes.MultiIndex
_COMPARISONS = classes.LT, classes.LE, classes.GT, classes.GE


def is_uniform(expression: Expr) -> bool:
    """Whether this is one number at any time, and a `Signal` can work it out."""
    return all(
        type(node) in OPERATIONS or isinstance(node, _LEAVES)
        for node in unique_post_traversal(expression)
    )


class Signal(Timed):
    """A uniform expression, as a function of t. It reads its Constants at each call."""

    name = "a factor of the source"

    def __init__(self, expression: Expr, time: fem.Constant | None) -> None:
        self.expression, self._time = expression, time
        self._nodes = list(unique_post_traversal(expression))
        places = {node: k for k, node in enumerate(self._nodes)}
        self._program = [
            (self._operation(node), [places[operand] for operand in node.ufl_operands])
            for node in self._nodes
        ]
        self._followed = [node.function for node in self._nodes if isinstance(node, Followed)]
        timed = [False] * len(places)
        for k, (node, (_, operands)) in enumerate(zip(self._nodes, self._program, strict=True)):
            timed[k] = node is time or isinstance(node, Followed) or any(timed[j] for j in operands)
        self._timed = [node for node, is_timed in zip(self._nodes, timed, strict=True) if is_timed]
        self.scheduled = any(isinstance(node, _COMPARISONS) for node in self._timed) or any(
            getattr(function, "scheduled", True) for function in self._followed
        )

    def __call__(self, t: Any) -> Any:
        values: list[Any] = []
        with np.errstate(all="ignore"):  # a conditional may discard what is not finite
            for operation, operands in self._program:
                values.append(operation(*[values[k] for k in operands] or [t]))
        return values[-1] + 0.0 * t

    def parts(self) -> list["Signal"]:
        """Itself and the terms of its sums, since a large term could hide a pulse in another."""
        sums = [node for node in self._timed if isinstance(node, classes.Sum)]
        terms = {term for node in sums for term in node.ufl_operands}
        return [self, *(Signal(node, self._time) for node in self._timed if node in terms)]

    def breaks(self, end: float) -> Array:
        known = [f.breaks(end) for f in self._followed if isinstance(f, Timed)]
        return distinct([*known, self._zeros(end), self._switches(end)], end)

    def jumps(self, end: float) -> Array:
        times, found = np.linspace(0, end, SAMPLES // 4 + 1), [self._switches(end)]
        for function in self._followed:
            if isinstance(function, Timed):
                found.append(function.jumps(end))
            else:
                sample = np.vectorize(function, otypes=[float])
                found.append(found_jumps(sample, times, sample(times)))
        return distinct(found, end)

    def _switches(self, end: float) -> Array:
        """When a comparison changes its truth."""
        comparisons = [node for node in self._timed if isinstance(node, _COMPARISONS)]
        known = [f.breaks(end) for f in self._followed if isinstance(f, Timed) and comparisons]
        # Between the breaks of a sawtooth, as t % 1 is, a comparison switches once.
        sides = [breaks * (1 + side) for breaks in known for side in (-1e-13, 1e-13)]
        sides += [self._zeros(end)] if comparisons else []
        return _changes([Signal(node, self._time) for node in comparisons], end, sides)

    def _zeros(self, end: float) -> Array:
        """When a sum passes zero, or a wave does so or turns. Any narrow pulse lies there."""
        signs: list[Callable] = []
        for node in self._timed:
            if isinstance(node, classes.Sum):
                whole = Signal(node, self._time)
                signs.append(lambda t, f=whole: f(t) > 0)
            elif isinstance(node, classes.Sin | classes.Cos):
                phase = Signal(node.ufl_operands[0], self._time)
                signs.append(lambda t, f=phase: np.sin(2 * f(t)) > 0)
        return _changes(signs, end, [])

    def _operation(self, node: Expr) -> Callable:
        """A function of the values of the operands, or of t where there are none."""
        if node is self._time:
            return lambda t: t
        if isinstance(node, Followed):
            function = node.function
            many = function if isinstance(function, Timed) else np.vectorize(function, "d")
            return lambda t: many(t) if np.ndim(t) else function(t)
        if isinstance(node, fem.Constant):
            return lambda t: node.value
        if isinstance(node, classes.MultiIndex):
            return lambda t: tuple(map(int, node))
        return OPERATIONS.get(type(node)) or (lambda t, value=float(node): value)


def _changes(truths: list[Callable], end: float, known: list[Array]) -> Array:
    """When any of these changes, as far as even times and the `known` ones tell."""
    times = np.unique(np.concatenate([np.linspace(0, end, SAMPLES + 1), *known]))
    found = [np.zeros(0)]
    for truth in truths:
        values = truth(times)
        changes = np.flatnonzero(np.diff(values))
        left, right, before = times[changes], times[changes + 1], values[changes]
        for _ in range(BISECTIONS if len(changes) else 0):
            middle = (left + right) / 2
            early = truth(middle) == before
            left, right = np.where(early, middle, left), np.where(early, right, middle)
        found.append(right)
    return np.concatenate(found)


def found_jumps(function: Callable[[Array], Array], times: Array, values: Array) -> Array:
    """The jumps of a function that does not tell them, from its `values` at evenly spaced times."""
    changes = abs(np.diff(values))
    # A smooth function changes about as much in one interval as in one of those beside it.
    beside = np.minimum(np.append(changes[1:], np.inf), np.append(np.inf, changes[:-1]))
    suspects = np.flatnonzero(changes > 1.5 * beside + 1e-6 * np.ptp(values))
    left, right = times[suspects], times[suspects + 1]
    low, high, least = values[suspects], values[suspects + 1], 0.2 * changes[suspects]
    for _ in range(BISECTIONS):
        if not len(left):
            break
        middle = (left + right) / 2
        value = function(middle)
        late = abs(high - value) > abs(value - low)
        left, low = np.where(late, middle, left), np.where(late, value, low)
        right, high = np.where(late, right, middle), np.where(late, high, value)
        stays = abs(high - low) > least
        left, right, low, high, least = (a[stays] for a in (left, right, low, high, least))
    return right
