"""The time loop."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from ..problem.problem import Problem
from ..problem.schedule import Integrals
from ..support.errors import SolverError
from ..support.parallel import Array, largest
from .adaptive.controller import controlled_steps
from .adaptive.pace import Pace
from .adaptive.replay import replayed_steps
from .control import AdaptiveSteps, Controller, EqualSteps, Planned, Solved, Step
from .events import rate_jumps
from .newton import StepFailure
from .schemes import SCHEMES, STEADY, Frozen, Stage
from .space import Space, Stored
from .stability import blow_up, runaway, step_warning
from .steady import steady_state
from .weights import step_weights

# The most past states that a scheme with equal steps is given.
DEPTH = 3


def first_step(space: Space, number: int = 0, fine_states: list[Array] | None = None) -> Step:
    """Where a run starts. Equal steps may start later, from their latest states, newest first."""
    steps, states = space.setting.steps, fine_states or [space.setting.start.values]
    times = steps.times if isinstance(steps, EqualSteps) else np.zeros(2)
    with space.clock("stepping"):
        past = tuple(space.from_fine(u, times[number - k]) for k, u in enumerate(states))
    return Step(number, float(times[number]), float(times[1]), past)


def resumed_step(space: Space, stored: Stored) -> Step:
    """The step that `save_step` wrote."""
    steps, meta, nodal = space.setting.steps, stored.meta, stored.nodal
    states = [nodal[name] for name in ("u0", "u1", "u2", "u3") if name in nodal]
    if isinstance(steps, EqualSteps):
        return first_step(space, meta["step"], states)
    pace = Pace(**meta["pace"])
    pace.times, pace.visited = tuple(pace.times), tuple(pace.visited)
    steps.taken[:] = [Planned(t, w, bool(opens)) for t, w, opens in stored.shared["steps"].tolist()]
    with space.clock("stepping"):
        past = tuple(map(space.from_fine, states, map(steps.when, pace.times)))
        if "frozen" in nodal:
            state = space.from_fine(nodal["frozen"], meta["frozen"])
            pace.frozen = Frozen(state, meta["frozen"])
    return Step(meta["step"], meta["time"], meta["length"], past, pace=pace)


def save_step(space: Space, step: Step, stored: Stored) -> None:
    """Add a step that is not `interior` to a checkpoint."""
    stored.meta |= {"step": step.number, "time": step.time}
    # Fine values do not depend on how the basis is numbered or scaled.
    stored.nodal |= {f"u{k}": space.to_fine(u) for k, u in enumerate(step.past)}
    if isinstance(steps := space.setting.steps, AdaptiveSteps):
        stored.meta |= {"pace": asdict(replace(step.pace, frozen=None)), "length": step.length}
        taken = [planned for planned in steps.taken if planned.time <= step.time]
        stored.shared["steps"] = np.array(taken, dtype=float)
        if frozen := step.pace.frozen:
            stored.nodal["frozen"], stored.meta["frozen"] = space.to_fine(frozen.state), frozen.time


def march(space: Space, step: Step, steps: Controller | None = None) -> Iterator[Step]:
    """Take the steps after this one, and yield each once it is sure to stand.

    `steps` are the setting's own by default. Those that it `repeated` or `coarsened` serve too.
    """
    steps = steps or space.setting.steps
    trusted, pending, taken = step, list[Step](), _taken(space, step, steps)
    while not steps.is_last(step):
        before = step
        with space.clock("stepping"), np.errstate(over="ignore", invalid="ignore"):
            try:
                pending += next(taken)
            except StepFailure as failure:
                raise SolverError(f"{failure} {_advice(space, before)}") from None
            step = pending[-1]
            stands = space.guard.verify(steps.is_last(step)) if space.guard else True
        if stands is None:
            continue
        if not stands:
            step, taken = trusted, _taken(space, trusted, steps)
        elif largest(space.comm, step.past[0]) > 1e300:
            raise SolverError(f"the solution is no longer finite {_advice(space, before)}")
        else:
            yield from pending
        trusted, pending = step, []


def _taken(space: Space, step: Step, steps: Controller) -> Iterator[list[Step]]:
    if isinstance(steps, EqualSteps):
        return _equal_steps(space, step, steps)
    return (replayed_steps if steps.stride else controlled_steps)(space, step, steps)


def history_depths(problem: Problem, steps: EqualSteps) -> list[int]:
    """How many past states each step may use.

    A formula that reached back over a jump would pump backwards to make up its volume.
    """
    times, length = steps.times, steps.length
    if not (steps.end and (problem.boundary.timed or problem.source.depends_on_time)):
        return [DEPTH] * steps.count
    jumps = np.append(-np.inf, rate_jumps(problem, steps.end))
    latest = jumps[np.searchsorted(jumps, times[1:] - 1e-6 * length) - 1]
    since = np.floor((times[:-1] - latest) / length + 1e-6)
    return np.clip(since + 1, 1, DEPTH).astype(int).tolist()


def _equal_steps(space: Space, step: Step, steps: EqualSteps) -> Iterator[list[Step]]:
    problem, length = space.problem, steps.length
    timed = steps.end and (problem.boundary.timed or problem.source.depends_on_time)
    regular = space.setting.scheme in SCHEMES.values()  # a user's may change with time
    depths = history_depths(problem, steps)
    integrals, weights, window = Integrals(steps.end), None, None

    def solve(stage: Stage) -> Array:
        stage = stage._replace(window=window) if window else stage
        # Stages from both sides of a jump would combine to boundary values that are on neither.
        aside = timed and abs(stage.time - time) > 1e-6 * length
        if aside and (abs(space.setting.events.misplaced - time) < (1 - 1e-6) * length).any():
            stage = stage._replace(time=time, source_time=stage.when)
        u = space.solve(stage, step.past) if steps.end else steady_state(space, stage, step.past[0])
        stages.append(Solved(stage, u, space.supplied))
        return u

    while True:
        number, stages = step.number + 1, list[Solved]()
        time = float(steps.times[number])
        step = step._replace(past=step.past[: depths[number - 1]])
        count = len(step.past)
        advance = partial(_advance, space.setting.scheme.advance, step.time, length)
        if steps.end and (weights is None or count != len(weights.past) or not regular):
            weights = step_weights(advance, count)
        if weights and timed:
            times = steps.times[number - count : number][::-1].tolist()
            window = weights.window(times, time, integrals)
        problem.source.set_step(length)
        u = advance(solve, step.past)
        if space.inhomogeneous:
            u = space.mended(u, time, step.past[0])
        solved = stages[-1][:2] if stages else None
        step = Step(
            number, time, length, (u, *step.past[: DEPTH - 1]), solved, weights, tuple(stages)
        )
        yield [step]


def _advance(advance: Callable, time: float, length: float, solve: Callable, past: Any) -> Array:
    return advance(solve, past, time, length)


def _advice(space: Space, step: Step) -> str:
    """What follows the news that the step after this one failed."""
    setting, source = space.setting, space.problem.source
    if setting.scheme is STEADY:
        return (
            "in the steady problem, even after steps in time from the initial state. Give one "
            "nearer the solution; check that there is a solution, and that the source is defined "
            "for these values of u"
        )
    u, where = space.to_fine(step.past[0]), f"in the step from t = {step.time:g}"
    if not source.depends_on_u:
        return f"{where}. Check that the source is finite there"
    warning = step_warning(setting.reaction, setting.scheme, u, step.time, step.length)
    level = runaway(setting.reaction, u, step.time)
    if level is not None and step.number:
        cures = [] if space.problem.lumped else ['mass = "lumped"']
        cures += ["more modes or [online] enrichment"] * hasattr(space, "basis")
        cure = f". If the true u stays bounded, try {', or '.join(cures)}"
        return f"{where}, as {blow_up(level, step.time)}{cure * bool(cures)}"
    if warning:
        return f"{where}. The {warning}"
    check = "check that the source is defined for these values of u"
    if setting.steps.adaptive:
        return f"{where}: {check}"
    return f"{where}. Use a smaller step, and {check}"
