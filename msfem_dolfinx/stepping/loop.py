"""The time loop."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..checks import positive_number
from ..errors import InputError, SolverError
from ..limits import MAX_STEPS
from ..parallel import Array, largest
from .checks import step_warning
from .newton import NewtonFailure
from .schemes import STEADY, Scheme, Stage
from .space import Space


class Step(NamedTuple):
    """A finished step: the latest states, newest first, and its last stage with that solution."""

    number: int
    past: tuple[Array, ...]
    stage: Stage
    solution: Array


def time_grid(step: float | None, end: float | None) -> Array:
    """Equal steps of at most `step`, from 0 to `end`. A steady problem takes one of length 0."""
    if step is None and end is None:
        return np.zeros(2)
    if step is None or end is None:
        raise InputError("give both step and end, or neither for a steady problem")
    count = positive_number("end", end) / positive_number("step", step)
    if count > MAX_STEPS:
        raise InputError(f"end / step = {count:.3g} is over the limit of {MAX_STEPS:,} steps")
    if abs(count - round(count)) <= 1e-9 * count:
        return step * np.arange(round(count) + 1.0)
    return np.linspace(0, end, math.ceil(count) + 1)


def march(space: Space, scheme: Scheme, past: tuple[Array, ...], index: int) -> Iterator[Step]:
    """Take the steps after number `index`, and yield each once the space vouches for it."""
    times = space.setting.times
    step, last = float(times[1]), len(times) - 1
    trusted, pending = past, list[Step]()
    solved: tuple[Stage, Array]

    def solve(stage: Stage) -> Array:
        nonlocal solved
        solved = stage, space.solve(stage, past)
        return solved[1]

    while index < last:
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                u = scheme.advance(solve, past, float(times[index]), step)
        except NewtonFailure as failure:
            advice = _advice(space, scheme, past[0], index)
            raise SolverError(f"{failure} {advice}") from None
        index += 1
        if space.inhomogeneous:
            u = space.constrain(u, float(times[index]))
        past = (u, *past[:2])
        pending.append(Step(index, past, *solved))
        verdict = space.verify(index == last)
        if verdict is None:
            continue
        if not verdict:
            index, past = index - len(pending), trusted
        elif largest(space.comm, u) > 1e300:
            advice = _advice(space, scheme, past[1], index - 1)
            raise SolverError(f"the solution is no longer finite {advice}")
        else:
            yield from pending
        trusted, pending = past, []


def _advice(space: Space, scheme: Scheme, u: Array, index: int) -> str:
    if scheme is STEADY:
        return (
            "in the steady problem. Give an initial state nearer the solution, or reach it by "
            "time steps; and check that the source is defined for these values of u"
        )
    time = float(space.setting.times[index])
    warning = step_warning(space.setting, scheme, space.to_fine(u), time)
    return f"in the step from t = {time:g}. " + (
        f"The {warning}, unless the equation itself blows up"
        if warning
        else "Use a smaller step, and check that the source is defined for these values of u"
    )
