"""The time loop."""

from collections.abc import Iterator

import numpy as np

from ..support.errors import SolverError
from ..support.parallel import Array, largest
from .control import Step
from .newton import NewtonFailure
from .schemes import STEADY, Stage
from .space import Space
from .stability import step_warning


def first_step(space: Space, number: int, fine_states: list[Array]) -> Step:
    """Where a run starts or resumes, from its latest fine states, newest first."""
    times = space.setting.steps.times
    with space.clock("stepping"):
        past = tuple(space.from_fine(u, times[number - k]) for k, u in enumerate(fine_states))
    return Step(number, float(times[number]), float(times[1]), past)


def march(space: Space, step: Step) -> Iterator[Step]:
    """Take the steps after this one, and yield each once it is sure to stand."""
    steps, trusted, pending = space.setting.steps, step, list[Step]()
    while not steps.is_last(step):
        with space.clock("stepping"):
            before, step = step, _advance(space, step, *steps.following(step))
            stands = space.guard.verify(steps.is_last(step)) if space.guard else True
        pending.append(step)
        if stands is None:
            continue
        if not stands:
            step = trusted
        elif largest(space.comm, step.past[0]) > 1e300:
            raise SolverError(f"the solution is no longer finite {_advice(space, before)}")
        else:
            yield from pending
        trusted, pending = step, []


def _advance(space: Space, step: Step, length: float, time: float) -> Step:
    solved = None

    def solve(stage: Stage) -> Array:
        nonlocal solved
        solved = stage, space.solve(stage, step.past)
        return solved[1]

    space.problem.source.set_step(length)
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            u = space.setting.scheme.advance(solve, step.past, step.time, length)
    except NewtonFailure as failure:
        raise SolverError(f"{failure} {_advice(space, step)}") from None
    if space.inhomogeneous:
        u = space.constrain(u, time)
    return Step(step.number + 1, time, length, (u, *step.past[:2]), solved)


def _advice(space: Space, step: Step) -> str:
    setting = space.setting
    if setting.scheme is STEADY:
        return (
            "in the steady problem. Give an initial state nearer the solution, or reach it by "
            "time steps; and check that the source is defined for these values of u"
        )
    u = space.to_fine(step.past[0])
    warning = step_warning(setting.reaction, setting.scheme, u, step.time, step.length)
    return f"in the step from t = {step.time:g}. " + (
        f"The {warning}, unless the equation itself blows up"
        if warning
        else "Use a smaller step, and check that the source is defined for these values of u"
    )
