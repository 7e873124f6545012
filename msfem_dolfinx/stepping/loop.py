"""The time loop."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..checks import positive_number
from ..errors import InputError, SolverError
from ..limits import MAX_STEPS
from ..parallel import Array, largest
from .newton import NewtonFailure
from .schemes import STEADY, Scheme, Stage
from .space import Setting, Space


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


def require_stable_start(setting: Setting, scheme: Scheme, u: Array) -> str | None:
    """Refuse a step that is too large at the initial state, or return a warning of it."""
    warning = step_warning(setting, scheme, u, 0.0)
    # An implicit scheme may still be right, where diffusion outweighs the growth.
    if warning and scheme.max_damping < math.inf:
        raise SolverError(warning)
    return warning


def step_warning(setting: Setting, scheme: Scheme, u: Array, time: float) -> str | None:
    """Say which step to use, if the reaction at the fine state `u` is too fast for this one."""
    step, comm = float(setting.times[1]), setting.problem.comm
    if not setting.problem.source.depends_on_u or scheme is STEADY:
        return None
    rates = np.nan_to_num(setting.reaction.rates(u, time)[1:], nan=0.0, posinf=0.0, neginf=0.0)
    growth, decay, damping = (
        largest(comm, np.maximum(sign * rate, 0))
        for sign, rate in zip((1, -1, -1), rates, strict=True)
    )
    if max(growth / scheme.max_growth, damping / scheme.max_damping) * step <= 1 + 1e-6:
        return None
    limit = 1 / max(growth / scheme.max_growth, decay / min(scheme.max_damping, 2.0))
    if scheme.max_damping == math.inf:
        limit = scheme.max_growth / growth
    digit = 10 ** math.floor(math.log10(limit * (1 + 1e-6)))
    advised = math.floor(limit / digit + 1e-6) * digit
    return (
        f"step = {step:g} is too large for this scheme: at t = {time:g} the source acts at a rate "
        f"of {max(growth, decay):.3g}. Use step = {advised:g} or less"
    )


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
