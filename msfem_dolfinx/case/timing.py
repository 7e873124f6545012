"""Formulas as functions of t: where they switch, and which parts of a source are schedules."""

import ast
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ..problem.schedule import SAME_TIME, Timed, distinct
from ..support.errors import InputError
from ..support.limits import MAX_STEPS
from ..support.parallel import Array
from .formula import Formula, Local, calls_in, function_of_x, names_in
from .operations import ARITHMETIC, FUNCTIONS, LOGIC, Call, Term

Parameters = Callable[[], Mapping[str, float]]

# Each part of a formula is looked at alone, between this many times and at all that its own parts
# have shown. A pulse lies where one of them switches or passes zero, so any length is found.
SAMPLES = 4097
# What changes where a sum passes zero, and where a wave does so or turns.
_SIGNS: dict[Any, Callable] = {
    ARITHMETIC[ast.Add]: lambda a, b: a + b > 0,
    ARITHMETIC[ast.Sub]: lambda a, b: a > b,
    FUNCTIONS["sin"]: lambda a: np.sin(2 * a) > 0,
    FUNCTIONS["cos"]: lambda a: np.sin(2 * a) > 0,
}


class FormulaOfTime(Timed):
    """A formula in t and the parameters, which it asks for anew at each call."""

    def __init__(self, key: str, formula: Formula, parameters: Parameters) -> None:
        self.name, self._formula, self._parameters = key, formula, parameters
        self._evaluate = function_of_x(key, formula, parameters)
        self._calls = list(filter(_of_time, calls_in(formula.term)))
        self.scheduled = any(c.operation.branch and c.operation.schedules for c in self._calls)
        self._found: tuple[Any, Array, Array] | None = None

    def __call__(self, t: Any) -> Any:
        return self._values(self._formula, t)[()]

    def breaks(self, end: float) -> Array:
        return self._find(end)[1]

    def jumps(self, end: float) -> Array:
        return self._find(end)[2]

    def _values(self, formula: Formula, t: Any) -> Array:
        try:
            return formula.numpy(t=t, **self._parameters())
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None

    def _find(self, end: float) -> tuple[Any, Array, Array]:
        parameters = self._parameters()
        if self._found is None or self._found[0] != (end, parameters):
            times, breaks, jumps = np.linspace(0, end, SAMPLES), [], []
            # Inner ones come first: an operand is smooth between its breaks.
            for call in self._calls:
                if not (numbered := call.operation.branch or _SIGNS.get(call.operation)):
                    continue

                def branch(t: Array, call: Call = call, numbered: Callable = numbered) -> Array:
                    parts = (self._formula.part(operand) for operand in call.operands)
                    operands = [part.unchecked(t=t, **parameters) for part in parts]
                    with np.errstate(all="ignore"):
                        pieces = numbered(*operands)
                    return np.broadcast_to(np.nan_to_num(pieces * 1.0), t.shape)

                breaks.append(found := _changes(self.name, branch, times))
                jumps += [found] * bool(call.operation.branch and call.operation.jumps)
                times = np.unique([*times, *found, *(found * (1 - SAME_TIME))])
            for part in _scheduled_parts(self._formula.term):  # refuse a table that falls short
                self._values(self._formula.part(part), times)
            self._found = (end, parameters), distinct(breaks, end), distinct(jumps, end)
        return self._found


class FormulaOfPlaceAndTime(FormulaOfTime):
    def _at(self, x: Array, t: float) -> Array:
        return self._evaluate(x, t)

    # Data is called with the arguments that it names, so this one may name more than its base.
    __call__: Callable[..., Array] = _at


def as_data(key: str, formula: Formula, parameters: Parameters) -> Callable[..., Any]:
    """The formula as a function of x, of t or of both, whichever it holds."""
    if "t" not in formula.names:
        return function_of_x(key, formula, parameters)
    kind = FormulaOfPlaceAndTime if _is_local(formula.names) else FormulaOfTime
    return kind(key, formula, parameters)


def without_schedules(formula: Formula) -> tuple[Formula, dict[str, Formula]]:
    """The formula with a new name for each part that is a schedule, and those parts.

    UFL then holds each as a Constant, which a step sets to its mean.
    """
    parts: dict[str, Formula] = {}

    def named(term: Term) -> str:
        parts[name := f"#{len(parts)}"] = formula.part(term)
        return name

    def rewritten(term: Term) -> Term:
        if not isinstance(term, Call):
            return term
        if _is_schedule(term) and not _is_condition(term):
            return named(term)

        def call(operation: Any, *operands: Term) -> Call:
            return Call(operation, operands, term.source)

        where = FUNCTIONS["where"]
        tested = _scheduled_parts(term.operands[0]) if term.operation is where else ()
        if switch := next(filter(_is_condition, tested), None):
            # Blend the two cases by the share of the step for which the condition holds.
            share = named(call(where, switch, 1.0, 0.0))
            cases = []
            for truth, weight in ((1.0, share), (0.0, call(ARITHMETIC[ast.Sub], 1.0, share))):
                case = rewritten(
                    call(where, _assumed(term.operands[0], switch, truth), *term.operands[1:])
                )
                counts = call(LOGIC[ast.Gt], call(FUNCTIONS["abs"], weight), 1e-9)
                cases.append(call(where, counts, call(ARITHMETIC[ast.Mult], weight, case), 0.0))
            return call(ARITHMETIC[ast.Add], *cases)
        return term._replace(operands=tuple(map(rewritten, term.operands)))

    return formula.part(rewritten(formula.term)), parts


def _assumed(term: Term, condition: Call, truth: float) -> Term:
    if term is condition or not isinstance(term, Call):
        return truth if term is condition else term
    return term._replace(operands=tuple(_assumed(o, condition, truth) for o in term.operands))


def _is_local(names: frozenset[str]) -> bool:
    return any(name in tuple("xyzu") or isinstance(name, Local) for name in names)


def _of_time(term: Term) -> bool:
    return not _is_local(names_in(term)) and "t" in names_in(term)


def _is_schedule(term: Call) -> bool:
    schedules = any(call.operation.schedules for call in calls_in(term))
    return schedules and not _is_local(names_in(term))


def _is_condition(term: Call) -> bool:
    return any(term.operation is operation for operation in LOGIC.values())


def _scheduled_parts(term: Term) -> Iterator[Call]:
    """The largest parts that hold a schedule, and neither x nor u."""
    if isinstance(term, Call) and _is_schedule(term):
        yield term
    elif isinstance(term, Call):
        for operand in term.operands:
            yield from _scheduled_parts(operand)


def _changes(name: str, branch: Callable[[Array], Array], times: Array) -> Array:
    """The first time on each new branch, by bisection down to neighbouring floats."""
    values, found = branch(times), [np.zeros(0)]
    rows = np.array([times[:-1], times[1:], values[:-1], values[1:]])
    while (rows := rows[:, rows[2] != rows[3]]).size:
        if rows.shape[1] > MAX_STEPS / 10:
            raise InputError(f"{name} switches more than {MAX_STEPS // 10:,} times in the run")
        done = rows[1] - rows[0] <= np.maximum(np.spacing(rows[0]), 1e-20 * times[-1])
        found.append(rows[1, done])
        left, right, before, after = rows[:, ~done]
        middle = (left + right) / 2
        between = branch(middle)
        rows = np.hstack([[left, middle, before, between], [middle, right, between, after]])
    return np.concatenate(found)
